"""Train a Flax network whose first layer keeps orthonormal columns.

The generated targets depend on the inputs through a hidden subspace, which that layer must find.
"""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import riemannjax as rj

INPUTS, HIDDEN = 20, 3
FRAME = rj.Stiefel(INPUTS, HIDDEN)


class Network(nn.Module):
    @nn.compact
    def __call__(self, x):
        orthonormal = nn.initializers.orthogonal()
        x = nn.Dense(HIDDEN, use_bias=False, kernel_init=orthonormal, name="frame")(x)
        x = nn.gelu(nn.Dense(64, name="hidden")(x))
        return nn.Dense(1, name="output")(x)[:, 0]


def sample(key, basis, size):
    """Gaussian inputs, and targets that see only their coordinates in `basis`."""
    inputs = jax.random.normal(key, (size, INPUTS))
    a, b, c = (inputs @ basis).T
    return inputs, jnp.sin(2 * a) + b * c + jnp.abs(c)


def loss(params, inputs, targets):
    return jnp.mean((Network().apply({"params": params}, inputs) - targets) ** 2)


@functools.partial(jax.jit, static_argnames="steps")
def train(params, basis, key, *, steps):
    # One `None` frees a whole layer.
    manifold = {"frame": {"kernel": FRAME}, "hidden": None, "output": None}
    optimizer = optax.chain(
        optax.clip_by_global_norm(1.0),
        rj.optim.adam(manifold, optax.cosine_decay_schedule(0.03, steps)),
    )

    def step(carry, key):
        params, state = carry
        grads = jax.grad(loss)(params, *sample(key, basis, 128))
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), None

    keys = jax.random.split(key, steps)
    (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), keys)
    return params


@jax.jit
def measure(params, basis, inputs, targets):
    kernel = params["frame"]["kernel"]
    return {
        "unexplained variance": loss(params, inputs, targets) / jnp.var(targets),
        "distance to subspace": rj.Grassmann(INPUTS, HIDDEN).dist(kernel, basis),
        "orthonormality error": 2 * FRAME.defect(kernel),
    }


def main():
    basis_key, start_key, train_key, test_key = jax.random.split(jax.random.key(0), 4)
    basis = FRAME.random_point(basis_key)
    inputs, targets = sample(test_key, basis, 4096)
    start = jax.jit(Network().init)(start_key, inputs)["params"]
    trained = train(start, basis, train_key, steps=3000)

    before, after = (measure(params, basis, inputs, targets) for params in (start, trained))
    print(f"{'':22}{'before':>10}{'after':>10}")
    for name in before:
        print(f"{name:22}{before[name]:10.2g}{after[name]:10.2g}")


if __name__ == "__main__":
    main()
