import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, by_precision, key, keys, rayleigh, symmetric_with

import riemannjax as rj


def verdicts(certificate):
    return [rj.Verdict(int(code)).name for code in np.ravel(certificate.verdict)]


def test_rayleigh_quotient(dtype):
    """At the j-th eigenvector the Hessian's eigenvalues are λᵢ − λⱼ, for i ≠ j."""
    eigenvalues = np.r_[1, np.linspace(1.25, 3, 79)]
    a, basis = symmetric_with(eigenvalues)
    points = np.array(
        [*basis.T[[0, 1, 1, 1, 79]], np.ones(80) / np.sqrt(80), np.ones(80), basis[0]]
    )
    factors = np.array([1, 1, 1e-8, 1e8, 1, 1, 1, np.nan])

    def run(x, factor, key):
        return rj.certify(rayleigh, rj.Sphere(80), x, args=(factor * a,), key=key)

    found = jax.jit(jax.vmap(run))(points, factors, keys(8))
    assert verdicts(found) == [
        "MINIMUM",
        *["SADDLE"] * 4,
        "NOT_CRITICAL",
        "INVALID_POINT",
        "NON_FINITE",
    ]
    assert found.is_minimum.tolist() == [True] + [False] * 7
    tol = by_precision(dtype, 1e-5, 1e-11)
    # The first is positive: the normal direction's zero does not show.
    assert_close((found.min_eigenvalue / factors)[:5], [0.25, -0.25, -0.25, -0.25, -2], tol)
    v = np.asarray(found.eigenvector[1], float)
    assert_close(abs(v @ basis[:, 0]), 1, tol)
    assert_close(found.residual[1], np.linalg.norm(a @ v - 1.25 * v + 0.25 * v), tol)
    assert "4 SADDLE" in repr(found)


@pytest.mark.slow
def test_a_curved_metric(x64):
    """Around its centre a squared distance has Hessian 2, and its negative has −2."""
    spd = rj.SPD(4)
    x = spd.random_point(key())
    found = jax.vmap(
        lambda c: rj.certify(lambda y: c * spd.squared_dist(y, x), spd, x, key=key(1))
    )(jnp.array([1.0, -1, 0]))
    assert verdicts(found) == ["MINIMUM", "SADDLE", "MINIMUM"]
    assert_close(found.min_eigenvalue, [2, -2, 0], 1e-10)


@pytest.mark.slow
def test_a_cost_that_is_constant_on_the_manifold(dtype):
    stiefel = rj.Stiefel(7, 3)
    found = rj.certify(lambda x: jnp.sum(x**2), stiefel, stiefel.random_point(key()), key=key())
    assert verdicts(found) == ["MINIMUM"]


def test_too_few_steps_are_inconclusive():
    a = np.diag(np.linspace(1, 100, 200))
    found = rj.certify(rayleigh, rj.Sphere(200), np.eye(200)[0], args=(a,), key=key(), max_steps=3)
    assert verdicts(found) == ["INCONCLUSIVE"] and found.hvp_evals < 100
    with pytest.raises(TypeError, match="key must be"):
        rj.certify(rayleigh, rj.Sphere(200), np.eye(200)[1], args=(a,), key=None)


@pytest.mark.slow
def test_a_stiff_direction_hides_neither_slope_nor_curvature():
    def run(soft, x):
        def cost(x):
            return (1e5 * (x[0] - 1e-3) ** 2 + soft * x[1] ** 2) / 2

        return rj.certify(cost, rj.Euclidean(2), x, key=key())

    found = jax.vmap(run)(jnp.array([1.0, -2, 20]), jnp.array([[1e-3, 0], [1e-3, 0], [1e-3, 1]]))
    assert verdicts(found) == ["MINIMUM", "SADDLE", "NOT_CRITICAL"]
