"""Running a wide `vmap` of solves on a CPU as a series of narrow ones.

A batch is as slow as its slowest lane in every inner loop, and a wide one overflows the cache.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from riemannjax._base import Traced

# A chunk's points have about this many entries in all, so that launching a kernel costs little
# beside its work. With this many lanes, products with shared data run as fast matrix products.
_ENTRIES, _LEAST_LANES = 4096, 32


def in_chunks(function: Callable[[], Any], entries: int) -> Any:
    """`function()`, where each lane of an enclosing `vmap` has a point of so many entries."""
    # Accelerators want all lanes at once, and over several devices the lanes may be sharded.
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return function()
    traced = Traced.of(function)
    if traced.jaxpr.effects:
        return traced()
    program = traced._replace(constants=[])
    shapes = program.output_structure.unflatten(atom.aval for atom in program.jaxpr.outvars)
    width = max(_LEAST_LANES, _ENTRIES // max(entries, 1))

    def by_lane(size: Any, batched: list[bool], *inputs: Any) -> Any:
        solve = jax.vmap(program, [0 if flag else None for flag in batched])
        count = size // width if isinstance(size, int) else 1  # an exported size is symbolic
        if count <= 1:
            found = solve(*inputs)
        else:
            found = _chunk_by_chunk(solve, batched, inputs, shapes, count)
        return found, jax.tree.map(lambda _: True, found)

    chunked = jax.custom_batching.custom_vmap(lambda *inputs: program(*inputs))
    chunked.def_vmap(by_lane)
    return chunked(*traced.constants)


def _chunk_by_chunk(
    solve: Callable[..., Any], batched: list[bool], inputs: Any, one_lane: Any, count: int
) -> Any:
    size = len(inputs[batched.index(True)])
    lanes = math.ceil(size / count)

    def chunk_at(start: Any) -> Any:
        pairs = zip(inputs, batched, strict=True)
        return solve(*(lax.dynamic_slice_in_dim(a, start, lanes) if f else a for a, f in pairs))

    def fill(index: Any, whole: Any) -> Any:
        # Slices are clamped, so the last chunk overlaps the one before it.
        start = index * lanes
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, whole, chunk_at(start))

    blank = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), one_lane)
    return lax.fori_loop(0, math.ceil(size / lanes), fill, blank)
