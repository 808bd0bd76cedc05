"""Sparse steps on tables of growing size, and the time to compile a mean of matrices in a layer."""

import functools
import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
from measure import compile_for

import riemannjax as rj

BATCH, DIM, CALLS = 256, 10, 1000


def loss(batch):
    return rj.hyperbolic.dist(batch[::2], batch[1::2]).sum()


def stepper(table, count, with_loss):
    """A function that takes `CALLS` steps in place, and gives the seconds of one."""
    rows = rj.hyperbolic.exp0(0.3 * jax.random.normal(jax.random.key(0), (count, DIM)))
    carry, generator = [rows, table.init(rows)], np.random.default_rng(0)
    noise = jax.random.normal(jax.random.key(1), (BATCH, DIM))

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(rows, state, index):
        return table.apply(rows, state, index, jax.grad(loss)(rows[index]) if with_loss else noise)

    def run():
        # New rows at each step, so that those of a large table are not in the processor's cache.
        batches = list(map(jnp.asarray, generator.integers(count, size=(CALLS, BATCH))))
        began = time.perf_counter()
        for index in batches:
            carry[:] = step(*carry, index)
        jax.block_until_ready(carry)
        return (time.perf_counter() - began) / CALLS

    return run


def least_of_turns(runs, rounds):
    return np.min([[run() for run in runs] for _ in range(rounds)], axis=0)


def unrolled_mean(points):
    """Five steps of the usual fixed-point iteration, as a user would write them."""

    def apply(function, a):
        values, basis = jnp.linalg.eigh(a)
        return (basis * function(values)[..., None, :]) @ basis.mT

    x = points.mean(0)
    for _ in range(5):
        values, basis = jnp.linalg.eigh(x)
        root, inverse = (basis * values**0.5) @ basis.T, (basis * values**-0.5) @ basis.T
        x = root @ apply(jnp.exp, apply(jnp.log, inverse @ points @ inverse).mean(0)) @ root
    return x


def compare_means(batch, count, n):
    factors = jax.random.normal(jax.random.key(0), (batch, count, n, 2 * n))
    points = factors @ factors.mT

    def timer(mean):
        def run():
            compiled = compile_for(jax.grad(lambda p: jnp.sum(jax.vmap(mean)(p) ** 2)), points)
            return compiled.tracing + compiled.xla

        return run

    ours, plain = least_of_turns([timer(rj.spd.mean), timer(unrolled_mean)], 5)
    print(
        f"compiling the gradient of {batch} means of {count} matrices of {n}×{n}: spd.mean "
        f"{ours:.2f} s, unrolled {plain:.2f} s, ratio {ours / plain:.2f}"
    )


def main():
    print(f"{jax.devices()[0].device_kind}, jax {jax.__version__}, float32")
    builds = rj.optim.sparse_adam, rj.optim.sparse_sgd
    for build, with_loss in itertools.product(builds, (True, False)):
        table, counts = build(rj.PoincareBall(DIM), 0.01), (1000, 100_000, 1_000_000)
        times = least_of_turns([stepper(table, count, with_loss) for count in counts], 7)
        cells = [f"{1e6 * t:.0f} µs on {n:,} rows" for t, n in zip(times, counts, strict=True)]
        label = f"{build.__name__}, {'with the gradient of a loss' if with_loss else 'apply alone'}"
        print(f"{label}: {', '.join(cells)}; ratio {times[-1] / times[0]:.2f}")
    for n in 4, 8, 32:
        compare_means(8, 16, n)


if __name__ == "__main__":
    main()
