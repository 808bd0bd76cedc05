"""Many small arrays held in one."""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Shapes = tuple[tuple[int, ...], ...]


@functools.partial(jax.jit, static_argnums=1)
def split(array: Array, shapes: Shapes) -> list[Array]:
    """Arrays of these shapes, cut one after another from a vector; or the rows of a stack."""

    def cut(array: Array) -> list[Array]:
        # Rows are cut without flattening, which would undo their sharding.
        parts = lax.split(array, [math.prod(shape) if array.ndim == 1 else 1 for shape in shapes])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def never(array: Array) -> list[Array]:
        zeros = {shape: jnp.zeros(shape, array.dtype) for shape in set(shapes)}
        return [zeros[shape] for shape in shapes]

    # XLA's CPU back end compiles like kernels once, but a slice fused into each makes them unlike.
    return lax.cond(opaque_true(), cut, never, array)


def opaque_true() -> Array:
    """True, hidden from XLA's CPU back end, which fuses across a barrier but not a branch."""
    return lax.platform_dependent(
        cpu=lambda: lax.optimization_barrier(jnp.bool_(True)), default=lambda: jnp.bool_(True)
    )


class _Whole:
    def __init__(self, array: Array, shapes: Shapes) -> None:
        self.array, self.shapes = array, shapes
        self.offsets = [0, *itertools.accumulate(map(math.prod, shapes))]

    @functools.cached_property
    def parts(self) -> list[Array]:
        return split(self.array, self.shapes)


class Piece:
    """An item of `split`, which is cut out only if it is needed alone."""

    def __init__(self, whole: _Whole, index: int) -> None:
        self.whole, self.index = whole, index


def pieces(array: Array, shapes: Shapes) -> list[Piece]:
    """`split`, put off."""
    whole = _Whole(array, shapes)
    return [Piece(whole, index) for index in range(len(shapes))]


def alone(value: Any) -> Any:
    """The array that a piece stands for. Anything else passes."""
    return value.whole.parts[value.index] if isinstance(value, Piece) else value


def stacked(values: list[Any], dtype: Any) -> Array:
    """Like arrays or pieces along a new first axis. Pieces of one whole are never cut out."""
    first = values[0]
    if not all(isinstance(value, Piece) and value.whole is first.whole for value in values):
        library = jnp if any(isinstance(value, jax.Array | Piece) for value in values) else np
        return library.stack([library.asarray(alone(value), dtype) for value in values])
    entries, shape = first.whole.array.ravel(), first.whole.shapes[first.index]
    starts, size = (
        np.array([first.whole.offsets[value.index] for value in values]),
        math.prod(shape),
    )
    if np.all(np.diff(starts) == size):
        rows = entries[starts[0] : starts[-1] + size]
    else:
        rows = jax.vmap(lambda start: lax.dynamic_slice(entries, [start], [size]))(starts)
    return rows.reshape(len(values), *shape)
