"""Each penalty's prox against its definition, and solves whose answers are known by other means."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, both_precisions, by_precision, key, names

import riemannjax as rj
from riemannjax.penalties import L1, GroupL2, Max, Nuclear

slow = pytest.mark.slow
#: Each without its weight.
VALUES = {
    L1: lambda z: abs(z).sum(),
    GroupL2: lambda z: np.linalg.norm(z, axis=-1).sum(),
    Nuclear: lambda z: np.linalg.norm(z, "nuc"),
    Max: lambda z: z.max(),
}


@jax.jit
def value_and_prox(penalty, z, step):
    return penalty.value(z), penalty.prox(z, step)


@pytest.mark.parametrize("kind", VALUES)
@pytest.mark.usefixtures("x64")
@given(seed=st.integers(0, 999), weight=st.floats(0, 4), step=st.floats(0.01, 4))
def test_a_prox_is_the_minimizer_that_defines_it(kind, seed, weight, step):
    rng = np.random.default_rng(seed)

    def draw():  # rounded, for ties and zeros
        return (rng.standard_normal((4, 3, 2)).round() @ [1, 0 if kind is Max else 1j]) + 0.0

    z = draw()
    value, p = jax.device_get(value_and_prox(kind(weight), z, step))
    assert_close(value, weight * VALUES[kind](z), 1e-12)
    for other in [z, 0 * z, 2 * p, *(p + size * draw() for size in (1e-3, 0.1, 1))]:
        rise = weight * (VALUES[kind](other) - VALUES[kind](p))
        assert rise >= np.vdot(z - p, other - p).real / step - 1e-10


@pytest.mark.parametrize("shape", [(4, 3), pytest.param((3, 4), marks=slow)])
def test_the_nuclear_prox_has_its_derivative_at_repeated_singular_values(x64, shape):
    rng = np.random.default_rng(0)
    change = rng.standard_normal((*shape, 2)) @ [1, 1j]
    left, _, right = np.linalg.svd(rng.standard_normal((*shape, 2)) @ [1, 1j], full_matrices=False)

    def by_numpy(z, step):
        u, s, v = np.linalg.svd(z, full_matrices=False)
        return (u * np.maximum(s - step, 0)) @ v

    derivative = jax.jit(lambda z: jax.jvp(Nuclear().prox, (z, 1.0), (change, 0.5))[1])
    for values in ([3, 2, 0.5], [2, 2, 2], [2, 0, 0], [0, 0, 0]):
        z = (left * values) @ right
        ahead, behind = (by_numpy(z + h * change, 1 + h / 2) for h in (1e-6, -1e-6))
        assert_close(derivative(z), (ahead - behind) / 2e-6, 1e-7)


def test_the_nuclear_prox_of_a_stack_has_the_derivative_of_each_matrix(x64):
    def by_numpy(z):
        u, s, v = np.linalg.svd(z)
        return (u * np.maximum(s - 1, 0)[:, None]) @ v

    z, change = np.random.default_rng(0).standard_normal((2, 3, 3, 3))
    found = jax.jit(lambda z: jax.jvp(lambda z: Nuclear().prox(z, 1.0), (z,), (change,))[1])(z)
    assert_close(found, (by_numpy(z + 1e-6 * change) - by_numpy(z - 1e-6 * change)) / 2e-6, 1e-7)


@pytest.mark.parametrize("weight", [-1, np.nan, [1, -1], 1j, abs])
def test_a_bad_weight_is_refused(weight):
    with pytest.raises((ValueError, TypeError), match="L1: weight must be"):
        L1(weight)


def misfit(x, y):
    return jnp.sum(abs(x - y) ** 2) / 2 if jnp.iscomplexobj(x) else jnp.sum((x - y) ** 2) / 2


def differences(x, y):
    return jnp.diff(x)


@slow
@both_precisions
def test_total_variation_on_a_line_agrees_with_its_dual(dtype):
    rng, operator = np.random.default_rng(0), np.diff(np.eye(200), axis=0)
    for weight, unit in [(0.05, 1), (0.5, 1), (5, 1), (100, 1), (0.5, 1e4), (0.5, 1e-4)]:
        y = np.repeat(rng.standard_normal(10), 20) + 0.3 * rng.standard_normal(200)
        dual = scipy.optimize.lsq_linear(operator.T, y, (-weight, weight), "bvls", tol=1e-14).x
        exact, data = y - operator.T @ dual, (unit * y).astype(dtype)
        penalty = L1(unit * weight, of=differences)
        found = rj.minimize(misfit, rj.Euclidean(200), data, args=(data,), penalty=penalty)
        assert abs(found.raise_if_failed().x / unit - exact).max() <= by_precision(
            dtype, 1e-3, 1e-6
        )
        assert_close(found.multipliers.penalty / unit, dual, by_precision(dtype, 1e-2, 1e-6))
        # Where the dual is at its bound and there is no jump, round-off decides.
        assert (found.penalized[abs(dual) < 0.999 * weight] == 0).all()
        assert (found.penalized[abs(np.diff(exact)) > 1e-3] != 0).all()


@slow
@pytest.mark.parametrize(
    "dtype", ["float32", pytest.param("float64", marks=pytest.mark.exhaustive)]
)
def test_a_geometric_median_at_a_datum(dtype):
    """The unit vectors from the first point to the others add up to less than 1."""
    sphere, centre = rj.Sphere(3), np.array([0.6, 0, 0.8], dtype)
    frame = np.array([[0.8, 0, -0.6], [0, 1, 0]])
    angles, lengths = np.array([0, 0, 1.9, 3.3, 4.4]), np.array([0, 0.3, 0.7, 0.2, 0.5])[:, None]
    headings = np.c_[np.cos(angles), np.sin(angles)] @ frame
    assert np.linalg.norm(headings[1:].sum(axis=0)) < 1
    data = (np.cos(lengths) * centre + np.sin(lengths) * headings).astype(dtype)
    distances = GroupL2(of=lambda x: jax.vmap(sphere.log, (None, 0))(x, data))
    found = rj.minimize(lambda x: 0.0, sphere, data[2], penalty=distances).raise_if_failed()
    assert_close(
        (found.x, found.value), (centre, lengths.sum()), 1e-5 if dtype == "float32" else 1e-10
    )
    assert (found.penalized == 0).all(axis=1).tolist() == [True] + 4 * [False]


@pytest.mark.exhaustive
@slow
def test_derivatives_pass_through_every_penalty(x64):
    """The problems are separate, and each answer is a prox that a test above has checked."""
    rng = np.random.default_rng(2)
    y = {kind.__name__: rng.standard_normal((4, 3)) for kind in VALUES}
    direction = jax.tree.map(lambda a: rng.standard_normal(a.shape), y)
    manifold = rj.Product(dict.fromkeys(y, rj.Euclidean(4, 3)))

    def cost(x, y):
        return sum(misfit(x[name], y[name]) for name in y)

    def solve(y, weight):
        each = [kind(weight, of=lambda x, y, kind=kind: x[kind.__name__]) for kind in VALUES]
        found = rj.minimize(cost, manifold, y, args=(y,), penalty=each)
        return found.x, found.value, found.penalized

    def by_prox(y, weight):
        x = {kind.__name__: kind(weight).prox(y[kind.__name__], 1.0) for kind in VALUES}
        parts = [x[kind.__name__] for kind in VALUES]
        penalties = sum(f(np.asarray(p)) for f, p in zip(VALUES.values(), parts, strict=True))
        return x, cost(x, y) + weight * penalties, parts

    found, change = jax.jvp(solve, (y, 1.3), (direction, 0.5))
    ahead, behind = (
        by_prox(jax.tree.map(lambda a, d, h=h: a + h * d, y, direction), 1.3 + h / 2)
        for h in (1e-6, -1e-6)
    )
    assert_close(found, by_prox(y, 1.3), 1e-8)
    assert_close(change, jax.tree.map(lambda a, b: (a - b) / 2e-6, ahead, behind), 1e-6)


@slow
def test_the_best_uniform_approximation_is_chebyshevs():
    t = np.cos(np.linspace(0, np.pi, 61)).astype("float32")
    powers = np.vander(t, 5).astype("float32")
    worst = Max(of=lambda x: (powers @ x - t**5, t**5 - powers @ x))
    found = rj.minimize(lambda x: 0.0, rj.Euclidean(5), jnp.zeros(5), penalty=worst)
    assert_close((found.raise_if_failed().x, found.value), [0, 5 / 4, 0, -5 / 16, 0, 1 / 16], 1e-5)


class Ball(rj.penalties.Penalty):
    radius: float

    def value(self, z):
        return jnp.where(jnp.linalg.norm(z) <= self.radius, 0, jnp.inf)

    def prox(self, z, step):
        return z * jnp.minimum(1, self.radius / jnp.linalg.norm(z))


@slow
def test_a_set_of_ones_own(x64):
    def solve(radius):
        start, target = np.ones(2), np.array([3.0, 4.0])
        found = rj.minimize(misfit, rj.Euclidean(2), start, args=(target,), penalty=Ball(radius))
        return found.value, found

    change, found = jax.grad(solve, has_aux=True)(2.0)
    assert_close((found.raise_if_failed().x, found.value, change), [1.2, 1.6, 4.5, -3], 1e-9)
    assert found.violation <= 1e-10


@pytest.mark.exhaustive
@slow
def test_sparse_components_on_stiefel_from_many_starts():
    """Each column is a planted block. Off the blocks the cost has no slope, so those stay 0."""
    planted = np.kron(np.eye(3), np.full((4, 1), 0.5))[:, :2].astype("float32")
    a, stiefel = (planted * [4, 2]) @ planted.T, rj.Stiefel(12, 2)

    def solve(noise):
        start = stiefel.nearest(planted + 0.1 * noise)
        return rj.minimize(lambda x: -jnp.sum(x * (a @ x)), stiefel, start, penalty=L1(0.3))

    found = jax.vmap(solve)(jax.random.normal(key(), (8, 12, 2)))
    assert names(found.status) == 8 * ["CONVERGED"]
    assert_close(found.value, 8 * [-6 + 0.3 * 4], 1e-5)
    assert ((found.penalized == 0) == (planted == 0)).all()
