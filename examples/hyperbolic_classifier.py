"""Classify scikit-learn's digits with two hyperbolic layers, whose curvature is trained too.

The network is that of Ganea, Bécigneul and Hofmann, "Hyperbolic neural networks". Each class has a
hyperplane in the Poincaré ball, and its logit is the signed distance to it.
"""

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits

import riemannjax as rj
from riemannjax import hyperbolic

DIM, CLASSES, STEPS, HELD_OUT = 8, 10, 400, 400


def curvature_of(params):
    return -jnp.exp(params["log_curvature"])


def logits(params, images):
    curvature = curvature_of(params)
    # Points are stored in the unit ball, and scaled to the ball of the present curvature.
    bias, points = (params[name] / jnp.sqrt(-curvature) for name in ("bias", "points"))
    x = hyperbolic.exp0(images, curvature=curvature)
    x = hyperbolic.mobius_matvec(params["kernel"], x, curvature=curvature)
    x = hyperbolic.mobius_add(x, bias, curvature=curvature)
    normals = params["normals"]
    sides = hyperbolic.hyperplane_dist(
        x[:, None], points, normals, curvature=curvature, signed=True
    )
    return sides * jnp.linalg.norm(normals, axis=1)


@jax.jit
def train(key, images, labels):
    kernel_key, normal_key = jax.random.split(key)
    params = {
        "kernel": jax.random.normal(kernel_key, (DIM, images.shape[1])) / 8,
        "bias": jnp.zeros(DIM),
        "points": jnp.zeros((CLASSES, DIM)),
        "normals": jax.random.normal(normal_key, (CLASSES, DIM)),
        "log_curvature": jnp.zeros(()),
    }
    ball = rj.PoincareBall(DIM)
    manifold = rj.optim.select(params, {"bias": ball, "points": rj.Power(ball, CLASSES)})
    optimizer = rj.optim.adam(manifold, optax.cosine_decay_schedule(0.03, STEPS))

    def loss(params):
        return optax.softmax_cross_entropy_with_integer_labels(
            logits(params, images), labels
        ).mean()

    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=STEPS)[0][0]


def main():
    images, labels = load_digits(return_X_y=True)
    order = jax.random.permutation(jax.random.key(0), len(images))
    images, labels = jnp.asarray(images / 128 - 0.04)[order], jnp.asarray(labels)[order]
    params = train(jax.random.key(1), images[HELD_OUT:], labels[HELD_OUT:])
    guesses = jax.jit(logits)(params, images[:HELD_OUT]).argmax(axis=1)
    print(f"curvature          {curvature_of(params):.3f}")
    print(f"held-out accuracy  {jnp.mean(guesses == labels[:HELD_OUT]):.3f}")


if __name__ == "__main__":
    main()
