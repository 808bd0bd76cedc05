"""Correlation matrices, against alternating projections and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, by_precision, key

import riemannjax as rj

slow = pytest.mark.slow
N = 10
MANIFOLD = rj.Correlation(N)


def correlation(rank, seed=0):
    factor = np.random.default_rng(seed).standard_normal((N, rank))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    return factor @ factor.T


def disturbed(size):
    noise = np.triu(np.random.default_rng(1).standard_normal((N, N)), 1)
    return correlation(5) + size * (noise + noise.T)


def alternating_projections(a):
    """Higham, "Computing the nearest correlation matrix", with Dykstra's correction."""
    y, correction = a, 0
    for _ in range(2000):
        eigenvalues, basis = np.linalg.eigh(y - correction)
        x = (basis * np.maximum(eigenvalues, 0)) @ basis.T
        correction = x - (y - correction)
        y = np.where(np.eye(N), 1, x)
    assert_close(x, y, 1e-13)
    return y


def squared_gap(x, a):
    return jnp.sum((x - a) ** 2) / 2


def test_nearest_rescales_a_covariance_and_repairs_the_rest(dtype):
    nearest, x, scales = jax.jit(MANIFOLD.nearest), correlation(30), np.geomspace(1e-6, 1e6, N)
    assert_close(nearest((scales[:, None] * x * scales).astype(dtype)), x, 1e-6)
    for y in correlation(1), disturbed(1), np.zeros((N, N)), -np.eye(N):
        found = np.asarray(nearest(y.astype(dtype)), float)
        assert np.all(np.diag(found) == 1) and np.linalg.eigvalsh(found)[0] > 0
    assert not jax.jit(MANIFOLD.contains)(np.ones((N, N), dtype))


def test_geodesics_of_two_variables_turn_the_angle_between_them(dtype):
    manifold, x = rj.Correlation(2), np.array([[1, np.cos(1)], [np.cos(1), 1]], dtype)
    rate = -np.sin(1) * (1 - np.eye(2))

    @jax.jit
    def travel(v):
        w = manifold.project(x, v)
        return manifold.norm(x, w), manifold.exp(x, w)[0, 1]

    assert_close(travel(rate.astype(dtype)), (0.5**0.5, np.cos(2)), 1e-5)


@slow
@pytest.mark.parametrize("size", [1, 0.01, 0])
def test_the_nearest_correlation_matrix(size, dtype):
    a = disturbed(size)
    answer = alternating_projections(a)
    # The second start is singular, and is critical for any cost.
    signs = correlation(1)
    for x0 in np.eye(N), signs + 20 * np.finfo(dtype).eps * (np.eye(N) - signs), correlation(3):
        found = rj.minimize(squared_gap, MANIFOLD, x0.astype(dtype), args=(a.astype(dtype),))
        assert_close(found.raise_if_failed().x, answer, by_precision(dtype, 1e-3, 1e-7))
        assert np.linalg.eigvalsh(np.asarray(found.x, float))[0] > 0
        assert found.stats.steps < 60


@slow
def test_a_method_of_first_order_ends_on_the_boundary_too():
    """The last eigenvalue to vanish has a faint slope, and the others are at 0 by then."""
    for a in map(disturbed, [0.005, 0.007, 0.009, 0.01, 0.012, 0.015, 0.02, 0.05]):
        found = rj.minimize(squared_gap, MANIFOLD, np.eye(N), args=(a,), solver=rj.LBFGS())
        assert_close(found.raise_if_failed().x, alternating_projections(a), 1e-4)


def misfit(x, sample):
    return jnp.linalg.slogdet(x)[1] + jnp.trace(jnp.linalg.solve(x, sample))


@slow
@pytest.mark.parametrize("rank", [1, 3, 9])
def test_a_singular_sample_has_no_greatest_likelihood(rank, x64):
    for x0 in np.eye(N), correlation(rank):
        assert not rj.minimize(misfit, MANIFOLD, x0, args=(correlation(rank),)).converged


@slow
def test_maximum_likelihood_with_unit_variances(x64):
    # At the answer the Euclidean gradient is diagonal.
    answer = 0.9 * correlation(4) + 0.1 * np.eye(N)
    sample = answer + answer @ np.diag(np.linspace(-0.02, 0.02, N)) @ answer
    found = rj.minimize(misfit, MANIFOLD, np.eye(N), args=(sample,))
    assert_close(found.raise_if_failed().x, answer, 1e-7)


@slow
def test_the_derivative_of_a_singular_answer(x64):
    a, change = disturbed(0.3), disturbed(1) ** 2

    def answer(a):
        return rj.minimize(squared_gap, MANIFOLD, np.eye(N), args=(a,), tol=1e-12).x

    ahead, behind = (alternating_projections(a + h * change) for h in (1e-6, -1e-6))
    found = jax.jit(lambda a: jax.jvp(answer, (a,), (change,))[1])(a)
    assert_close(found, (ahead - behind) / 2e-6, 1e-6)


@slow
def test_the_gradient_is_differentiable_at_the_identity(x64):
    gradient = jax.jit(rj.grad(squared_gap, MANIFOLD))
    a, v = disturbed(1), disturbed(1) - np.eye(N)
    found = jax.jit(lambda x: jax.jvp(lambda x: gradient(x, a), (x,), (v,))[1])(np.eye(N))
    ahead, behind = (gradient(np.eye(N) + h * v, a) for h in (1e-6, -1e-6))
    assert_close(found, (ahead - behind) / 2e-6, 1e-7)


@slow
@pytest.mark.exhaustive
def test_certify_tells_a_wrong_singular_matrix_from_the_right_one(x64):
    a, signs = disturbed(1), correlation(1)
    right = rj.minimize(squared_gap, MANIFOLD, np.eye(N), args=(a,)).x
    for x, verdict in (right, True), (signs + 5e-15 * (np.eye(N) - signs), False):
        assert rj.certify(squared_gap, MANIFOLD, x, args=(a,), key=key()).is_minimum == verdict
