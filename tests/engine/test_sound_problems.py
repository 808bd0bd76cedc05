"""Flat directions and minima of 0, where a strict stopping rule must still say CONVERGED."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from solver_cases import SOLVERS
from support import assert_close, by_precision, key, names, one_by_one, rayleigh, symmetric_with

import riemannjax as rj

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("manifold", "solver"),
    [
        (rj.Grassmann(3, 3), rj.TrustRegions()),
        pytest.param(rj.Stiefel(3, 3), rj.TrustRegions(second_order=True), marks=slow),
        pytest.param(rj.Stiefel(3, 3), rj.LBFGS(), marks=slow),
    ],
)
def test_a_constant_cost(manifold, solver, dtype):
    a = symmetric_with([1, 2, 5])[0].astype(dtype)
    starts = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 3, 3)))[0].astype(dtype)

    def solve(x0):
        return rj.minimize(rayleigh, manifold, x0, args=(a,), solver=solver, key=key())

    assert names(one_by_one(solve)(starts).status) == ["CONVERGED"] * 20


@slow
def test_tylers_estimator_does_not_drift_along_its_flat_direction():
    rng = np.random.default_rng(0)
    samples = rng.standard_normal((60, 200, 10)) @ (np.eye(10) + rng.normal(0, 0.2, (60, 10, 10)))
    samples /= np.abs(rng.standard_normal((60, 200, 1)))

    def cost(x, samples):
        forms = jnp.sum(samples * jnp.linalg.solve(x, samples.T).T, axis=1)
        return 10 * jnp.mean(jnp.log(forms)) + jnp.linalg.slogdet(x)[1]

    def solve(samples):
        return rj.minimize(cost, rj.SPD(10), np.eye(10), args=(samples,), history=True)

    found = one_by_one(solve)(samples)
    assert names(found.status) == ["CONVERGED"] * 60
    traces = np.trace(found.x, axis1=1, axis2=2)
    before_the_verdict = found.history.hvp_evals[np.arange(60), found.stats.steps - 1]
    assert traces.min() > 5 and traces.max() < 50 and before_the_verdict.max() <= 32
    # Tyler's fixed-point equation.
    x, s = np.array(found.x[0], float), samples[0]
    assert_close(s.T / np.sum(s * np.linalg.solve(x, s.T).T, axis=1) @ s / 20, x, 1e-4)


def test_nearest_moves_a_singular_covariance_safely_inside(dtype):
    factors = np.random.default_rng(0).standard_normal((100, 4, 3))
    spd, singular = rj.SPD(4), (factors @ factors.transpose(0, 2, 1)).astype(dtype)
    points, epsilon = jax.vmap(spd.nearest)(singular), np.finfo(dtype).eps
    eigenvalues = np.linalg.eigvalsh(np.array(points, float))
    assert np.all(eigenvalues[:, 0] > 100 * epsilon * eigenvalues[:, -1])
    assert_close(points, singular, 10 * epsilon**0.5)
    # Other units are no defect.
    sound = np.diag([1, 1e-6, 1e-12, 1e-18]).astype(dtype)
    np.testing.assert_array_equal(spd.nearest(sound), sound)


@slow
def test_the_mean_of_repaired_covariances(dtype):
    factors = np.random.default_rng(0).standard_normal((10, 8, 4, 3))
    spd = rj.SPD(4)

    def mean(singular):
        problem = rj.problems.frechet_mean(spd, jax.vmap(spd.nearest)(singular))
        return problem.solve(problem.start), problem.args[1]

    found, points = one_by_one(mean)((factors @ factors.swapaxes(2, 3)).astype(dtype))
    assert "NON_FINITE" not in names(found.status)
    # The mean's determinant is the geometric mean of theirs.
    logs = [np.linalg.slogdet(np.array(x, float))[1] for x in (found.x, points)]
    assert_close(logs[0], logs[1].mean(1), 1e-3)


#: Costs of r = A(x − answer) whose least value is 0, by cancellation or not.
EXACT_FITS = [
    lambda r: jnp.sum(r**2),
    lambda r: jnp.sum(jnp.cosh(r) - 1),
    lambda r: jnp.sum(jnp.sqrt(1 + r**2)) - r.size,
]


@slow
@pytest.mark.parametrize("name", ["trust-regions", "conjugate-gradient"])
def test_exact_fits(name, dtype):
    rng = np.random.default_rng(0)
    a, answer = rng.standard_normal((12, 4)), rng.standard_normal(4)
    cases = [(form, size * answer) for form in range(3) for size in (1, 0)]

    def solve(form, targets):
        def cost(x):
            return jax.lax.switch(form, EXACT_FITS, a.astype(dtype) @ x - targets)

        return rj.minimize(cost, rj.Euclidean(4), np.ones(4, dtype), solver=SOLVERS[name])

    forms, answers = map(np.array, zip(*cases, strict=True))
    found = one_by_one(solve)(forms, (answers @ a.T).astype(dtype))
    assert names(found.status) == ["CONVERGED"] * 6
    assert_close(found.x, answers, by_precision(dtype, 1e-4, 1e-8))


@slow
@pytest.mark.parametrize("name", ["trust-regions", "lbfgs"])
def test_least_squares_with_entries_that_tend_to_zero(name, dtype):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((30, 8)).astype(dtype), rng.standard_normal(30).astype(dtype)
    expected, misfit = scipy.optimize.nnls(a, b)
    assert 0 < np.sum(expected == 0) < 8
    found = rj.minimize(
        lambda x: jnp.sum((a @ x - b) ** 2), rj.Positive(8), np.ones(8, dtype), solver=SOLVERS[name]
    )
    assert found.converged
    assert_close(found.value, misfit**2, 100 * np.finfo(dtype).eps)
