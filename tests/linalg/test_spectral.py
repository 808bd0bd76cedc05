"""Matrix functions under `vmap`, as `Power` applies them."""

import jax
import jax.numpy as jnp
from support import assert_close, key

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
