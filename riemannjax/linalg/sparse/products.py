"""Sparse products in the forms that JAX's CPU kernel runs fast."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.sparse import BCSR


def compressed_rows(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> BCSR:
    """A CSR matrix from entries in any order. Those with too large an index are dropped."""
    height, width = shape
    rows, columns = rows.astype("int32"), columns.astype("int32")
    real = (rows < height) & (columns < width)
    rows, order = lax.sort_key_val(jnp.where(real, rows, height), lax.iota("int32", len(rows)))
    starts = jnp.searchsorted(rows, lax.iota("int32", height + 1)).astype("int32")
    values, columns = (jnp.where(real, array, 0)[order] for array in (values, columns))
    return BCSR((values, columns, starts), shape=shape)


def padded_product(matrix: BCSR, tall: Array) -> Array:
    """`matrix @ tall`. The kernel is up to 3 times as fast on rows of a multiple of 32 bytes."""
    count = tall.shape[1]
    # With many columns, the copy for the padding costs more than it saves.
    if jax.default_backend() != "cpu" or count >= min(32, 2 * matrix.nse / max(matrix.shape)):
        return matrix @ tall
    extra = -count % max(32 // tall.dtype.itemsize, 1)
    return (matrix @ jnp.pad(tall, ((0, 0), (0, extra))))[:, :count]


def product_over_lanes(matrix: BCSR, tall: Array) -> Array:
    """`padded_product`, in which the lanes of a `vmap` that share the matrix are more columns.

    JAX would copy the matrix for each lane, and lose its fast kernel. This has no reverse mode.
    """
    structure: Any
    arrays, structure = jax.tree.flatten(matrix)

    @jax.custom_batching.custom_vmap
    def product(arrays: list[Array], tall: Array) -> Array:
        return padded_product(structure.unflatten(arrays), tall)

    @product.def_vmap
    def by_lane(size: int, batched: Any, arrays: list[Array], tall: Array) -> tuple[Array, bool]:
        if any(batched[0]):
            axes = jax.tree.map(lambda flag: 0 if flag else None, batched)
            return jax.vmap(lambda a, b: structure.unflatten(a) @ b, axes)(arrays, tall), True
        _, height, count = tall.shape
        wide = product(arrays, jnp.swapaxes(tall, 0, 1).reshape(height, size * count))
        return jnp.swapaxes(wide.reshape(len(wide), size, count), 0, 1), True

    return product(arrays, tall)
