"""Compile time follows the size of a solve's jaxpr, and each copy of the user's functions in it."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters.partial_eval import dce_jaxpr
from support import equations

import riemannjax as rj

SPHERE = rj.Sphere(5)


def residual(x):
    return jnp.arctan(x)


def cost(x):
    return jnp.sum(residual(x))


def constrained(x, **options):
    return rj.minimize(cost, SPHERE, x, equalities=lambda x: jnp.arcsinh(x[0]), **options)


#: Each with the most copies of the cost, of the constraint, and equations.
CAPS = {
    "tol": (lambda x: rj.minimize(cost, SPHERE, x, tol=1e-3), 1, 0, 950),
    "default": (lambda x: rj.minimize(cost, SPHERE, x), 2, 0, 3800),
    "least squares": (lambda x: rj.least_squares(residual, SPHERE, x), 6, 0, 4900),
    "constrained": (constrained, 9, 16, 6400),
}


@pytest.mark.parametrize("name", CAPS)
def test_a_solve_stays_small(name):
    solve, costs, constraints, size = CAPS[name]
    jaxpr = jax.make_jaxpr(solve)(np.ones(5, "float32")).jaxpr
    live, _ = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    counts = collections.Counter(equation.primitive.name for equation in equations(live))
    assert 0 < counts["atan"] <= costs and counts["asinh"] <= constraints
    assert counts.total() <= size
