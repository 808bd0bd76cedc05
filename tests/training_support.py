"""Helpers for the tests of `rj.optim`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax


def train(optimizer, loss, params, steps):
    """The parameters and the state after steps on `loss(params, step number)`."""

    def step(carry, number):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params, number), state, params)
        return (optax.apply_updates(params, updates), state), None

    def run(params):
        return jax.lax.scan(step, (params, optimizer.init(params)), jnp.arange(steps))[0]

    return jax.jit(run)(params)


def normal(*shape, seed=0, dtype=np.float32):
    return np.random.default_rng(seed).standard_normal(shape).astype(dtype)


def squared_gap(x, y):
    return sum(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(jnp.abs(a - b) ** 2), x, y)))
