"""Second derivatives of matrix functions."""

import jax
import jax.numpy as jnp
import pytest
from support import assert_close, key

import riemannjax as rj
from riemannjax.linalg.spectral import EXP, matrix_function


def test_second_derivatives_of_a_batch():
    def hessian_product(function, a, v):
        gradient = jax.grad(lambda a: jnp.sum(function(a) ** 2))
        return jax.jvp(gradient, (a,), (v,))[1]

    def by_series(a):
        identity = total = jnp.eye(2)
        for k in range(12, 0, -1):
            total = identity + (a + a.T) / 2 @ total / k
        return total

    a, v = jax.random.normal(key(), (2, 3, 2, 2)) / 2
    actual, expected = (
        jax.jit(hessian_product, static_argnums=0)(jax.vmap(function), a, v)
        for function in (lambda a: matrix_function(EXP, a), by_series)
    )
    assert_close(actual, expected, 1e-4)


@pytest.mark.slow
def test_the_derivative_of_a_mean_in_a_weight():
    """The mean of I and D = diag(e, e²), with weights 1 and w, is D to the power w/(1 + w)."""
    spd, ends = rj.SPD(2, metric="log-euclidean"), (jnp.eye(2), jnp.diag(jnp.exp(jnp.arange(1, 3))))

    def log_corner(weight):
        def cost(x):
            return spd.squared_dist(x, ends[0]) + weight * spd.squared_dist(x, ends[1])

        return jnp.log(rj.minimize(cost, spd, ends[0], tol=1e-4).x[1, 1])

    assert_close(jax.grad(log_corner)(1.0), 2 / 4, 1e-3)
