"""GPUs and TPUs round the inputs of a matrix product unless it asks for the highest precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import Precision
from support import equations, key

import riemannjax as rj

SPHERE, X0 = rj.Sphere(3), np.array([0.6, 0.8, 0])


@jax.custom_jvp
def image(x, a):
    return a @ x


image.defjvp(lambda primals, tangents: (image(*primals), primals[1] @ tangents[0]))


def cost(x, a):
    return jnp.sum((a @ x) ** 2) + jnp.sum(image(x, a) ** 2)


def stepped(a):
    objective, solver = rj.Objective(cost, SPHERE, args=(a,)), rj.GradientDescent()
    return solver.step(objective, solver.init(objective, X0, tol=1e-3))


def solved(a):
    return rj.minimize(cost, SPHERE, X0, args=(a,), tol=1e-3).x[0]


def precisions(function):
    """Those of the products with the 7×3 matrix."""
    return {
        equation.params["precision"]
        for equation in equations(jax.make_jaxpr(lambda a: function(a))(np.ones((7, 3))))
        if equation.primitive.name == "dot_general" and 7 in equation.invars[0].aval.shape
    }


@pytest.mark.parametrize(
    "function",
    [
        solved,
        stepped,
        jax.grad(solved),
        lambda a: rj.certify(cost, SPHERE, X0, args=(a,), key=key()),
    ],
    ids=["minimize", "step", "derivative", "certify"],
)
def test_the_cost_is_traced_with_the_highest_precision(function):
    assert precisions(function) == {(Precision.HIGHEST, Precision.HIGHEST)}


def test_the_users_choice_stays():
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions(solved) == {(Precision.HIGH, Precision.HIGH)}
