"""Fine-tune a pretrained BERT with `rj.optim.lora`, beside plain LoRA with AdamW.

From the definition of a noun in Princeton WordNet, the model learns its category, such as animal,
food or feeling. Each optimizer tries several rates, from the same start and on the same batches.
"""

import argparse
import functools
import re
from pathlib import Path

import bert
import jax
import jax.numpy as jnp
import numpy as np
import optax

import riemannjax as rj

OPTIMIZERS = {"optax.adamw": optax.adamw, "rj.optim.lora": rj.optim.lora}
RANK, LENGTH, BATCH = 8, 16, 16
# The classifier on top has one rate in all runs, so that they differ in the adapters alone.
HEAD_RATE = 0.01


def read_glosses(path):
    """The definitions and the categories, counted from 0, in a data file of WordNet."""
    rows = []
    for number, line in enumerate(path.read_text(encoding="utf-8-sig").splitlines(), 1):
        if not line or line.startswith(" "):  # the licence is indented
            continue
        if not (found := re.match(r'\d{8} (\d\d) [^|]*\|([^"]*)', line)):
            raise ValueError(f"{path}, line {number}: expected 'OFFSET CATEGORY ... | DEFINITION'.")
        rows.append((found[2].strip(" ;"), found[1]))
    return [gloss for gloss, _ in rows], np.unique([row[1] for row in rows], return_inverse=True)[1]


def trainer(config, build):
    """The function that trains at a peak rate, and gives the held-out accuracy."""

    def logits(params, weights, tokens, mask):
        features = bert.encode(config, weights, params["adapters"], tokens, mask)
        return features @ params["head"]["kernel"] + params["head"]["bias"]

    def loss(params, weights, tokens, mask, labels):
        found = logits(params, weights, tokens, mask)
        return optax.softmax_cross_entropy_with_integer_labels(found, labels).mean()

    @jax.jit
    def accuracy(params, rate, weights, batches, held_out):
        steps = len(batches[0])
        shape = optax.warmup_cosine_decay_schedule(0, 1, steps // 10, steps)
        parts = {
            "adapters": build(lambda step: rate * shape(step)),
            "head": optax.adamw(lambda step: HEAD_RATE * shape(step)),
        }
        optimizer = optax.partition(parts, {name: name for name in parts})

        def step(carry, batch):
            params, state = carry
            grads = jax.grad(loss)(params, weights, *batch)
            updates, state = optimizer.update(grads, state, params)
            return (optax.apply_updates(params, updates), state), None

        (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), batches)
        found = jax.lax.map(lambda batch: logits(params, weights, *batch), held_out[:2])
        return jnp.mean(found.argmax(-1) == held_out[2])

    return accuracy


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--model", default="sentence-transformers/all-MiniLM-L6-v2", help="a name or a folder")
    add("--glosses", type=Path, default="/usr/share/wordnet/data.noun", help="a WordNet data file")
    add("--rates", type=float, nargs="+", default=[0.001, 0.003, 0.01, 0.03, 0.1])
    add("--steps", type=int, default=150)
    add("--held-out", type=int, default=125, help="how many batches to test on")
    add("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.steps < 10 or options.held_out < 1:
        parser.error("give at least 10 steps and 1 held-out batch")
    if not options.glosses.is_file():
        parser.error(f"there is no {options.glosses}: install wordnet-base, or give --glosses")
    try:
        glosses, labels = read_glosses(options.glosses)
        if len(glosses) < (needed := BATCH * (options.steps + options.held_out)):
            raise ValueError(
                f"{options.glosses} has {len(glosses)} of the {needed} glosses needed."
            )
        config, weights, tokenizer = bert.load(options.model)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    chosen = np.random.default_rng(options.seed).permutation(len(glosses))[:needed]
    columns = *bert.tokenize(tokenizer, [glosses[i] for i in chosen], LENGTH), labels[chosen]
    columns = [column.reshape(-1, BATCH, *column.shape[1:]) for column in columns]
    held_out, batches = zip(*(np.split(c, [options.held_out]) for c in columns), strict=True)
    classes = labels.max() + 1
    start = {
        "adapters": bert.new_adapters(config, jax.random.key(options.seed), RANK),
        "head": {"kernel": jnp.zeros((config["hidden_size"], classes)), "bias": jnp.zeros(classes)},
    }

    print(f"Accuracy on {held_out[2].size} held-out glosses in {classes} categories, by peak rate.")
    print(f"{'':16}" + "".join(f"{rate:8g}" for rate in options.rates))
    for name, build in OPTIMIZERS.items():
        accuracy = functools.partial(trainer(config, build), start)
        cells = (f"{accuracy(rate, weights, batches, held_out):8.3f}" for rate in options.rates)
        print(f"{name:16}{''.join(cells)}", flush=True)
    print(f"{'the head alone':16}{accuracy(0.0, weights, batches, held_out):8.3f}")


if __name__ == "__main__":
    main()
