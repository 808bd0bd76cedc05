"""The first call of the default solver on a `Product` of many small leaves of two kinds."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from measure import compile_for

import riemannjax as rj


def distances(x, targets):
    """A term for each leaf."""
    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(targets), strict=True)
    return sum(jnp.sum((leaf - target) ** 2) for leaf, target in pairs)


def network(x, targets):
    """A chain of layers, each with a frame and a shift."""
    leaves, signal = jax.tree.leaves(x), targets[0]
    for frame, shift in zip(leaves[::2], leaves[1::2], strict=False):
        signal = signal + jnp.tanh(signal @ frame.T + shift) @ frame / len(leaves)
    return jnp.sum((signal - targets[2]) ** 2)


def first_call(cost, leaves, tol):
    """Seconds in Python and in XLA."""
    manifold = rj.Product([(rj.Stiefel(4, 2), rj.Euclidean(4))[i % 2] for i in range(leaves)])
    x0, targets = (jax.device_get(manifold.random_point(jax.random.key(seed))) for seed in (0, 1))

    def solve(x0, targets):
        return rj.minimize(cost, manifold, x0, args=(targets,), tol=tol)

    compiled = compile_for(solve, x0, targets)
    assert np.isfinite(compiled.call().value)
    return compiled.tracing, compiled.xla


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--leaves", type=int, nargs="+", default=[5, 200])
    parser.add_argument("--costs", nargs="+", default=["distances", "network"])
    options = parser.parse_args()
    first_call(distances, 3, 1e-3)  # JAX's own start is no part of any row
    for name in options.costs:
        for tol in (None, 1e-3):
            for leaves in options.leaves:
                tracing, xla = first_call(globals()[name], leaves, tol)
                print(f"{name:10} tol={tol!s:6} {leaves:4} leaves  {tracing:5.1f} + {xla:5.1f} s")


if __name__ == "__main__":
    main()
