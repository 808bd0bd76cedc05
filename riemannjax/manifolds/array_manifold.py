"""The base of the built-in manifolds whose points and tangent vectors are single arrays."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Real, validate
from riemannjax.linalg import vectors
from riemannjax.manifolds.manifold import Manifold

_TAKING_ARRAYS = (
    *("nearest", "defect", "project", "to_tangent", "inner", "norm", "zero_tangent"),
    *("gaussian_tangent", "retract", "exp", "log", "squared_dist", "transport"),
)


def _taking_arrays(method: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(method)

    @functools.wraps(method)
    def checked(self: "ArrayManifold", *args: Any, **kwargs: Any) -> Any:
        _, *given = signature.bind(self, *args, **kwargs).arguments.items()
        return method(self, *(a if name == "key" else self._array(name, a) for name, a in given))

    checked.takes_arrays = True  # type: ignore[attr-defined]
    return checked


def as_parameter(owner: str, name: str, value: Any, field: type | None) -> tuple[Array, type]:
    """A matrix that defines a manifold, and the manifold's field: by default the matrix's own."""
    matrix = jnp.asarray(value)
    if matrix.ndim != 2 or matrix.size == 0:
        raise ValueError(f"{owner}: {name} must be a non-empty matrix, got shape {matrix.shape}.")
    if not jnp.issubdtype(matrix.dtype, jnp.inexact):
        matrix = matrix.astype(float)
    if not jnp.iscomplexobj(matrix):
        return matrix, float if field is None else field
    if field is float:
        raise TypeError(f"{owner}: field is float, but {name} is {matrix.dtype}.")
    return matrix, complex if field is None else field


class ArrayManifold(Manifold):
    """Its methods accept lists, NumPy arrays and integers, and refuse a wrong shape."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in _TAKING_ARRAYS:
            if not hasattr(getattr(cls, name), "takes_arrays"):
                setattr(cls, name, _taking_arrays(getattr(cls, name)))

    @property
    def _shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def _is_complex(self) -> bool:
        return getattr(self, "field", float) is complex

    @property
    def _reals_per_entry(self) -> int:
        return 2 if self._is_complex else 1

    def _defines(self, method: str) -> bool:
        return inspect.unwrap(getattr(type(self), method)) is not getattr(Manifold, method)

    def _array(self, name: str, value: Any) -> Array:
        array = jnp.asarray(value)
        if array.shape != self._shape:
            raise ValueError(
                f"{type(self).__name__} expects {name} of shape {self._shape}, got {array.shape}. "
                "For a batch, use jax.vmap or Power."
            )
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            array = array.astype(float)
        if self._is_complex:
            return array.astype(vectors.complex_dtype(array.dtype))
        if jnp.iscomplexobj(array):
            raise TypeError(f"This {type(self).__name__} is real, but {name} is {array.dtype}.")
        return array

    def _point_shapes(self) -> jax.ShapeDtypeStruct:
        dtype = jnp.result_type(complex if self._is_complex else float)
        return jax.ShapeDtypeStruct(self._shape, dtype)

    def _gaussian(self, key: Array) -> Array:
        return jax.random.normal(key, self._shape, complex if self._is_complex else float)

    def _check_sizes(self, *names: str) -> None:
        owner = type(self).__name__
        self._set(**{n: validate.size(f"{owner}: {n}", getattr(self, n)) for n in names})
        validate.choice(f"{owner}: field", getattr(self, "field", float), (float, complex))

    def _check_retraction(self, *options: str) -> None:
        validate.choice(f"{type(self).__name__}: retraction", vars(self)["retraction"], options)

    def _or_nan(self, y: Array) -> Array:
        """y, or NaN if a step has carried it off the manifold. Solvers then shorten the step."""
        return jnp.where(lax.stop_gradient(self).contains(lax.stop_gradient(y)), y, jnp.nan)

    def random_point(self, key: Array) -> Array:
        return self.nearest(self._gaussian(key))


class SymmetricSpace(ArrayManifold):
    """A manifold whose curvature tensor is parallel."""

    @property
    def curvature_derivative_bound(self) -> Real:
        return 0.0
