"""Manifolds of arrays of any rank, whose entries are those of a batch of matrices or vectors."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from riemannjax._base import validate
from riemannjax.manifolds.linear_image import LinearImage
from riemannjax.manifolds.manifold import Manifold, nearest_if_close, point_shapes

Axes = int | Sequence[int]


def checked_shape(owner: str, shape: Any) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, Sequence) else [shape]
    return tuple(validate.size(f"{owner}: each size", size) for size in sizes)


def checked_axes(name: str, axes: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The axes in order, counted from 0."""
    given = axes if isinstance(axes, Sequence) else [axes]
    if not all(isinstance(axis, int | np.integer) for axis in given):
        raise TypeError(f"{name} must be an integer or a tuple of them, got {axes!r}.")
    found = {int(axis) % len(shape) for axis in given if -len(shape) <= axis < len(shape)}
    if len(found) < len(given):
        raise ValueError(f"{name} must be different axes of the shape {shape}, got {axes!r}.")
    return tuple(sorted(found))


class Rearranged(LinearImage):
    """A model manifold, with its axes split up and put in another order."""

    # Moving entries keeps the ambient metric, for which these defaults are exact.
    inner = Manifold.inner
    dual_to_tangent = Manifold.dual_to_tangent
    _whiten, _unwhiten = Manifold._whiten, Manifold._unwhiten

    @property
    @abc.abstractmethod
    def _order(self) -> tuple[int, ...]:
        """The axes of a point, in the order in which the model has them."""

    @property
    @abc.abstractmethod
    def _model(self) -> Manifold:
        """The manifold of the matrices or vectors."""

    def _length(self, axes: Sequence[int]) -> int:
        return math.prod(self._shape[axis] for axis in axes)

    def _other_axes(self, *axes: int) -> tuple[int, ...]:
        return tuple(axis for axis in range(len(self._shape)) if axis not in axes)

    def _to_model(self, a: Array) -> Array:
        return a.transpose(self._order).reshape(point_shapes(self._model).shape)

    def _from_model(self, a: Array) -> Array:
        return a.reshape([self._shape[axis] for axis in self._order]).transpose(
            np.argsort(self._order)
        )

    def _nearest_if_close(self, y: Array) -> Array:
        if self._has_own_nearest:
            return self.nearest(y)
        return self._from_model(nearest_if_close(self._model, self._to_model(y)))

    def log(self, x: Array, y: Array) -> Array:
        return self._through(self._model.log, x, y)

    def squared_dist(self, x: Array, y: Array) -> Array:
        return self._model.squared_dist(self._to_model(x), self._to_model(y))


def on_model(manifold: Rearranged, function: Callable[..., Array], *arrays: Array) -> Array:
    """`function(model, *arrays)`, with the arrays rearranged for it and the result put back."""
    return manifold._from_model(function(manifold._model, *map(manifold._to_model, arrays)))
