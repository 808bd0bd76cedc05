"""Optimizers for a table of points, whose steps visit only the rows of a batch."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from riemannjax._base import Real, validate
from riemannjax._base.sharding import left_to_the_compiler
from riemannjax.manifolds.product import Power, is_manifold
from riemannjax.optim.adam import adam
from riemannjax.optim.layout import check_gradients, layout_at_start, layout_of
from riemannjax.optim.wrap import sgd


class SparseState(NamedTuple):
    """Pickles name this class."""

    #: The calls of `apply` so far, which a schedule reads.
    calls: Array
    #: The dense optimizer's state for each row.
    moments: optax.OptState
    #: An integer for each row, in which a step finds the repeats in its index. Between steps, 0.
    scratch: Array


class SparseOptimizer(NamedTuple):
    init: Callable[[Any], SparseState]
    apply: Callable[[Any, SparseState, Any, Any], tuple[Any, SparseState]]


def sparse_adam(
    manifold: Any,
    learning_rate: optax.ScalarOrSchedule,
    *,
    b1: Real = 0.9,
    b2: Real = 0.999,
    eps: Real = 1e-8,
) -> SparseOptimizer:
    """`adam` for the rows of a table, at a cost that does not grow with the table.

    The result has two functions, and is no optax transformation:

    - `init(rows)` gives the state.
    - `apply(rows, state, index, grads)` gives the new rows and state. `index` is an array of
      integers of any shape, and `grads` is the result of `jax.grad` for `rows[index]`.

    The gradients of a repeated index add up. Other rows stay as they are, with their moments. Each
    row counts its own steps for the bias correction, while a schedule counts the calls of `apply`.
    An index that is negative or too large raises `ValueError`, or is ignored if it is traced.

    Args:
        manifold: that of one row. The other arguments are those of `adam`.

    >>> import jax, jax.numpy as jnp, riemannjax as rj
    >>> table, rows = rj.optim.sparse_adam(rj.PoincareBall(2), 0.1), jnp.zeros((4, 2))
    >>> apply = jax.jit(table.apply, donate_argnums=(0, 1))  # so that it works in place
    >>> index = jnp.array([3, 1, 3])
    >>> grads = jax.grad(lambda batch: batch[:, 0].sum())(rows[index])
    >>> rows, state = apply(rows, table.init(rows), index, grads)
    >>> [round(length, 3) for length in rj.hyperbolic.dist(rows, jnp.zeros(2)).tolist()]
    [0.0, 0.1, 0.0, 0.1]
    """
    learning_rate = validate.rate("sparse_adam: learning_rate", learning_rate)
    return _by_rows(manifold, learning_rate, lambda r: adam(manifold, r, b1=b1, b2=b2, eps=eps))


def sparse_sgd(
    manifold: Any,
    learning_rate: optax.ScalarOrSchedule,
    *,
    momentum: Real | None = None,
    nesterov: bool = False,
) -> SparseOptimizer:
    """`sgd` for the rows of a table. It is used as `sparse_adam` is.

    Args:
        manifold: that of one row. The other arguments are those of `sgd`.
    """
    learning_rate = validate.rate("sparse_sgd: learning_rate", learning_rate)
    return _by_rows(
        manifold, learning_rate, lambda r: sgd(manifold, r, momentum=momentum, nesterov=nesterov)
    )


def _by_rows(
    manifold: Any, learning_rate: Any, dense: Callable[[Real], optax.GradientTransformation]
) -> SparseOptimizer:
    """Run `dense(rate)`, an optimizer of one point, on each row of a batch."""
    first_moments = jax.vmap(dense(0.0).init)

    def table_of(rows: Any) -> Any:
        count = _row_count(rows)
        return jax.tree.map(lambda row: Power(row, count), manifold, is_leaf=is_manifold)

    def first_state(rows: Any) -> SparseState:
        return SparseState(jnp.int32(0), first_moments(rows), jnp.zeros(_row_count(rows), "int32"))

    def init(rows: Any) -> SparseState:
        layout_at_start(table_of(rows), rows, "rows")
        # Both dense optimizers start from zeros, but would not shard them.
        shapes = jax.eval_shape(first_state, _shapes_with(rows, (_row_count(rows),)))
        return jax.tree.map(functools.partial(_zeros_beside, jax.tree.leaves(rows)[0]), shapes)

    def step(rows: Any, state: SparseState, index: Array, grads: Any) -> tuple[Any, SparseState]:
        rate = learning_rate(state.calls) if callable(learning_rate) else learning_rate
        index, grads, scratch = _summed(index, grads, state.scratch)
        tables = rows, state.moments
        points, moments = jax.tree.map(lambda table: table.at[index].get(mode="clip"), tables)
        updates, moments = jax.vmap(dense(rate).update)(grads, moments, points)
        rows, moments = jax.tree.map(
            lambda table, new: table.at[index].set(new.astype(table.dtype), mode="drop"),
            tables,
            (optax.apply_updates(points, updates), moments),
        )
        return rows, SparseState(optax.safe_increment(state.calls), moments, scratch)

    @jax.jit
    def checked_step(rows: Any, state: SparseState, index: Array, grads: Any) -> Any:
        layout_of(table_of(rows), rows, "rows")
        if not isinstance(state, SparseState) or state.scratch.shape != (_row_count(rows),):
            raise ValueError(f"state must come from `init` for these {_row_count(rows)} rows.")
        check_gradients(grads, _shapes_with(rows, index.shape), "rows[index]")
        return left_to_the_compiler(step, rows, state, index, grads, like=(rows, state))

    def apply(rows: Any, state: SparseState, index: Any, grads: Any) -> tuple[Any, SparseState]:
        return checked_step(rows, state, _checked(index, _row_count(rows)), grads)

    return SparseOptimizer(init, apply)


def _row_count(rows: Any) -> int:
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(rows)]
    counts = {shape[:1] for shape in shapes}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(f"rows must be arrays with one leading axis, got the shapes {shapes}.")
    return shapes[0][0]


def _shapes_with(rows: Any, leading: tuple[int, ...]) -> Any:
    """The shapes of the arrays, with these axes in place of the first."""
    return jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(leading + a.shape[1:], jnp.result_type(a)), rows
    )


def _checked(index: Any, count: int) -> Array:
    # NumPy looks first, since JAX would wrap a 64-bit index around into the range.
    index = jnp.asarray(index) if validate.is_traced(index) else np.asarray(index)
    if index.dtype.kind not in "iu":
        raise TypeError(f"index must hold integers, got {index.dtype}.")
    if isinstance(index, np.ndarray) and (strays := index[(index < 0) | (index >= count)]).size:
        raise ValueError(f"index must be from 0 to {count - 1}, got {strays[0]}.")
    return jnp.asarray(index, int)


def _summed(index: Array, grads: Any, scratch: Array) -> tuple[Array, Any, Array]:
    """Each row once, with the sum of its gradients. Spare places get an index past the end."""
    count, size = len(scratch), min(index.size, len(scratch))
    grads = jax.tree.map(lambda g: g.reshape(index.size, *g.shape[index.ndim :]), grads)
    places = index = jnp.where((index >= 0) & (index < count), index, count).ravel()
    if size < count:
        # Each entry writes its place into its row, and all repeats read back the same one. Sorting
        # would take longer than the rest of the step.
        scratch = scratch.at[index].set(jnp.arange(size, dtype=scratch.dtype), mode="drop")
        places = scratch.at[index].get(mode="fill", fill_value=size)
    index = jnp.full(size, count, index.dtype).at[places].set(index, mode="drop")
    sums = jax.tree.map(lambda g: jax.ops.segment_sum(g, places, size), grads)
    return index, sums, scratch.at[index].set(0, mode="drop")


def _zeros_beside(table: Any, like: jax.ShapeDtypeStruct) -> Array:
    """Zeros whose rows lie on the devices that hold the table's."""
    sharding = getattr(jax.typeof(table) if validate.is_traced(table) else table, "sharding", None)
    if not isinstance(sharding, NamedSharding) or sharding.mesh.empty:
        return jnp.zeros(like.shape, like.dtype)
    by_rows = sharding.update(spec=PartitionSpec(*sharding.spec[: min(1, like.ndim)]))
    return jnp.zeros(like.shape, like.dtype, device=by_rows)
