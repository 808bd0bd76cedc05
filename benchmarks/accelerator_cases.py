"""The work that accelerator.py times, each piece with a check against a closed form or LAPACK."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import registrations
from instances import SIX, TOL, instance
from scipy.spatial.transform import Rotation
from scipy.stats import ortho_group

import riemannjax as rj

LANES = 4096


class Case(NamedTuple):
    run: Callable
    inputs: tuple
    #: From the result to its error. That is infinite if a solve has not converged.
    error: Callable
    most_error: float = 1e-4


def unless_failed(error):
    return lambda found: error(found) if np.all(found.converged) else np.inf


def with_spectrum(eigenvalues):
    """A symmetric matrix, and its eigenvectors."""
    basis = ortho_group.rvs(len(eigenvalues), random_state=0)
    return basis * eigenvalues @ basis.T, basis


def subspace(solver, **options):
    eigenvalues = np.linspace(0, 1, 512)
    manifold, (a, _) = rj.Grassmann(512, 12), with_spectrum(eigenvalues)

    def run(x0, a):
        return rj.minimize(
            lambda x: -jnp.vdot(x, a @ x) / 12, manifold, x0, solver=solver, **options
        )

    error = unless_failed(lambda found: abs(found.value + eigenvalues[-12:].mean()))
    return Case(run, (np.eye(512, 12), a), error)


def escape(solver, n, lanes=None):
    """From the second eigenvector, a saddle with the cost 0.1, to the first, with the cost 0."""
    a, basis = with_spectrum(np.r_[0, np.linspace(0.1, 1, n - 1)])

    def run(key, x0, a):
        return rj.minimize(lambda x: x @ a @ x, rj.Sphere(n), x0, solver=solver, tol=1e-3, key=key)

    keys = jax.random.key(0)
    if lanes is not None:
        run, keys = jax.vmap(run, (0, None, None)), jax.random.split(keys, lanes)
    return Case(run, (keys, basis[:, 1], a), unless_failed(lambda found: abs(found.value).max()))


def mean_of(manifold, points, mean, solver):
    def run(points):
        problem = rj.problems.frechet_mean(manifold, points)
        return problem.solve(points[0], solver=solver, tol=1e-4)

    return Case(run, (points,), unless_failed(lambda found: abs(found.x - mean).max()), 1e-3)


def mean_of_covariances():
    """Matrices that commute have the geometric mean of their eigenvalues."""
    logs = np.random.default_rng(0).normal(0, 0.5, (256, 16))
    points = np.stack([with_spectrum(np.exp(row))[0] for row in logs])
    return mean_of(rj.SPD(16), points, with_spectrum(np.exp(logs.mean(axis=0)))[0], rj.RAGD())


def hyperbolic_mean():
    """Points that come in opposite pairs have their mean at the origin."""
    half = np.random.default_rng(0).normal(0, 0.2, (2048, 32))
    spatial = np.concatenate([half, -half])
    points = np.c_[np.sqrt(1 + np.sum(spatial**2, axis=1)), spatial]
    return mean_of(rj.Hyperbolic(32), points, np.eye(33)[0], rj.GeodesicMapAGD())


def training_step():
    """The kernel must stay orthonormal, and the loss must fall."""
    inputs, targets = np.random.default_rng(0).normal(size=(2, 256, 1024))
    kernel = jnp.asarray(ortho_group.rvs(1024, random_state=0))
    optimizer = rj.optim.adamw(rj.Orthonormal(kernel.shape), 1e-3)

    def loss(kernel, inputs, targets):
        return ((inputs @ kernel - targets) ** 2).mean()

    def run(kernel, state, *batch):
        updates, state = optimizer.update(jax.grad(loss)(kernel, *batch), state, kernel)
        return optax.apply_updates(kernel, updates), state

    def error(result):
        before, after = (np.asarray(a, float) for a in (kernel, result[0]))
        falls = loss(after, inputs, targets) < loss(before, inputs, targets)
        return abs(after.T @ after - np.eye(1024)).max() if falls else np.inf

    return Case(run, (kernel, optimizer.init(kernel), inputs, targets), error)


def fits(lanes):
    """Rigid motions between clouds of points, against Kabsch's formula."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(lanes, registrations.POINTS, 3))
    targets = points @ Rotation.random(lanes, 1).as_matrix().mT + rng.normal(0, 0.05, points.shape)
    turns, _ = registrations.kabsch(points, targets)
    error = unless_failed(lambda found: abs(found.x[0] - turns).max())
    return Case(jax.vmap(registrations.fit), (points, targets), error, 1e-3)


def benchmark_problem(name):
    """Its optimum is not known, so the error is the gradient norm."""
    problem, _, x0, _ = instance(name)
    error = unless_failed(lambda found: found.grad_norm)
    return Case(lambda problem, x0: problem.solve(x0, tol=TOL), (problem, x0), error, TOL)


def many_starts():
    problem = instance("small-subspace").tuned
    starts = jax.vmap(problem.manifold.random_point)(jax.random.split(jax.random.key(0), LANES))
    least = -np.linalg.eigvalsh(problem.args[0])[-3:].sum() / 2
    error = unless_failed(lambda found: abs(found.value - least).max())
    return Case(jax.vmap(lambda p, x0: p.solve(x0), (None, 0)), (problem, starts), error, 1e-8)


CASES = {
    "ARC": lambda: subspace(rj.ARC()),
    "TAGD": lambda: subspace(rj.TAGD(), tol=1e-4),
    "PRGD": lambda: escape(rj.PRGD(), 512),
    "PTAGD": lambda: escape(rj.PTAGD(), 512),
    "RAGD": mean_of_covariances,
    "GeodesicMapAGD": hyperbolic_mean,
    f"PTAGD under {LANES:,} perturbations": lambda: escape(rj.PTAGD(), 32, LANES),
    "a step of adamw": training_step,
    "1,000 least-squares fits": lambda: fits(1000),
}
#: These need float64.
LARGE_CASES = {
    **{name: functools.partial(benchmark_problem, name) for name in SIX},
    f"small subspace from {LANES:,} starts": many_starts,
    f"{registrations.LANES:,} small fits": lambda: fits(registrations.LANES),
}
