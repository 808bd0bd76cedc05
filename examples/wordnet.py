"""Embed a hierarchy in the Poincaré ball, so that each word lies nearest to its ancestors.

Usage: python examples/wordnet.py [PATH], for a file with lines `word ancestor`, or for WordNet's
folder, such as /usr/share/wordnet of Debian's `wordnet-base`. Without one, a tree is grown.
"""

import argparse
import functools
import importlib.util
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.spatial
from hierarchy import FormatError, closure, read_hierarchy
from tqdm import tqdm

import riemannjax as rj

# A step draws words, ancestors for each of them, and rivals for all of them together.
WORDS, ANCESTORS, RIVALS = 512, 4, 256
RATE = 0.5
STEPS_IN_A_CALL = 100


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


def draw(key, lineage, batch):
    """The indices of words, ancestors and rivals, and which rivals are unrelated to each word."""
    word_key, ancestor_key, rival_key = jax.random.split(key, 3)
    count, width = len(lineage), min(RIVALS, len(lineage))
    words = jax.random.randint(word_key, (batch,), 0, count)
    related = lineage[words]
    depths = jnp.sum(related != words[:, None], axis=1, keepdims=True)
    places = jax.random.randint(ancestor_key, (batch, ANCESTORS), 0, depths)
    ancestors = jnp.take_along_axis(related, places, axis=1)
    # The rivals are a run of indices, so a subtraction finds an ancestor's place among them.
    first = jax.random.randint(rival_key, (), 0, count)
    unrelated = jnp.ones((batch, width), bool).at[
        jnp.arange(batch)[:, None], (related - first) % count
    ]
    index = jnp.concatenate([words, ancestors.ravel(), (first + jnp.arange(width)) % count])
    return index, unrelated.set(False, mode="drop")


def loss(rows, unrelated):
    """The cross-entropy of picking an ancestor among the rivals, with odds exp(−distance)."""
    batch, dim = len(unrelated), rows.shape[1]
    words, ancestors, rivals = jnp.split(rows, [batch, batch * (1 + ANCESTORS)])
    distances = rj.hyperbolic.dist(words[:, None], ancestors.reshape(batch, ANCESTORS, dim))
    # On the hyperboloid, one matrix product gives the cosh of all distances to the rivals.
    left, right = rj.hyperbolic.to_hyperboloid(words), rj.hyperbolic.to_hyperboloid(rivals)
    cosh = jnp.maximum(left.at[:, 1:].multiply(-1) @ right.T, 1 + 1e-6)
    odds = jnp.sum(1 / (cosh + jnp.sqrt(cosh**2 - 1)), axis=1, where=unrelated, keepdims=True)
    return jnp.log1p(odds * jnp.exp(distances)).sum()


def trainer(dim, batch, steps):
    """The optimizer, and a function that takes a step for each of some keys, in place."""
    # Slow first steps let the directions sort themselves out while all words are near the origin.
    schedule = optax.warmup_cosine_decay_schedule(RATE / 100, RATE, steps // 3, steps)
    # No momentum: the other words have moved on by the time that a word is drawn again.
    table = rj.optim.sparse_adam(rj.PoincareBall(dim), schedule, b1=0.0)

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def advance(rows, state, lineage, keys):
        def step(carry, key):
            rows, state = carry
            index, unrelated = draw(key, lineage, batch)
            value, grads = jax.value_and_grad(loss)(rows[index], unrelated)
            return table.apply(rows, state, index, grads), value / (batch * ANCESTORS)

        return jax.lax.scan(step, (rows, state), keys)

    return table, advance


def train(lineage, dim, epochs, key):
    """One point of the ball for each word. An epoch draws as many pairs as the hierarchy has."""
    words = len(lineage)
    pairs = np.sum(lineage != np.arange(words)[:, None])
    batch = min(WORDS, words)
    calls = -(-epochs * int(pairs) // (batch * ANCESTORS * STEPS_IN_A_CALL))
    table, advance = trainer(dim, batch, calls * STEPS_IN_A_CALL)

    start_key, step_key = jax.random.split(key)
    rows = rj.hyperbolic.exp0(1e-3 * jax.random.normal(start_key, (words, dim)))
    state, lineage = table.init(rows), jnp.asarray(lineage, "int32")
    for call in (bar := tqdm(range(calls), "training", disable=None)):
        keys = jax.random.split(jax.random.fold_in(step_key, call), STEPS_IN_A_CALL)
        (rows, state), values = advance(rows, state, lineage, keys)
        bar.set_postfix(loss=f"{values.mean():.3f}", refresh=False)
    return np.asarray(rows)


def reconstruction(rows, lineage):
    """The mean average precision and the mean rank with which distance retrieves ancestors.

    Each word that has ancestors ranks all other words. A tie counts against the ancestor. An
    ancestor's rank is 1 plus the number of non-ancestors ahead of it.
    """
    rooms = 1 - np.sum(rows**2, axis=1)
    precisions, ranks = [], []
    for word, related in enumerate(tqdm(lineage, "ranking", disable=None)):
        if related[0] == word:  # a root
            continue
        # From one word, the distance grows with this, which is far cheaper.
        gaps = scipy.spatial.distance.cdist(rows[word, None], rows, "sqeuclidean")[0] / rooms
        hits = np.sort(gaps[related[related != word]])
        gaps[related] = np.inf
        ahead = np.searchsorted(np.sort(gaps[gaps <= hits[-1]]), hits, side="right")
        found = np.arange(1, len(hits) + 1)
        precisions.append(np.mean(found / (found + ahead)))
        ranks.extend(1 + ahead)
    return np.mean(precisions), np.mean(ranks)


def plot(path, rows, pairs, names):
    """The ball seen along its two principal axes, with a colour for each of the large branches."""
    from matplotlib.figure import Figure
    from matplotlib.patches import Circle

    axes = np.linalg.eigh(rows.T @ rows)[1][:, ::-1][:, :2]
    flat = np.pad(rows @ axes, ((0, 0), (0, 2 - axes.shape[1])))
    figure = Figure(figsize=(9, 7), layout="constrained")
    ax = figure.subplots(
        subplot_kw={"aspect": "equal", "xticks": [], "yticks": [], "frame_on": False}
    )
    ax.add_patch(Circle((0, 0), 1, fill=False))
    dots = {"s": min(20, 1e5 / len(rows)), "linewidths": 0}
    ax.scatter(*flat.T, color="lightgrey", **dots)
    sizes, shown = np.bincount(pairs[:, 1]), np.zeros(len(rows), bool)
    for branch in np.argsort(-sizes):
        below = pairs[pairs[:, 1] == branch, 0]
        if 0 < len(below) < len(rows) / 5 and shown[below].mean() < 0.5:
            shown[below] = True
            ax.scatter(*flat[below].T, label=names[branch].partition(".")[0], **dots)
            if len(ax.collections) > 10:
                break
    if shown.any():
        figure.legend(loc="outside right center", markerscale=(40 / dots["s"]) ** 0.5)
    figure.savefig(path, dpi=120)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?", help="a file of pairs, or WordNet's folder")
    parser.add_argument("--dim", type=int, default=5, help="of the space (default: %(default)s)")
    parser.add_argument("--epochs", type=int, default=500, help="(default: %(default)s)")
    parser.add_argument("--seed", type=int, default=0, help="(default: %(default)s)")
    parser.add_argument("--plot", default="wordnet.png", help="image file (default: %(default)s)")
    options = parser.parse_args(arguments)
    if min(options.dim, options.epochs) < 1 or options.seed < 0:
        parser.error("--dim and --epochs must be at least 1, and --seed at least 0")
    # The leaves go farther from the origin than float32 reaches.
    jax.config.update("jax_enable_x64", True)

    try:
        if options.path is None:
            names, pairs = list(map(str, range(200))), random_tree(200, options.seed)
        else:
            names, pairs = read_hierarchy(options.path)
    except (OSError, FormatError) as error:
        sys.exit(f"error: {error}")
    lineage = lineages(pairs)
    print(f"hierarchy               {len(lineage)} words, {len(pairs)} pairs", flush=True)

    began = time.perf_counter()
    rows = train(lineage, options.dim, options.epochs, jax.random.key(options.seed))
    took = time.perf_counter() - began
    print(f"training                {took:.0f} s in {options.dim} dimensions", flush=True)
    precision, rank = reconstruction(rows, lineage)
    print(f"mean average precision  {precision:.3f}")
    print(f"mean rank               {rank:.2f}")
    print(f"greatest radius         {rj.hyperbolic.dist(rows, np.zeros(options.dim)).max():.1f}")
    if importlib.util.find_spec("matplotlib") is None:
        print("plot                    none; install matplotlib to get one")
        return
    plot(options.plot, rows, pairs, names)
    print(f"plot                    {options.plot}")


if __name__ == "__main__":
    main()
