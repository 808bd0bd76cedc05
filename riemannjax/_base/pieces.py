"""Many small arrays held in one."""

import functools
import math

import jax
import jax.numpy as jnp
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
        if array.ndim > 1:  # both branches must give a row the same sharding
            return [jnp.zeros_like(array[0])] * len(shapes)
        zeros = {shape: jnp.zeros(shape, array.dtype) for shape in set(shapes)}
        return [zeros[shape] for shape in shapes]

    # XLA's CPU back end compiles like kernels once, but a slice fused into each makes them unlike.
    return lax.cond(opaque_true(), cut, never, array)


def opaque_true() -> Array:
    """True, hidden from XLA's CPU back end, which fuses across a barrier but not a branch."""
    return lax.platform_dependent(
        cpu=lambda: lax.optimization_barrier(jnp.bool_(True)), default=lambda: jnp.bool_(True)
    )
