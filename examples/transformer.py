"""Train a small transformer with orthonormal kernels, beside the same one with free kernels.

It predicts the next byte of a text: by default the language reference that comes with Python.
Each optimizer tries several learning rates, from the same start and on the same batches.
"""

import argparse
from pathlib import Path
from pydoc_data.topics import topics

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import riemannjax as rj

WIDTH, HEADS, LAYERS, CONTEXT, BATCH = 64, 4, 2, 32, 16
RULES = {
    "block*/out/kernel": rj.Orthonormal,  # (heads, features, width)
    "block*/attention/*/kernel": lambda shape: rj.Orthonormal(shape, column_axes=(1, 2)),
    "block*/kernel": rj.Orthonormal,
}


def optax_muon(manifold, rate):
    """By default optax gives Muon to matrices alone, so tell it how to see the other kernels."""

    def as_matrix(m):
        if m is None:
            return None
        rows = tuple(axis for axis in range(len(m.shape)) if axis not in m.column_axes)
        return optax.contrib.MuonDimensionNumbers(rows, m.column_axes)

    axes = jax.tree.map(as_matrix, manifold, is_leaf=lambda m: isinstance(m, rj.Manifold | None))
    return optax.contrib.muon(rate, muon_weight_dimension_numbers=axes)


OPTIMIZERS = {
    "optax.adamw": lambda manifold, rate: optax.adamw(rate),
    "rj.optim.adamw": rj.optim.adamw,
    "optax.contrib.muon": optax_muon,
    "rj.optim.muon": rj.optim.muon,
}


class Block(nn.Module):
    @nn.compact
    def __call__(self, x):
        causal = nn.make_causal_mask(x[..., 0])
        x += nn.MultiHeadAttention(HEADS, name="attention")(nn.LayerNorm()(x), mask=causal)
        return x + nn.Dense(WIDTH)(nn.gelu(nn.Dense(4 * WIDTH)(nn.LayerNorm()(x))))


class Transformer(nn.Module):
    @nn.compact
    def __call__(self, tokens):
        x = nn.Embed(256, WIDTH)(tokens) + nn.Embed(CONTEXT, WIDTH)(jnp.arange(CONTEXT))
        for layer in range(LAYERS):
            x = Block(name=f"block{layer}")(x)
        return nn.Dense(256)(nn.LayerNorm()(x))


def bits_per_byte(params, windows):
    logits = Transformer().apply({"params": params}, windows[:, :-1])
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, windows[:, 1:])
    return losses.mean() / np.log(2)


def windows_of(text, *shape):
    """Random pieces of the text, each one byte longer than the context."""
    starts = np.random.default_rng(0).integers(len(text) - CONTEXT, size=(*shape, 1))
    return np.frombuffer(text, np.uint8)[starts + np.arange(CONTEXT + 1)].astype(np.int32)


def trainer(build, manifold):
    """The function from a start, a peak rate and batches to the trained parameters."""

    @jax.jit
    def train(params, rate, batches):
        shape = optax.warmup_cosine_decay_schedule(0, 1, len(batches) // 10, len(batches))
        optimizer = optax.chain(
            optax.clip_by_global_norm(1.0), build(manifold, lambda step: rate * shape(step))
        )

        def step(carry, batch):
            params, state = carry
            grads = jax.grad(bits_per_byte)(params, batch)
            updates, state = optimizer.update(grads, state, params)
            return (optax.apply_updates(params, updates), state), None

        return jax.lax.scan(step, (params, optimizer.init(params)), batches)[0][0]

    return train


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--text", type=Path, help="a file to learn")
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--rates", type=float, nargs="+", default=[0.003, 0.01, 0.03, 0.1])
    parser.add_argument("--optimizers", nargs="+", default=list(OPTIMIZERS), choices=OPTIMIZERS)
    options = parser.parse_args()
    try:
        text = options.text.read_bytes() if options.text else "".join(topics.values()).encode()
    except OSError as error:
        parser.error(str(error))
    if len(text) < 20 * CONTEXT or options.steps < 10:
        parser.error(f"give at least {20 * CONTEXT} bytes of text, and 10 steps")
    cut = len(text) * 9 // 10
    batches, held_out = windows_of(text[:cut], options.steps, BATCH), windows_of(text[cut:], 512)

    params = jax.jit(Transformer().init)(jax.random.key(0), held_out[:1, :-1])["params"]
    manifold = rj.optim.select(params, RULES)
    start = rj.optim.nearest(manifold, params)

    @jax.jit
    def measure(params):
        gaps = optax.tree.sub(params, rj.optim.nearest(manifold, params))
        return bits_per_byte(params, held_out), optax.tree.norm(gaps, "inf")

    print("Held-out bits per byte by peak rate; how far the best run ends from orthonormal.")
    print(f"{'':20}" + "".join(f"{rate:8g}" for rate in options.rates))
    for name in options.optimizers:
        train = trainer(OPTIMIZERS[name], manifold)
        losses, gaps = np.transpose([measure(train(start, r, batches)) for r in options.rates])
        cells = "".join(f"{loss:8.3f}" for loss in losses)
        print(f"{name:20}{cells}{gaps[np.argsort(losses)[0]]:10.0e}", flush=True)


if __name__ == "__main__":
    main()
