"""Low-rank tensor completion."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemannjax._base import Point, validate
from riemannjax.linalg import vectors
from riemannjax.manifolds.low_rank.tensor_train import TensorTrain
from riemannjax.manifolds.low_rank.tucker import Tucker
from riemannjax.problems import data
from riemannjax.problems.problem import Problem
from riemannjax.problems.tensor_start import train_start, tucker_start


def _core_place(manifold: Tucker | TensorTrain) -> int:
    """Where a point has the one array whose norm is the tensor's."""
    return 0 if isinstance(manifold, Tucker) else len(manifold.shape) - 1


def _cost(
    x: Point, manifold: Tucker | TensorTrain, indices: Array, values: Array, ridge: Array
) -> Array:
    errors, core = manifold.entries(x, indices) - values, x[_core_place(manifold)]
    return (vectors.dot(errors, errors) + vectors.dot(ridge * core, core)) / (2 * len(values))


def tensor_completion(
    manifold: Tucker | TensorTrain, indices: Any, values: Any, *, regularization: float = 0.0
) -> Problem:
    """A tensor X of low rank, from k of its entries.

    The cost is (‖X − A‖² on the samples + regularization·‖X‖²) / 2k. Time and memory grow with k,
    and not with the size of the tensor. The start comes from SVDs that are estimated from the
    samples. With too few of them a solve fits the samples alone, so test it on some held back.

    Args:
        manifold: a `Tucker` or a `TensorTrain`, which sets the shape and the ranks.
        indices: k×d integers. For a boolean mask of the known entries, `np.argwhere(mask)`.
        values: the k entries there.
        regularization: must be positive if some slice has no sample, or k is below `manifold.dim`.

    >>> import numpy as np, riemannjax as rj
    >>> table = np.einsum("i,j,k", *[np.arange(1.0, 5)] * 3)
    >>> known, manifold = table != 64, rj.Tucker(table.shape, (1, 1, 1))
    >>> problem = rj.problems.tensor_completion(manifold, np.argwhere(known), table[known])
    >>> x = problem.solve(problem.start, tol=1e-5).x
    >>> round(float(manifold.entries(x, [3, 3, 3])), 2)
    64.0
    """
    if not isinstance(manifold, Tucker | TensorTrain):
        raise TypeError(f"manifold must be a Tucker or a TensorTrain, got {manifold!r}.")
    regularization = validate.required_real("regularization", regularization, least=0)
    values = data.real_array("values", values, (None,))
    indices = _checked(manifold, np.asarray(indices), len(values))
    if regularization == 0:
        _require_enough(manifold, indices)
    # The start is worked out for values of size 1, since it takes their fourth powers.
    given = np.asarray(values, float)
    size = np.abs(given).max() or 1.0
    if isinstance(manifold, Tucker):
        unit: Point = tucker_start(manifold, indices, given / size)
    else:
        unit = train_start(manifold, indices, given / size)
    indices = jnp.asarray(indices)
    start = _fitted(manifold, vectors.cast_floats(unit, values.dtype), indices, values)
    ridge = jnp.asarray(regularization, values.dtype)
    return Problem(_cost, manifold, (manifold, indices, values, ridge), start)


def _checked(manifold: Tucker | TensorTrain, indices: np.ndarray, count: int) -> np.ndarray:
    wanted = count, len(manifold.shape)
    if indices.shape != wanted or indices.dtype.kind not in "iu":
        raise ValueError(
            f"indices must be integers of shape {wanted}, one row for each value, got "
            f"{indices.dtype} of shape {indices.shape}."
        )
    outside = ((indices < 0) | (indices >= manifold.shape)).any(axis=1)
    if outside.any():
        raise ValueError(
            f"indices[{outside.argmax()}] is {indices[outside.argmax()].tolist()}, which is out of "
            f"range for the shape {manifold.shape}. Indices count from 0."
        )
    return indices.astype(np.int32)


def _require_enough(manifold: Tucker | TensorTrain, indices: np.ndarray) -> None:
    remedy = "or pass a small positive regularization."
    for axis, size in enumerate(manifold.shape):
        counts = np.bincount(indices[:, axis], minlength=size)
        if counts.min() == 0:
            raise ValueError(
                f"Slice {counts.argmin()} of axis {axis} has no sample. Drop it, {remedy}"
            )
    if len(indices) < manifold.dim:
        raise ValueError(
            f"{len(indices)} samples cannot determine {manifold.dim} unknowns. Lower the ranks, "
            f"{remedy}"
        )


@jax.jit
def _fitted(manifold: Tucker | TensorTrain, unit: Point, indices: Array, values: Array) -> Point:
    """The multiple of a point whose samples are as large as the values."""
    ratio = vectors.norm(values) * vectors.reciprocal(vectors.norm(manifold.entries(unit, indices)))
    place = _core_place(manifold)
    return *unit[:place], jnp.where(ratio > 0, ratio, 1) * unit[place], *unit[place + 1 :]
