"""Known values, most of them at inputs where a direct formula fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, by_precision, key, keys, symmetric_with

import riemannjax as rj

seeds = st.integers(0, 2**32 - 1)


def slow(*manifolds):
    return [pytest.param(manifold, marks=pytest.mark.slow) for manifold in manifolds]


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: rj.Stiefel(3, 5), ValueError, "p <= n, got n=3 and p=5"),
        (lambda: rj.Sphere(0), ValueError, "n must be at least 1, got 0"),
        (lambda: rj.Sphere(2.5), TypeError, "concrete integer, got 2.5"),
        (lambda: rj.Sphere(3, retraction="qr"), ValueError, "retraction must be one of"),
        (lambda: rj.Sphere(3, field=int), ValueError, "field must be one of"),
        (lambda: rj.Euclidean((2, 3)), TypeError, "concrete integer"),
        (lambda: rj.Hyperbolic(2, curvature=1), ValueError, "curvature must be finite and < 0"),
        (lambda: rj.Product([]), TypeError, "non-empty pytree of manifolds"),
        (lambda: rj.Product([rj.Sphere]), TypeError, "pytree of manifolds"),
        (lambda: rj.Power(rj.Sphere(2), 0), ValueError, "k must be at least 1"),
        (lambda: rj.AffineSubspace([[1, 1, 0], [2, 2, 0]]), ValueError, "linearly independent"),
        (lambda: rj.AffineSubspace([[1, 1]], [1, 2]), ValueError, r"values must have shape \(1,\)"),
        (
            lambda: rj.Sphere(3).dist(np.eye(3), np.eye(3)),
            ValueError,
            r"shape \(3,\), got \(3, 3\)",
        ),
        (lambda: rj.Power(rj.Sphere(3), 2).nearest(np.eye(3)), ValueError, "leading axis of 2"),
        (lambda: rj.Sphere(2).nearest([1j, 0]), TypeError, "is real"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize(
    "manifold", [rj.Sphere(3), rj.Sphere(3, field=complex), rj.Oblique(4, 3)], ids=repr
)
def test_log_of_the_antipode(manifold, dtype):
    x = manifold.random_point(key())
    v = jax.jit(manifold.log)(x, -x)
    tol = 10 * np.finfo(dtype).eps
    assert_close(np.linalg.norm(v, axis=-1), np.full(x.shape[:-1], np.pi), tol)
    assert_close((manifold.project(x, v), jax.jit(manifold.exp)(x, v)), (v, -x), tol)


@pytest.mark.parametrize(
    "manifold",
    [
        *(rj.Sphere(4), rj.Grassmann(5, 2), rj.SpecialOrthogonal(3), rj.SPD(2), rj.Hyperbolic(3)),
        *slow(rj.Unitary(2), rj.PSDFixedRank(3, 2), rj.PoincareBall(3), rj.Simplex(3)),
        *slow(rj.SPD(2, metric="log-euclidean"), rj.SPD(2, metric="bures-wasserstein")),
    ],
    ids=repr,
)
def test_close_points_keep_five_digits_of_distance(manifold, x64):
    @jax.jit
    def distance(key):
        x = manifold.random_point(key)
        return manifold.dist(x, x + 1e-10 * manifold.random_tangent(jax.random.fold_in(key, 1), x))

    assert distance(key()) == pytest.approx(1e-10, rel=1e-5, abs=0)


@pytest.mark.parametrize("n", [2, 3, 6, 7])
def test_rotation_log_at_all_angles(n, dtype):
    group = rj.SpecialOrthogonal(n)
    log = jax.jit(group.log)
    special = [0, 1e-9, np.pi / 2, 2 * np.pi / 3, np.pi - 1e-4, np.pi - 1e-7, np.pi - 1e-13, np.pi]
    angle = st.sampled_from(special) | st.floats(0, np.pi)

    def check(angles, seed):
        blocks = [[[0, -a], [a, 0]] for a in angles] + [[[0]]] * (n % 2)
        _, basis = symmetric_with(np.ones(n), seed)
        rotation = scipy.linalg.expm(basis @ scipy.linalg.block_diag(*blocks) @ basis.T)
        v = np.asarray(log(np.eye(n), rotation), float)
        tol = 100 * np.finfo(dtype).eps
        assert_close(np.linalg.norm(v), np.sqrt(2) * np.linalg.norm(angles), tol)
        assert_close((scipy.linalg.expm(v), v.T), (rotation, -v), tol)

    check([np.pi] * (n // 2), 0)
    given(st.lists(angle, min_size=n // 2, max_size=n // 2), seeds)(check)()


def test_half_turn_about_an_axis(dtype):
    group, half_turn = rj.SpecialOrthogonal(3), np.diag([-1, 1, -1])
    v = group.log(np.eye(3), half_turn)
    assert_close(
        (np.linalg.norm(v), group.exp(np.eye(3), v)), (np.pi * np.sqrt(2), half_turn), 1e-6
    )


def test_nearest_rotation_is_kabschs(x64):
    y = np.diag([3.0, -1, 2])
    group = rj.SpecialOrthogonal(3)
    assert_close(group.nearest(y), np.eye(3), 1e-14)
    assert not group.contains(np.sign(y))


def test_grassmann_against_principal_angles(x64):
    grassmann = rj.Grassmann(6, 3)
    measure = jax.jit(lambda x, y: (grassmann.dist(x, y), grassmann.exp(x, grassmann.log(x, y))))

    def check(x, y):
        distance, end = measure(x, y)
        assert_close(distance, np.linalg.norm(scipy.linalg.subspace_angles(x, y)), 1e-7)
        assert_close(end @ end.T, y @ y.T, 1e-12)

    check(np.eye(6)[:, :3], np.eye(6)[:, 3:])
    check(np.eye(6)[:, :3], np.eye(6)[:, [3, 1, 0]])

    @given(seeds)
    def check_random(seed):
        check(*np.linalg.qr(np.random.default_rng(seed).standard_normal((2, 6, 3)))[0])

    check_random()


def test_spd_log_and_two_derivatives_at_repeated_eigenvalues(dtype):
    spd, identity = rj.SPD(3), np.eye(3)
    e, _ = symmetric_with([-1, 0.3, 0.8])

    @jax.jit
    def derivatives(y):
        def slope(t):
            return jax.jvp(lambda t: spd.log(identity, y + t * e), (t,), (1.0,))

        (value, first), (_, second) = jax.jvp(slope, (0.0,), (1.0,))
        return value, first, second

    for diagonal in ([1, 1, 1], [4, 1, 1], [1, 1 + 1e-9, 1.001], [0.5, 0.55, 20]):
        y = np.diag(diagonal).astype(float)
        # The logarithm of a block bidiagonal matrix holds the Taylor coefficients.
        row = scipy.linalg.logm(np.kron(identity, y) + np.kron(np.eye(3, k=1), e))[:3]
        expected = row[:, :3], row[:, 3:6], 2 * row[:, 6:]
        assert_close(derivatives(y), expected, by_precision(dtype, 2e-4, 1e-9))


def test_a_third_derivative_is_refused_not_wrong():
    def entry(t):
        return rj.SPD(2).log(np.eye(2), t * jnp.eye(2))[0, 0]

    with pytest.raises(NotImplementedError, match="twice only"):
        jax.eval_shape(jax.grad(jax.grad(jax.grad(entry))), 1.0)


def test_spd_nearest_and_contains():
    spd = rj.SPD(2)
    assert not spd.contains([[1, 2], [2, 1]]) and not spd.contains([[2, 1], [0, 2]])
    assert_close(spd.nearest([[1, 2], [2, 1]]), np.full((2, 2), 1.5), 1e-3)
    assert spd.contains(spd.nearest([[1, 2], [2, 1]]))


def test_hyperbolic_far_from_the_origin_in_float32():
    space = rj.Hyperbolic(2)
    x, y = ([np.cosh(r), 0.6 * np.sinh(r), 0.8 * np.sinh(r)] for r in (7.0, 7.5))
    v = space.log(x, y)
    assert_close((space.dist(x, y), space.norm(x, v)), (0.5, 0.5), 1e-3)


def test_the_curvature_is_a_leaf(x64):
    def distance(space):
        return space.dist(space.nearest([0, 0]), space.nearest([0, 1]))

    # The distance is arcsinh(r)/r for r = √(−curvature).
    slope = jax.grad(distance)(rj.Hyperbolic(1)).curvature
    assert_close(slope, (np.arcsinh(1) - 1 / np.sqrt(2)) / 2, 1e-14)
    batch = jax.vmap(lambda c: distance(rj.Hyperbolic(1, c)))(jnp.array([-1.0, -4]))
    assert_close(batch, np.arcsinh([1, 2]) / [1, 2], 1e-14)


@pytest.mark.parametrize("retraction", ["polar", "qr", "exp"])
def test_frames_stay_orthonormal_after_long_steps(retraction):
    stiefel = rj.Stiefel(6, 4, retraction=retraction)
    x = stiefel.random_point(key())
    v = stiefel.random_tangent(key(1), x)
    ends = jax.vmap(lambda t: stiefel.retract(x, t * v))(jnp.array([1.0, 30, 3000]))
    assert jax.vmap(stiefel.defect)(ends).max() < 5e-7
    if retraction == "polar":
        assert_close(ends[1], scipy.linalg.polar(np.asarray(x + 30 * v, float))[0], 1e-5)


@pytest.mark.parametrize(
    "manifold",
    [
        rj.Oblique(2, 3),
        rj.Grassmann(4, 2),
        rj.Grassmann(3, 1, field=complex),
        rj.SpecialOrthogonal(3),
        rj.SpecialOrthogonal(4),
        rj.SPD(2),
        rj.Hyperbolic(3, -2.0),
        *slow(rj.Unitary(2), rj.UnitDeterminantSPD(2), rj.PoincareBall(3, -2.0), rj.Simplex(3)),
    ],
    ids=repr,
)
def test_curvature_bounds_are_sharp(manifold, x64):
    """For orthonormal u and v, dist²(exp(tu), exp(tv)) = 2t² − K·t⁴/3 + O(t⁵)."""

    def curvature(key, t=0.01):
        x = manifold.random_point(key)
        u, v = (manifold.random_tangent(jax.random.fold_in(key, i), x) for i in range(2))
        v = v - manifold.inner(x, u, v) * u
        ends = jax.vmap(manifold.exp, (None, 0))(x, t * jnp.stack([u, v / manifold.norm(x, v)]))
        return 3 * (2 * t**2 - manifold.squared_dist(*ends)) / t**4

    found = jax.jit(jax.vmap(curvature))(keys(1000))
    lower, upper = manifold.curvature_bounds
    slack = 0.15 * (upper - lower) + 1e-3
    assert lower - 1e-3 <= found.min() <= lower + slack
    assert upper - slack <= found.max() <= upper + 1e-3
