"""Many copies of one small residual, each over a few of the variables."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemannjax._base import Frozen, Point, validate
from riemannjax.linalg import vectors
from riemannjax.losses import Loss
from riemannjax.manifolds import Manifold, variables


class Indexed(Frozen):
    """Copies of one small residual, each over the few variables that its indices pick.

    Pass one, or a list of them, to `least_squares`, which then works with the sparse Jacobian.
    Called on a point, it gives a matrix with each copy's residual as a row.

    Args:
        function: `function(picked, *data, *args)` is one copy's residual, as any pytree of arrays.
            In copy k, `picked` is the tree `indices` with x[indices[k]] in place of each array.
        indices: integers with the copies on the first axis. They pick from a `Power`, or along the
            first axis of a `Euclidean`. For a `Product`, a tree of them like its own, which may
            leave out factors. `...` picks a whole factor, which all copies then share. A list of
            lists is one array; a tuple of lists is a tree.
        data: a tuple of pytrees of arrays with the copies on the first axis.
        loss: acts on the norm of each copy's residual, in place of the solve's loss.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> rise = lambda heights, measured: heights[1] - heights[0] - measured
    >>> survey = rj.Indexed(rise, [[0, 1], [1, 2], [0, 2]], data=(jnp.array([1.0, 1.0, 5.0]),))
    >>> solution = rj.least_squares(survey, rj.Euclidean(3), jnp.zeros(3), fixed=[0])
    >>> [round(height, 4) for height in solution.x.tolist()]
    [0.0, 2.0, 4.0]
    """

    function: Any
    indices: Any
    data: tuple[Any, ...]
    loss: Loss | None

    def __init__(
        self,
        function: Callable[..., Any],
        indices: Any,
        data: tuple[Any, ...] = (),
        *,
        loss: Loss | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"Indexed takes a function first, got {function!r}.")
        if not isinstance(data, tuple):
            raise TypeError(f"data must be a tuple, as in data=(a,), got {type(data).__name__}.")
        indices = variables.as_indices("indices", indices)
        data = tuple(jnp.asarray(part) if _is_list_of_numbers(part) else part for part in data)
        lengths = {
            name + jax.tree_util.keystr(path): np.shape(leaf)[:1]
            for name, tree in (("indices", indices), ("data", data))
            for path, leaf in jax.tree.leaves_with_path(tree)
            if leaf is not ...
        }
        if (
            not jax.tree.leaves(indices)
            or len(set(lengths.values())) != 1
            or () in lengths.values()
        ):
            raise ValueError(
                "Each array in indices and data needs one first axis, for the copies. Their first "
                f"axes are {lengths}. Pass data that all copies share through args."
            )
        self._set(function=function, indices=indices, data=data, loss=checked_loss(loss))

    def __call__(self, x: Point, *args: Any) -> Array:
        return over_copies(self, x, args, has_aux=False)[0]


def _is_list_of_numbers(node: Any) -> bool:
    numbers = int | float | complex | np.number
    return isinstance(node, list) and all(isinstance(a, numbers) for a in jax.tree.leaves(node))


def checked_loss(loss: Any) -> Loss | None:
    if loss is not None and not isinstance(loss, Loss):
        raise TypeError(f"loss must be an instance such as rj.losses.Huber(1.0), got {loss!r}.")
    return loss


def split_aux(result: Any, has_aux: bool) -> tuple[Any, Any]:
    """What a residual function returned, as the residual and the aux data."""
    if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError(
            f"With has_aux=True the function must return a pair (residual, aux), got {result!r}."
        )
    return tuple(result) if has_aux else (result, None)


def as_residual(leaf: Any, dtype: Any) -> Array:
    """One array of a residual, in the precision of the solve."""
    if not (isinstance(leaf, int | float | complex) or hasattr(leaf, "dtype")):
        raise TypeError(f"A residual must be a pytree of arrays, but it holds {leaf!r}.")
    return jnp.asarray(leaf, vectors.complex_dtype(dtype) if jnp.iscomplexobj(leaf) else dtype)


def one_copy(term: Indexed, picked: Any, data: Any, args: Any, has_aux: bool) -> tuple[Array, Any]:
    """A copy's residual as one real vector, and its aux data."""
    residual, aux = split_aux(term.function(picked, *data, *args), has_aux)
    dtype = vectors.real_dtype(picked)
    leaves = [as_residual(leaf, dtype) for leaf in jax.tree.leaves(residual)]
    if not leaves:
        raise TypeError(f"A residual must hold at least one array, got {residual!r}.")
    return vectors.real_coordinates(leaves)[0], aux


def _take(part: Any, indices: Array) -> Any:
    """The variables at these indices in one factor of x. An index out of range gives NaN."""

    def rows(a: Array) -> Array:
        return jnp.asarray(a).at[indices].get(mode="fill", wrap_negative_indices=False)

    return jax.tree.map(rows, part)


def pick(tree: Any, x: Point) -> Any:
    """A tree of indices, with the variables of x that they pick in their place."""

    def part(path: variables.Path, indices: Any) -> Any:
        whole = variables.part_of(x, path)
        return whole if indices is ... else _take(whole, indices)

    return jax.tree.map_with_path(part, tree)


def over_copies(term: Indexed, x: Point, args: Any, has_aux: bool) -> tuple[Array, Any]:
    """The residuals as rows, and the aux data stacked."""
    axes = jax.tree.map(lambda indices: None if indices is ... else 0, term.indices)
    copy = jax.vmap(lambda own, data: one_copy(term, own, data, args, has_aux), (axes, 0))
    return copy(pick(term.indices, x), term.data)


def check_indices(terms: list[Indexed], manifold: Manifold, fixed: dict[int, np.ndarray]) -> None:
    """Raise if a concrete index is out of range, or if a free variable is in no residual."""
    groups = variables.groups_of(manifold)
    touched = [fixed.get(number, np.array(False)) for number in range(len(groups))]
    for place, term in enumerate(terms):
        owner = "indices" if len(terms) == 1 else f"residual[{place}].indices"
        for path, indices in jax.tree.leaves_with_path(term.indices):
            number = variables.group_number(manifold, path, owner)
            known = ... if validate.is_traced(indices) else indices
            touched[number] = touched[number] | variables.marked(owner, *groups[number], known)
    for (path, _), mask in zip(groups, touched, strict=True):
        if not mask.all():
            idle = np.flatnonzero(~mask)
            which = f"variable {idle[0]} of " if mask.ndim else ""
            others = f", nor {len(idle) - 1} more" if len(idle) > 1 else ""
            raise ValueError(
                f"No residual touches {which}{variables.name_of(path)}{others}, so nothing "
                "determines it. Add a residual, drop the variable, or name it in fixed."
            )
