"""What the tests of the methods for geodesically convex costs share."""

import jax
import numpy as np
import pytest

import riemannjax as rj

WEIGHTS = np.array([0.5, 0.3, 0.2])

#: Runs a test in float32, and among the slow tests in float64 too.
double_is_slow = pytest.mark.parametrize(
    "dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)], indirect=True
)


def mean_problem(space, places, unit=1.0):
    """A mean of three points as a problem, then its cost and gradient in NumPy.

    `unit` stretches the problem's hyperboloid, and leaves the NumPy one as it is.
    """
    points = np.array([space.lift(np.array(place)) for place in places])
    manifold = rj.Sphere(3) if space.sign > 0 else rj.Hyperbolic(2, curvature=-1 / unit**2)
    problem = rj.problems.frechet_mean(manifold, unit * points, WEIGHTS)
    return problem, *space.mean_cost(points, WEIGHTS)


def path_of(solver, problem, x0, count):
    """The states after each of `count` steps, stacked."""
    objective = rj.Objective(problem.cost, problem.manifold, args=problem.args)

    def step(state, _):
        state = solver.step(objective, state)
        return state, state

    run = jax.jit(lambda: jax.lax.scan(step, solver.init(objective, x0, tol=0), length=count)[1])
    return jax.device_get(run())
