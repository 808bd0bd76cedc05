"""Embed a hierarchy in hyperbolic space, so that each word lies nearest to its ancestors.

Usage: python examples/wordnet.py [FILE], for lines `word ancestor`; without one, a tree is grown.
"""

import argparse
import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from hierarchy import FormatError, closure, read_hierarchy

import riemannjax as rj

BATCH = 256
NEGATIVES = 50
RATE = 0.1


def random_tree(nodes, seed):
    """The pairs (node, ancestor) of a tree in which each node hangs from a random earlier one."""
    generator = np.random.default_rng(seed)
    ancestors = closure({node: [int(generator.integers(node))] for node in range(1, nodes)})
    return np.array([(node, above) for node in range(nodes) for above in sorted(ancestors[node])])


def lineages(pairs):
    """Row i holds the ancestors of word i, padded with i itself."""
    counts = np.bincount(pairs[:, 0], minlength=pairs.max() + 1)
    rows = np.repeat(np.arange(len(counts))[:, None], counts.max() + 1, axis=1)
    rows[np.arange(rows.shape[1]) < counts[:, None]] = pairs[np.argsort(pairs[:, 0]), 1]
    return rows


@jax.jit
def distances_from(space, x, points):
    return jax.vmap(space.dist, (None, 0))(x, points)


def loss(table, space, word, ancestor, others, lineage):
    """The cross-entropy of picking the ancestor among unrelated words, with odds exp(−distance)."""
    distances = distances_from(space, table[word], table[jnp.append(ancestor, others)])
    competing = jnp.append(True, ~jnp.isin(others, lineage))
    return -jax.nn.log_softmax(-distances, where=competing)[0]


@functools.partial(jax.jit, static_argnames="steps")
def train(space, pairs, lineage, key, *, steps):
    """One point of `space` for each word."""
    nodes = len(lineage)
    manifold = rj.Power(space, nodes)
    # Slow first steps let the directions sort themselves out while all words are near the origin.
    schedule = optax.warmup_cosine_decay_schedule(RATE / 100, RATE, steps // 3, steps)
    optimizer = rj.optim.adam(manifold, schedule)

    def batch_loss(table, key):
        pair_key, negative_key = jax.random.split(key)
        words, ancestors = jax.random.choice(pair_key, pairs, (BATCH,)).T
        others = jax.random.randint(negative_key, (BATCH, NEGATIVES), 0, nodes)
        each = jax.vmap(functools.partial(loss, table, space))
        return each(words, ancestors, others, lineage[words]).mean()

    def step(carry, key):
        table, state = carry
        updates, state = optimizer.update(jax.grad(batch_loss)(table, key), state, table)
        return (optax.apply_updates(table, updates), state), None

    start_key, batch_key = jax.random.split(key)
    table = manifold.nearest(1e-3 * manifold.random_point(start_key))
    keys = jax.random.split(batch_key, steps)
    (table, _), _ = jax.lax.scan(step, (table, optimizer.init(table)), keys)
    return table


def reconstruction(space, table, lineage):
    """The mean average precision and the mean rank with which distance retrieves ancestors.

    Each word that has ancestors ranks all other words. A tie counts against the ancestor. An
    ancestor's rank is 1 plus the number of non-ancestors ahead of it.
    """
    precisions, ranks = [], []
    for word, related in enumerate(lineage):
        if related[0] == word:  # a root
            continue
        distances = np.asarray(distances_from(space, table[word], table))
        hits = np.sort(distances[related[related != word]])
        misses = np.sort(np.delete(distances, related))
        ahead = np.searchsorted(misses, hits, side="right")
        found = np.arange(1, len(hits) + 1)
        precisions.append(np.mean(found / (found + ahead)))
        ranks.extend(1 + ahead)
    return np.mean(precisions), np.mean(ranks)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="one line `word ancestor` for each pair")
    parser.add_argument("--dim", type=int, default=5, help="of the space (default: %(default)s)")
    parser.add_argument("--epochs", type=int, default=500, help="(default: %(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="(default: %(default)s)")
    options = parser.parse_args(arguments)
    if min(options.dim, options.epochs) < 1 or options.seed < 0:
        parser.error("--dim and --epochs must be at least 1, and --seed at least 0")
    # The leaves end far from the origin, where float32 cannot tell neighbours apart.
    jax.config.update("jax_enable_x64", True)

    try:
        if options.file is None:
            pairs = random_tree(200, options.seed)
        else:
            _, pairs = read_hierarchy(options.file)
    except (OSError, FormatError) as error:
        sys.exit(f"error: {error}")
    lineage = lineages(pairs)
    steps = options.epochs * -(-len(pairs) // BATCH)
    print(f"hierarchy               {len(lineage)} words, {len(pairs)} pairs")
    print(f"training                {steps} steps in {options.dim} dimensions", flush=True)

    space = rj.Hyperbolic(options.dim)
    table = train(space, pairs, lineage, jax.random.key(options.seed), steps=steps)
    if not np.isfinite(table).all():
        sys.exit("error: the embedding left the range of float64; train for fewer epochs")
    precision, rank = reconstruction(space, table, lineage)
    print(f"mean average precision  {precision:.3f}")
    print(f"mean rank               {rank:.2f}")
    print(f"greatest radius         {np.arccosh(table[:, 0].max()):.1f}")


if __name__ == "__main__":
    main()
