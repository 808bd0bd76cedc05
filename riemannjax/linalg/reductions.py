"""Sums and maxima in one pass over memory.

On a CPU, XLA rewrites a reduction of more than 32 entries as a tree. That stores the summands, and
takes three kernels to compile and to run. A reduction of several operands is left whole, and fuses
with what computes its operands.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_TREE_WINDOW = 32


def _together(
    combine: Callable[..., Array], operands: tuple[Array, ...], axes: tuple[int, ...]
) -> Any:
    zeros = tuple(np.zeros((), operand.dtype) for operand in operands)
    return lax.reduce(operands, zeros, lambda a, b: tuple(map(combine, a, b)), axes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _fused_sum(terms: Array, axes: tuple[int, ...]) -> Array:
    return _together(lax.add, (terms, -terms), axes)[0]  # XLA would merge two equal operands


_fused_sum.defjvp(
    lambda axes, primals, tangents: (jnp.sum(primals[0], axes), jnp.sum(tangents[0], axes))
)


@functools.partial(jax.jit, static_argnames=("axes", "longest"), inline=True)
def quick_sum(terms: Array, axes: tuple[int, ...], *, longest: int) -> Array:
    """`jnp.sum`. Beyond `longest` terms it keeps the tree, whose round-off grows more slowly."""
    count = math.prod(terms.shape[axis] for axis in axes)
    return _fused_sum(terms, axes) if _TREE_WINDOW < count <= longest else jnp.sum(terms, axes)


@functools.partial(jax.jit, inline=True)
def greatest_moduli(first: Array, second: Array) -> tuple[Array, Array]:
    """max |entry| of two arrays of one shape. It has no derivative."""
    moduli = jnp.abs(lax.stop_gradient(first)), jnp.abs(lax.stop_gradient(second))
    return _together(lax.max, moduli, tuple(range(first.ndim)))
