"""Unitary, quotient, positive and parametrized manifolds at hard inputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, by_precision, key, symmetric_with

import riemannjax as rj

seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: rj.PSDFixedRank(2, 3), ValueError, "r <= n, got n=2 and r=3"),
        (lambda: rj.SPD(2, metric="flat"), ValueError, "metric must be one of"),
        (
            lambda: rj.SPD(2, metric="log-euclidean", retraction="quadratic"),
            ValueError,
            r"retraction must be one of \['exp'\]",
        ),
        (
            lambda: rj.SPD(2, metric="bures-wasserstein").curvature_bounds,
            NotImplementedError,
            "has no curvature_bounds",
        ),
        (lambda: rj.PoincareBall(2, curvature=0), ValueError, "finite and < 0"),
        (lambda: rj.Positive(2, 0), ValueError, "at least 1"),
        (lambda: rj.SubspaceSphere([1, 0]), ValueError, "must be a non-empty matrix"),
        (lambda: rj.SubspaceSphere([[1, 2], [2, 4]]), ValueError, "linearly independent"),
        (lambda: rj.SubspaceSphere(np.eye(2), complement=True), ValueError, "k < n"),
        (lambda: rj.SubspaceSphere([[1j], [0]], field=float), TypeError, "field is float"),
        (lambda: rj.GeneralizedStiefel([[1, 2], [2, 1]], 1), ValueError, "positive definite"),
        (lambda: rj.GeneralizedStiefel([[2, 1], [0, 2]], 1), ValueError, "symmetric"),
        (lambda: rj.GeneralizedGrassmann(np.eye(2), 3), ValueError, "p <= n"),
        (lambda: rj.GeneralizedGrassmann(np.ones((3, 2)), 1), ValueError, r"got shape \(3, 2\)"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize(
    "manifold",
    [
        rj.PSDFixedRank(3, 2),
        rj.Elliptope(3, 2),
        rj.UnitDeterminantSPD(2),
        rj.Positive(3),
        rj.Simplex(3),
        rj.ComplexCircle(2),
    ],
    ids=repr,
)
def test_degenerate_arrays_are_refused_and_nearest_repairs_them(manifold):
    ones = np.ones(jax.eval_shape(manifold.random_point, key()).shape)

    @jax.jit
    @jax.vmap
    def judge(y):
        return jax.vmap(manifold.contains)(jnp.stack([y, manifold.nearest(y)]))

    assert judge(np.stack([0 * ones, -2 * ones])).tolist() == [[False, True]] * 2


def test_a_step_onto_the_boundary_ends_inside_or_is_not_finite():
    x = np.eye(2)
    y = jax.jit(rj.PSDFixedRank(2, 2).retract)(x, np.diag([-1.0, 0]))
    assert 0 < np.linalg.svd(y)[1][-1] < 1e-5
    spd = rj.SPD(2, metric="bures-wasserstein")
    y = jax.jit(spd.retract)(x, np.diag([-2.0, 0]))
    assert np.isnan(y).all() or 0 < np.linalg.eigvalsh(y)[0] < 1e-10


@pytest.mark.parametrize("n", [1, 4])
def test_unitary_log_at_all_angles(n, dtype):
    log = jax.jit(rj.Unitary(n).log)
    special = [0, 1e-9, np.pi / 2, -np.pi / 2, np.pi - 1e-4, 1e-7 - np.pi, np.pi - 1e-13, np.pi]
    angle = st.sampled_from(special) | st.floats(-np.pi, np.pi)

    def check(angles, seed):
        parts = np.random.default_rng(seed).standard_normal((2, n, n))
        basis, _ = np.linalg.qr(parts[0] + 1j * parts[1])
        unitary = (basis * np.exp(1j * np.array(angles))) @ basis.conj().T
        v = np.asarray(log(np.eye(n), unitary), complex)
        tol = 100 * np.finfo(dtype).eps
        assert_close(np.linalg.norm(v), np.linalg.norm(angles), tol)
        assert_close((scipy.linalg.expm(v), v.conj().T), (unitary, -v), tol)

    check([np.pi] * n, 0)
    given(st.lists(angle, min_size=n, max_size=n), seeds)(check)()


@pytest.mark.parametrize("complement", [False, True])
def test_subspace_sphere_at_the_antipode_and_from_outside(complement):
    inside, outside = np.eye(4)[:, 2:], np.eye(4)[:, :2]
    sphere = rj.SubspaceSphere(outside if complement else inside, complement=complement)
    v = jax.jit(sphere.log)(inside[:, 0], -inside[:, 0])
    assert_close(np.abs(v), np.pi * inside[:, 1], 1e-6)
    x = jax.jit(sphere.nearest)(outside[:, 0])
    assert_close((np.linalg.norm(x), x @ outside), (1, np.zeros(2)), 1e-6)


def test_poincare_ball_is_the_hyperboloid_seen_from_below(x64):
    ball, sheet, radius = rj.PoincareBall(3, -4.0), rj.Hyperbolic(3, -4.0), 0.5

    def stereographic(x):
        return radius * x[1:] / (radius + x[0])

    def push(x, v):
        return jax.jvp(stereographic, (x,), (v,))[1]

    @jax.jit
    def both(seed):
        x, y, v = 3 * jax.random.normal(key(seed), (3, 4))
        x, y = sheet.nearest(x), sheet.nearest(y)
        v = sheet.to_tangent(x, v / 9)
        a, b, u = stereographic(x), stereographic(y), push(x, v)
        return (ball.dist(a, b), ball.log(a, b), ball.exp(a, u), ball.transport(a, b, u)), (
            sheet.dist(x, y),
            push(x, sheet.log(x, y)),
            stereographic(sheet.exp(x, v)),
            push(y, sheet.transport(x, y, v)),
        )

    given(seeds)(lambda seed: assert_close(*both(seed), 1e-12))()
    assert ball.curvature_bounds == (-4, -4)
    assert ball.contains(ball.nearest([3, 4, 0])) and not ball.contains([0.5, 0, 0])


def test_spd_metrics_against_scipy(dtype):
    metrics = [rj.SPD(3, metric=name) for name in ("log-euclidean", "bures-wasserstein")]
    measure = jax.jit(lambda x, y: [(m.squared_dist(x, y), m.log(x, y)) for m in metrics])
    spectra = st.lists(
        st.sampled_from([1, 1 + 1e-9, 4]) | st.floats(0.1, 10), min_size=3, max_size=3
    )

    @given(spectra, spectra, seeds)
    def check(first, second, seed):
        (x, _), (y, _) = symmetric_with(first, seed), symmetric_with(second, seed + 1)
        gap, root = scipy.linalg.logm(y) - scipy.linalg.logm(x), scipy.linalg.sqrtm(x @ y).real
        expected = [
            (np.sum(gap**2), scipy.linalg.expm_frechet(scipy.linalg.logm(x), gap)[1]),
            (np.trace(x + y - 2 * root), root + root.T - 2 * x),
        ]
        assert_close(measure(x, y), expected, by_precision(dtype, 1e-4, 1e-11))

    check()


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["log-euclidean", "bures-wasserstein"])
def test_hermitian_metrics_are_twice_differentiable_in_the_base_point(metric, x64):
    spd, x = rj.SPD(3, field=complex, metric=metric), np.diag([4, 1, 1 + 0j])
    e = symmetric_with([-1, 0.3, 0.8])[0] + 0.3j * (np.eye(3, k=1) - np.eye(3, k=-1))

    def value(t):
        y = x + t * e
        return spd.inner(y, e, spd.log(y, x + e / 2)) + spd.exp(y, e / 3)[0, 1].imag

    slope = jax.jit(lambda t: jax.jvp(jax.value_and_grad(value), (t,), (1.0,)))
    h = 1e-5
    (_, first), (_, second) = slope(0.0)
    differences = (np.array(slope(h)[0]) - np.array(slope(-h)[0])) / (2 * h)
    assert_close((first, second), differences, 1e-8)


def test_unit_determinant_allows_for_round_off():
    x, _ = symmetric_with([1e-3, 1, 1e3])
    contains = jax.jit(rj.UnitDeterminantSPD(3).contains)
    assert contains(x) and not contains(1.2 * x)


@pytest.mark.parametrize("name", ["span", "complement", "generalized"])
def test_nearest_follows_the_matrix_that_defines_the_manifold(name, x64):
    (b, _), (e, _) = symmetric_with([1, 1, 2, 3]), symmetric_with([-1, 0.3, 0.8, 0], 1)

    def build(t):
        if name == "generalized":
            return rj.GeneralizedStiefel(b + t * e, 2)
        return rj.SubspaceSphere((b + t * e)[:, :2], complement=name == "complement")

    def nearest(t):
        moved = b + t * e
        if name == "generalized":
            return x @ np.linalg.inv(scipy.linalg.sqrtm(x.T @ moved @ x))
        along = moved[:, :2] @ np.linalg.lstsq(moved[:, :2], x)[0]
        inside = along if name == "span" else x - along
        return inside / np.linalg.norm(inside)

    x = np.asarray(jax.jit(lambda: build(0.0).random_point(key()))())
    slope = jax.jit(jax.jacrev(lambda t: build(t).nearest(x)))(0.0)
    assert_close(slope, (nearest(1e-5) - nearest(-1e-5)) / 2e-5, 1e-8)


def test_a_traced_matrix_that_is_unsound_gives_no_points():
    def works(b):
        manifolds = rj.GeneralizedGrassmann(b, 1), rj.SubspaceSphere(b)
        return [m.contains(m.random_point(key())) for m in manifolds]

    found = jax.jit(jax.vmap(works))(np.array([np.eye(2), np.ones((2, 2))]))
    assert np.array(found).tolist() == [[True, False]] * 2
