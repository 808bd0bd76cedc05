"""Pairs a second on WordNet's nouns: `sparse_adam` beside Geoopt's `SparseRiemannianAdam`.

Both sides take the same batches from the same start, with one call from Python for each step.
PyTorch and Geoopt are no dependencies of the project. Install them with `pip install torch geoopt`.
"""

import argparse
import functools
import sys
import time
from pathlib import Path

import geoopt
import jax
import jax.numpy as jnp
import numpy as np
import torch

import riemannjax as rj

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))
import wordnet
from hierarchy import read_hierarchy

DIM, RATE, STEPS, ROUNDS = 10, 0.01, 100, 4
NEGATIVES = 50


def paper_batches(pairs, lineage, size):
    """Nickel and Kiela's: each pair has negatives of its own."""
    generator = np.random.default_rng(0)
    for _ in range(STEPS):
        chosen = generator.choice(pairs, size)
        others = generator.integers(len(lineage), size=(size, NEGATIVES))
        unrelated = (others[:, :, None] != lineage[chosen[:, 0], None]).all(-1)
        yield np.c_[chosen, others], np.c_[np.ones(size, bool), unrelated]


def paper_loss(rows, competing):
    distances = rj.hyperbolic.dist(rows[:, :1], rows[:, 1:])
    return -jax.nn.log_softmax(-distances, where=competing)[:, 0].sum()


def torch_dist(x, y):
    """Written out, since that is faster than Geoopt's own `dist`."""
    rooms = (1 - (x * x).sum(-1)) * (1 - (y * y).sum(-1))
    return 2 * torch.asinh((((x - y) ** 2).sum(-1) / rooms).clamp_min(1e-30).sqrt())


def torch_paper_loss(rows, competing):
    logits = -torch_dist(rows[:, :1], rows[:, 1:]).masked_fill(~competing, torch.inf)
    return -logits.log_softmax(-1)[:, 0].sum()


def torch_example_loss(rows, unrelated):
    batch, width = unrelated.shape
    words, ancestors, rivals = rows.split([batch, batch * wordnet.ANCESTORS, width])

    def lifted(x, sign):
        square = (x * x).sum(-1, keepdim=True)
        return torch.cat([1 + square, sign * 2 * x], -1) / (1 - square)

    distances = torch_dist(words[:, None], ancestors.reshape(batch, -1, DIM))
    cosh = (lifted(words, -1) @ lifted(rivals, 1).T).clamp_min(1 + 1e-6)
    odds = (unrelated / (cosh + (cosh**2 - 1).sqrt())).sum(1, keepdim=True)
    return torch.log1p(odds * distances.exp()).sum()


def our_step(loss, start):
    table = rj.optim.sparse_adam(rj.PoincareBall(DIM), RATE)
    carry = [jnp.array(start), table.init(start)]

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def update(rows, state, index, mask):
        value, grads = jax.value_and_grad(loss)(rows[index], mask)
        return *table.apply(rows, state, index, grads), value

    def step(index, mask):
        *carry[:], value = update(*carry, index, mask)
        return value

    return step


def geoopt_step(loss, start):
    rows = torch.tensor(start)
    rows = geoopt.ManifoldParameter(rows, manifold=geoopt.PoincareBall().to(rows.dtype))
    optimizer = geoopt.optim.SparseRiemannianAdam([rows], lr=RATE)

    def step(index, mask):
        optimizer.zero_grad()
        value = loss(torch.nn.functional.embedding(index, rows, sparse=True), mask)
        value.backward()
        optimizer.step()
        return value.detach()

    return step


def race(label, losses, batches, pairs_in_a_step, start):
    sides = [
        (our_step(losses[0], start), jax.tree.map(jnp.asarray, batches)),
        (geoopt_step(losses[1], start), jax.tree.map(torch.tensor, jax.device_get(batches))),
    ]
    # This first step compiles, and shows that the two losses are the same.
    np.testing.assert_allclose(*(float(step(*own[0])) for step, own in sides), rtol=1e-4)

    def pairs_a_second(step, own):
        began = time.perf_counter()
        values = [step(*batch) for batch in own]
        assert np.isfinite(float(values[-1]))
        return STEPS * pairs_in_a_step / (time.perf_counter() - began)

    ours, theirs = np.max([[pairs_a_second(*side) for side in sides] for _ in range(ROUNDS)], 0)
    print(
        f"| {label} | {start.dtype} | {ours:,.0f} | {theirs:,.0f} | {ours / theirs:.1f} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", default="/usr/share/wordnet", help="WordNet's")
    _, pairs = read_hierarchy(parser.parse_args().folder)
    lineage = wordnet.lineages(pairs)
    print(f"jax {jax.__version__}, torch {torch.__version__}, geoopt {geoopt.__version__}")
    print("| loss | precision | riemannjax | Geoopt | ratio |")
    for dtype in "float32", "float64":
        jax.config.update("jax_enable_x64", dtype == "float64")
        start = np.random.default_rng(0).uniform(-0.1, 0.1, (len(lineage), DIM)).astype(dtype)
        for size in 50, 1024:
            batches = list(paper_batches(pairs, lineage, size))
            race(f"the paper's, {size} pairs", (paper_loss, torch_paper_loss), batches, size, start)
        keys, related = jax.random.split(jax.random.key(0), STEPS), jnp.array(lineage, "int32")
        batches = [wordnet.draw(key, related, wordnet.WORDS) for key in keys]
        size = wordnet.WORDS * wordnet.ANCESTORS
        race(
            f"the example's, {size} pairs", (wordnet.loss, torch_example_loss), batches, size, start
        )


if __name__ == "__main__":
    main()
