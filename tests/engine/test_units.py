"""The default stopping rule when each variable has its own random unit.

Each problem is well posed in natural variables z, where its answer is known. The solver sees
x = units·z.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import orthogonal_procrustes
from support import batched_if, by_precision, key

import riemannjax as rj

LANES = 40


def regression(rng, units):
    """A smooth convex fit. The targets are built so that its gradient vanishes at `answer`."""
    features, answer = rng.standard_normal((30, 6)), rng.standard_normal(6)
    answer *= rng.random(6) < 0.8
    misfit = rng.standard_normal(30) * rng.choice([0, 0.05])
    misfit -= features @ np.linalg.lstsq(features, misfit)[0]
    targets = features @ answer - np.arcsinh(misfit)
    return units * rng.standard_normal(6) * rng.choice([0, 1]), (features / units, targets), answer


def regression_cost(x, features, targets):
    return jnp.sum(jnp.cosh(features @ x - targets) - 1)


def covariance(rng, units):
    """The Gaussian likelihood is greatest at the samples' covariance."""
    samples = rng.standard_normal((20, 3))
    answer, sizes = samples.T @ samples / 20, np.outer(units, units)
    return np.eye(3) * (sizes if rng.random() < 0.7 else 1), (answer * sizes,), answer


def covariance_cost(x, scatter):
    lower = jnp.linalg.cholesky(x)
    return 2 * jnp.sum(jnp.log(jnp.diag(lower))) + jnp.trace(
        jax.scipy.linalg.cho_solve((lower, True), scatter)
    )


def registration(rng, units):
    """Kabsch's problem, with a unit for each axis of the translation."""
    points = rng.standard_normal((20, 3)) + rng.standard_normal(3)
    turn = np.asarray(jax.scipy.linalg.expm(np.cross(np.eye(3), rng.standard_normal(3) / 2)))
    images = points @ turn.T + rng.standard_normal(3) + rng.standard_normal((20, 3)) / 20
    rotation = orthogonal_procrustes(points - points.mean(0), images - images.mean(0))[0].T
    answer = np.c_[rotation, images.mean(0) - rotation @ points.mean(0)]
    return (np.eye(3), np.zeros(3)), (points, images, units), answer


def registration_cost(x, points, images, units):
    return jnp.sum((points @ x[0].T + x[1] / units - images) ** 2)


PROBLEMS = {
    "euclidean": (regression, regression_cost, rj.Euclidean(6), 6, lambda x, u: x / u),
    "spd": (covariance, covariance_cost, rj.SPD(3), 3, lambda x, u: x / np.outer(u, u)),
    "rigid": (
        registration,
        registration_cost,
        rj.SpecialEuclidean(3),
        3,
        lambda x, u: np.c_[x[0], x[1] / u],
    ),
}


def outcomes(name, solver, dtype, decades, batched):
    """For each lane: whether it converged, whether `certify` agrees, and its error in z."""
    draw, cost, manifold, size, natural = PROBLEMS[name]
    rng = np.random.default_rng(0)
    units = 10 ** (np.array(decades)[:, None] * rng.uniform(-1, 1, (len(decades), size)))
    *inputs, answers = zip(*(draw(rng, u) for u in units), strict=True)
    inputs = [jax.tree.map(lambda *rows: np.array(rows, dtype), *part) for part in inputs]

    def run(x0, args):
        found = rj.minimize(cost, manifold, x0, args=args, solver=solver, max_steps=1000)
        if not isinstance(solver, rj.TrustRegions):
            return found.x, found.converged, found.converged
        certificate = rj.certify(cost, manifold, found.x, args=args, key=key())
        return found.x, found.converged, certificate.is_minimum

    x, converged, certified = jax.device_get(batched_if(batched, run)(*inputs))
    points = (jax.tree.map(lambda a, i=i: a[i], x) for i in range(len(units)))
    errors = [
        np.abs(natural(*row) - z).max() for *row, z in zip(points, units, answers, strict=True)
    ]
    return converged, certified, np.array(errors)


def check(name, solver, dtype, batched=False):
    moderate, extreme = by_precision(dtype, (1, 3), (3, 6))
    decades = [moderate, extreme] * LANES
    converged, certified, errors = outcomes(name, solver, dtype, decades, batched)
    # Round-off of a few dozen ulps in the cost leaves its square root in z.
    bound = 20 * np.finfo(dtype).eps ** 0.5
    assert errors[converged].max() < bound
    assert errors[certified].max() < max(bound, 1e-4)
    return converged[::2].mean()


@pytest.mark.parametrize(
    "name",
    [
        name if name == "euclidean" else pytest.param(name, marks=pytest.mark.slow)
        for name in PROBLEMS
    ],
)
def test_the_default_solver_is_never_wrong_and_mostly_converges(name, dtype):
    batched = (name, dtype) in [("euclidean", "float32"), ("rigid", "float64")]
    assert check(name, rj.TrustRegions(), dtype, batched) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "solver"),
    [("euclidean", rj.LBFGS()), ("spd", rj.ConjugateGradient()), ("rigid", rj.TAGD())],
)
def test_gradients_alone_are_never_wrong(name, solver, dtype):
    check(name, solver, dtype)
