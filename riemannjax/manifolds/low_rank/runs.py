"""Loops over lists of arrays, in which a run of like shapes compiles once."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def _runs(*lists: Sequence[Array]) -> Iterator[list[tuple[Array, ...]]]:
    items = zip(*lists, strict=True)
    return (list(run) for _, run in itertools.groupby(items, lambda item: [a.shape for a in item]))


def _stack(run: list[tuple[Array, ...]]) -> list[Array]:
    return [jnp.stack(column) for column in zip(*run, strict=True)]


def _unstack(tree: Any) -> list[Any]:
    leaves, structure = jax.tree.flatten(tree)
    rows = zip(*map(jnp.unstack, leaves), strict=True)
    return [jax.tree.unflatten(structure, row) for row in rows]


def stacked(arrays: Sequence[Array]) -> tuple[Array, ...]:
    """One array for each run."""
    return tuple(_stack(run)[0] for run in _runs(arrays))


def unstacked(stacks: Sequence[Array]) -> list[Array]:
    """The inverse of `stacked`."""
    return [array for stack in stacks for array in jnp.unstack(stack)]


def each(function: Callable[..., Any], *lists: Sequence[Array]) -> list[Any]:
    """`list(map(function, *lists))`."""
    results = []
    for run in _runs(*lists):
        results += _unstack(jax.vmap(function)(*_stack(run))) if run[1:] else [function(*run[0])]
    return results


def sweep(
    step: Callable[..., tuple[Array, Any]], carry: Array, *lists: Sequence[Array]
) -> tuple[Array, list[Any]]:
    """Run `carry, result = step(carry, *items)` along the lists. A run keeps the carry's shape."""
    results = []
    for run in _runs(*lists):
        if run[1:]:
            carry, found = lax.scan(lambda carry, items: step(carry, *items), carry, _stack(run))
            results += _unstack(found)
        else:
            carry, found = step(carry, *run[0])
            results.append(found)
    return carry, results
