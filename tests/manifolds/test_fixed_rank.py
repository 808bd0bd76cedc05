import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, by_precision, equations, key, keys, names

import riemannjax as rj

M, N, R = 9, 7, 3
MANIFOLD = rj.FixedRank(M, N, R)
RNG = np.random.default_rng(0)
LEFT, RIGHT, TURN = (np.linalg.qr(RNG.standard_normal((n, n)))[0] for n in (M, N, R))
U, V = LEFT[:, :R], RIGHT[:, :R]
A, Z = RNG.standard_normal((2, M, N))
REPEATED = U, 2 * np.eye(R), V


def with_singular_values(*values):
    return (LEFT[:, :N] * values) @ RIGHT.T


def truncated(a):
    u, s, vt = np.linalg.svd(a)
    return (u[:, :R] * s[:R]) @ vt[:R]


def as_matrix(x, v):
    return v.left @ x[2].T + x[0] @ v.core @ x[2].T + x[0] @ v.right.T


def misfit(x, a):
    return jnp.sum((MANIFOLD.to_dense(x) - a) ** 2) / 2


def two_derivatives(curve):
    """By reverse mode and by forward over reverse, of a function of one number."""
    return jax.jit(lambda: jax.jvp(jax.grad(curve), (0.0,), (1.0,)))()


def two_differences(curve, h=1e-3):
    samples = np.array([curve(t) for t in h * np.arange(-2, 3)])
    return samples @ [1, -8, 0, 8, -1] / (12 * h), samples @ [-1, 16, -30, 16, -1] / (12 * h**2)


def test_agrees_with_pymanopt(pymanopt):
    theirs, s = pymanopt.manifolds.FixedRankEmbedded(M, N, R), np.array([3.0, 2.0, 0.5])
    x, point, slope = (U, np.diag(s), V), (U, s, V.T), (U * s) @ V.T - A
    euclidean = slope @ V * s, np.diag(U.T @ slope @ V), (slope.T @ U * s).T
    assert MANIFOLD.dim == theirs.dim
    ours = jax.jit(lambda x: (rj.grad(misfit, MANIFOLD)(x, A), MANIFOLD.project(x, Z)))(x)
    expected = (
        theirs.euclidean_to_riemannian_gradient(point, euclidean),
        theirs.projection(point, Z),
    )
    assert_close(ours, [(v.Up, v.M, v.Vp) for v in expected], 1e-13)


def test_hessian_is_the_closed_form_for_any_core(dtype):
    """With G the Euclidean gradient, the curvature term is P⊥·G·Zᵀ·X⁺ᵀ + X⁺ᵀ·Zᵀ·G·Q⊥."""

    @jax.jit
    def product(x):
        return as_matrix(x, rj.hvp(misfit, MANIFOLD)(x, MANIFOLD.project(x, Z), A.astype(dtype)))

    off_u, off_v = np.eye(M) - U @ U.T, np.eye(N) - V @ V.T
    z = Z - off_u @ Z @ off_v
    for core in (2 * np.eye(R), TURN, TURN * [5, 1, 0.2]):
        normal = off_u @ (U @ core @ V.T - A) @ off_v
        inverse = U @ np.linalg.inv(core).T @ V.T
        expected = z + normal @ z.T @ inverse + inverse @ z.T @ normal
        assert_close(product((U, core, V)), expected, by_precision(dtype, 2e-5, 1e-13))


@pytest.mark.slow
def test_truncated_svd_is_reached_superlinearly(x64):
    tail = [1, 0.8, 0.5, 0.1]
    spectra = [5, 4, 2, *tail], [3, 3, 3, *tail], [1e3, 30, 2, *tail]
    targets = np.stack([with_singular_values(*values) for values in spectra])

    def solve(key, a):
        x0 = MANIFOLD.random_point(key)
        return rj.minimize(misfit, MANIFOLD, x0, args=(a,), tol=1e-11, max_steps=60, history=True)

    found = jax.device_get(jax.jit(jax.vmap(solve))(keys(3), targets))
    assert names(found.status) == ["CONVERGED"] * 3
    for u, s, v, a, norms in zip(*found.x, targets, found.history.grad_norm, strict=True):
        assert_close(u @ s @ v.T, truncated(a), 1e-10)
        # The subproblem's forcing term promises order 4/3, down to the tolerance.
        tail = norms[norms < 1e-2]
        promised = np.maximum(tail[:-1] * np.cbrt(tail[:-1] / np.nanmax(norms)), 1e-11)
        assert len(tail) > 2 and np.all(tail[1:] < 2 * promised)


def test_retraction_is_smooth_between_points_with_repeated_singular_values(x64):
    zero = MANIFOLD.zero_tangent(REPEATED)
    step = zero._replace(left=LEFT[:, R : 2 * R], core=TURN - 2 * np.eye(R))
    along = jax.jit(MANIFOLD.project)(REPEATED, Z)

    def moved(t):
        return jax.tree.map(lambda a, b: a + t * b, step, along)

    def reference(t):
        target = 2 * U @ V.T + as_matrix(REPEATED, jax.device_get(moved(t)))
        return target @ V @ np.linalg.pinv(target @ V) @ target

    assert_close(np.linalg.svdvals(reference(0.0))[:R], [2**0.5] * R, 1e-13)
    assert_close(
        two_derivatives(lambda t: misfit(MANIFOLD.retract(REPEATED, moved(t)), A)),
        two_differences(lambda t: np.sum((reference(t) - A) ** 2) / 2),
        1e-8,
    )


def test_nearest_of_a_matrix_is_smooth_at_repeated_singular_values(x64):
    y = with_singular_values(3, 3, 3, 1, 1, 0, 0)
    assert_close(
        two_derivatives(lambda t: misfit(MANIFOLD.nearest(y + t * Z), A)),
        two_differences(lambda t: np.sum((truncated(y + t * Z) - A) ** 2) / 2),
        1e-7,
    )


def test_nearest_of_factors_is_smooth_at_repeated_singular_values(x64):
    def factors(t):
        return U + t * Z[:, :R], 2 * np.eye(R) + t * TURN, V + t * A[:R].T

    assert_close(
        two_derivatives(lambda t: misfit(MANIFOLD.nearest(factors(t)), A)),
        two_derivatives(lambda t: misfit(factors(t), A)),
        1e-13,
    )


@jax.jit
def nearest_and_contained(y):
    x = MANIFOLD.nearest(y)
    return MANIFOLD.to_dense(x), MANIFOLD.contains(x)


@given(st.integers(0, 2**32 - 1), st.integers(-8, 8))
def test_nearest_keeps_the_product_of_any_factors(seed, exponent):
    rng, scale = np.random.default_rng(seed), 10.0**exponent
    u, v = rng.standard_normal((M, R)), rng.standard_normal((N, R))
    for y in ((scale * u, TURN, v), scale * u @ TURN @ v.T):
        dense, contained = nearest_and_contained(y)
        assert contained
        assert_close(dense / scale, u @ TURN @ v.T, 1e-5)


def test_lower_rank_and_infinities_are_not_on_the_manifold():
    for y in ((U, np.diag([1.0, 1, 0]), V), np.zeros((M, N)), np.full((M, N), np.inf)):
        assert not nearest_and_contained(y)[1]


@pytest.mark.slow
def test_complex_truncated_svd_by_a_solve_and_by_nearest(x64):
    manifold, a, z = rj.FixedRank(M, N, R, field=complex), A + 1j * Z[::-1], Z - 1j * A[::-1]

    def distance(x):
        return jnp.sum(jnp.abs(manifold.to_dense(x) - a) ** 2)

    found = rj.minimize(distance, manifold, manifold.nearest(z), tol=1e-10).raise_if_failed()
    assert_close(manifold.to_dense(found.x), truncated(a), 1e-9)
    assert_close(
        two_derivatives(lambda t: distance(manifold.nearest(z + t * a))),
        two_differences(lambda t: np.sum(np.abs(truncated(z + t * a) - a) ** 2)),
        1e-7,
    )


def test_no_array_in_a_solve_is_as_large_as_the_matrix():
    manifold, index = rj.FixedRank(3000, 2000, 2), np.arange(100)

    def cost(x):
        u, s, v = x
        return jnp.sum((jnp.sum((u @ s)[index] * v[index], axis=1) - 1) ** 2)

    jaxpr = jax.make_jaxpr(lambda: rj.minimize(cost, manifold, manifold.random_point(key())))()
    sizes = [getattr(out.aval, "size", 0) for step in equations(jaxpr) for out in step.outvars]
    assert max(sizes) == 3000 * 2


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rj.FixedRank(3, 5, 4), ValueError, r"r <= min\(m, n\), got m=3, n=5 and r=4"),
        (lambda: rj.FixedRank(3, 5, 0), ValueError, "r must be at least 1"),
        (lambda: rj.FixedRank(3, 5, 2, field=int), ValueError, "field must be one of"),
        (lambda: MANIFOLD.nearest(A.T), ValueError, r"shape \(9, 7\) or a tuple .*\[7,9\]"),
        (lambda: MANIFOLD.nearest(1j * A), TypeError, "a real matrix"),
        (lambda: MANIFOLD.to_dense((U, np.ones(R), V.T)), ValueError, r"expects \(3, 3\)"),
        (lambda: rj.minimize(misfit, MANIFOLD, A, args=(A,)), TypeError, "does not fit FixedRank"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
