"""Manifolds that are another manifold in different linear coordinates."""

import abc
from collections.abc import Callable

from jax import Array

from riemannjax._base import Real
from riemannjax.linalg import vectors
from riemannjax.manifolds.array_manifold import ArrayManifold
from riemannjax.manifolds.manifold import Manifold, point_shapes


class LinearImage(ArrayManifold):
    """The image of a model manifold under an invertible linear map, which is made an isometry.

    A subclass defines `log` if its model has one.
    """

    @property
    @abc.abstractmethod
    def _model(self) -> Manifold:
        """The manifold that does the work."""

    @abc.abstractmethod
    def _to_model(self, a: Array) -> Array:
        """A point or a vector in the model's coordinates."""

    @abc.abstractmethod
    def _from_model(self, a: Array) -> Array:
        """The inverse of `_to_model`."""

    def _through(self, method: Callable[..., Array], *arrays: Array) -> Array:
        return self._from_model(method(*map(self._to_model, arrays)))

    @property
    def dim(self) -> int:
        return self._model.dim

    def random_point(self, key: Array) -> Array:
        return self._from_model(self._model.random_point(key))

    def nearest(self, y: Array) -> Array:
        return self._through(self._model.nearest, y)

    def defect(self, x: Array) -> Array:
        return self._model.defect(self._to_model(x))

    def project(self, x: Array, v: Array) -> Array:
        return self._through(self._model.project, x, v)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return self._model.inner(*map(self._to_model, (x, u, v)))

    def gaussian_tangent(self, key: Array, x: Array) -> Array:
        return self._from_model(self._model.gaussian_tangent(key, self._to_model(x)))

    def retract(self, x: Array, v: Array) -> Array:
        return self._through(self._model.retract, x, v)

    def exp(self, x: Array, v: Array) -> Array:
        return self._through(self._model.exp, x, v)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        return self._through(self._model.transport, x, y, v)

    def acceleration(self, x: Array, v: Array) -> Array:
        return self._through(self._model.acceleration, x, v)

    def dual_to_tangent(self, x: Array, covector: Array) -> Array:
        x = self._to_model(x)
        in_model = vectors.adjoint_of(self._from_model, x)(covector)
        return self._from_model(self._model.dual_to_tangent(x, in_model))

    def _whiten(self, x: Array, v: Array) -> Array:
        return self._to_model(v).reshape(v.shape)

    def _unwhiten(self, x: Array, arrays: Array) -> Array:
        return self.project(x, self._from_model(arrays.reshape(point_shapes(self._model).shape)))

    def typical_distance(self, x: Array) -> Real:
        return self._model.typical_distance(self._to_model(x))
