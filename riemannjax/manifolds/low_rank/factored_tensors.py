"""What tensors of fixed rank share, whatever their format.

A format multiplies out its factors linearly in each. So its projections, transport and curvature
all follow, by differentiation, from the inner product of two tensors in that format.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemannjax._base import Ambient, Operator, Point, Real, Tangent, static, validate
from riemannjax.linalg import vectors
from riemannjax.linalg.independence import has_full_rank
from riemannjax.linalg.matrices import Matrix, Square, gram, identity_like, matmul
from riemannjax.linalg.matrix_functions.orthonormal import outside
from riemannjax.manifolds.conform import as_dense, as_point
from riemannjax.manifolds.flat.euclidean import Euclidean
from riemannjax.manifolds.low_rank.runs import each, stacked, unstacked
from riemannjax.manifolds.manifold import Manifold, TangentSpace


class TensorTangent(NamedTuple):
    """Coordinates in which the metric is the dot product: a change of the core, and for each basis
    a matrix orthogonal to it. Those of neighbouring bases of one shape are stacked.

    Such a matrix takes its basis's place, with the rest of the tensor made orthonormal towards it.
    """

    core: Array
    turns: tuple[Array, ...]


class FactoredTensors(Manifold):
    """Real tensors with the Frobenius metric, as orthonormal bases and a core that has the norm."""

    shape: tuple[int, ...] = static()
    ranks: tuple[int, ...] = static()

    def __post_init__(self) -> None:
        owner = type(self).__name__
        for name in "shape", "ranks":
            given = getattr(self, name)
            if not isinstance(given, Sequence | np.ndarray) or np.ndim(given) != 1:
                raise TypeError(f"{owner}: {name} must be a tuple of integers, got {given!r}.")
            self._set(**{name: tuple(validate.size(f"{owner}: each of {name}", n) for n in given)})
        if len(self.shape) < 2:
            raise ValueError(f"{owner} needs two or more axes, got the shape {self.shape}.")
        self._check_ranks()

    # What a format defines. `_dense` and `_overlap` take any factors, of any ranks.

    @abc.abstractmethod
    def _check_ranks(self) -> None:
        """Raise unless some tensor of this shape has these ranks."""

    @abc.abstractmethod
    def _dense(self, x: Point) -> Array:
        """The full tensor."""

    @abc.abstractmethod
    def _entries(self, x: Point, indices: Array) -> Array:
        """The entries at the rows of `indices`, which are within range."""

    @abc.abstractmethod
    def _overlap(self, x: Point, y: Point) -> Array:
        """The inner product of two tensors."""

    @abc.abstractmethod
    def _terms(self, x: Point, v: Tangent) -> list[Point]:
        """Tensors that add up to the one that v stands for."""

    @abc.abstractmethod
    def _truncated(self, dense: Array) -> Point:
        """A point close to a full tensor."""

    @abc.abstractmethod
    def _orthonormalized(self, x: Point) -> Point:
        """The same tensor, with orthonormal bases."""

    @abc.abstractmethod
    def _parts(self, x: Point) -> tuple[Array, list[Matrix]]:
        """The core, and the bases as matrices."""

    @abc.abstractmethod
    def _joined(self, core: Array, bases: Sequence[Matrix]) -> Point:
        """The inverse of `_parts`."""

    @abc.abstractmethod
    def _weights(self, x: Point) -> list[Square]:
        """For each basis the upper triangular R such that a change D in it has length ‖DRᵀ‖."""

    # The public methods

    def to_dense(self, x: Point) -> Array:
        """The full tensor."""
        return self._dense(as_point(self, x))

    def entries(self, x: Point, indices: Any) -> Array:
        """The entries at the rows of an integer array of shape (..., d), without the full tensor.

        Negative indices count from the end. One out of range raises, or gives NaN if it is traced.
        """
        indices = np.asarray(indices) if not validate.is_traced(indices) else jnp.asarray(indices)
        order = len(self.shape)
        if indices.dtype.kind not in "iu" or indices.shape[-1:] != (order,):
            raise ValueError(
                f"indices must be integers of shape (..., {order}), one row for each entry, got "
                f"{indices.dtype} of shape {indices.shape}."
            )
        rows, sizes = indices.reshape(-1, order), np.array([self.shape], "int32")
        rows = rows.astype("int32") if rows.dtype.itemsize < 4 else rows
        limits = sizes.astype(rows.dtype)
        wrapped = rows + (rows < 0).astype(rows.dtype) * limits
        inside = ((wrapped >= 0) & (wrapped < limits)).all(axis=1)
        if not validate.is_traced(inside) and not inside.all():
            found = rows[inside.argmin()].tolist()
            raise ValueError(f"The index {found} is out of range for the shape {self.shape}.")
        safe = jnp.where(inside[:, None], wrapped.astype("int32"), 0)
        values = self._entries(as_point(self, x), safe)
        return (values + jnp.where(inside, 0, jnp.nan)).reshape(indices.shape[:-1])

    def nearest(self, y: Ambient) -> Point:
        """A full tensor truncated by SVDs, or any factors of the right shapes made orthonormal.

        The truncation's error is at most √d times the least. A tensor of lower rank has no nearest
        point, and `contains` refuses the result.
        """
        if _is_dense(y):
            return self._truncated(self._as_dense("y", y))
        return self._orthonormalized(as_point(self, y, "y"))

    def defect(self, x: Point) -> Array:
        x = as_point(self, x)
        errors = each(lambda u: gram(u, u) - identity_like(u), self._parts(x)[1])
        full = self._has_full_rank(jax.lax.stop_gradient(x))
        return jnp.where(full, vectors.max_abs(errors) / 2, jnp.inf)

    def _has_full_rank(self, x: Point) -> Array:
        return jnp.stack(each(has_full_rank, self._weights(x))).all()

    @staticmethod
    def _inverse(upper: Square, /) -> Square:
        return jax.scipy.linalg.solve_triangular(upper, identity_like(upper))

    def project(self, x: Point, v: Ambient) -> Tangent:
        """The tangent part of a full tensor, or of the change that a change of factors makes."""
        x = as_point(self, x)
        if isinstance(v, TensorTangent):
            return self.to_tangent(x, v)
        if _is_dense(v):
            dense = self._as_dense("v", v).astype(vectors.real_dtype(x))
            return self._tangent_part(x, lambda y: vectors.dot(self._dense(y), dense))
        change = vectors.cast_floats(as_point(self, v, "v"), vectors.real_dtype(x))
        return self._tangent_part(x, lambda y: _slope(lambda z: self._overlap(z, y), x, change))

    def zero_tangent(self, x: Point) -> TensorTangent:
        core, bases = self._parts(x)
        return vectors.zeros_like(TensorTangent(core, stacked(bases)))

    def to_tangent(self, x: Point, v: TensorTangent) -> TensorTangent:
        return v._replace(turns=tuple(map(jax.vmap(outside), stacked(self._parts(x)[1]), v.turns)))

    def transport(self, x: Point, y: Point, v: Tangent) -> Tangent:
        return self._tangent_part(as_point(self, y, "y"), self._paired_with(as_point(self, x), v))

    def typical_distance(self, x: Point) -> Real:
        return vectors.norm(self._parts(x)[0])

    def velocity(self, x: Point, v: Tangent) -> Ambient:
        turns, weights = unstacked(v.turns), self._weights(x)
        moves = each(lambda w, r: matmul(w, self._inverse(r).T), turns, weights)
        return self._joined(v.core, moves)

    def acceleration(self, x: Point, v: Tangent) -> Ambient:
        # Keep the bases orthonormal, and then cancel the tangent part of the tensor's acceleration.
        moving = self.velocity(x, v)
        bending = self._bending(x, moving)

        def paired(y: Point) -> Array:
            def slope(z: Point, rate: Ambient) -> Array:
                return _slope(lambda z: self._overlap(z, y), z, rate)

            return jax.jvp(slope, (x, moving), (moving, bending))[1]

        return vectors.subtract(bending, self.velocity(x, self._tangent_part(x, paired)))

    @property
    def _factors_points(self) -> bool:
        return True

    def _lifted_to_rank(self, x: Point) -> Point:
        core, bases = self._parts(x)
        pattern = vectors.fixed_noise(core, 0)
        pattern *= vectors.epsilon(core) * vectors.norm(core) / vectors.norm(pattern)

        def lifted(ulps: Array) -> Point:
            return self._joined(core + ulps * pattern, bases)

        def too_few(ulps: Array) -> Array:
            return (ulps < 200) & ~jnp.isfinite(self.defect(lifted(ulps)))

        return lifted(jax.lax.while_loop(too_few, lambda n: n + 8, jnp.zeros((), core.dtype)))

    def _curvature_term(self, x: Point, ambient: Ambient) -> Operator:
        # Pairing the cancelled part with `ambient` is pairing it with the Riemannian gradient.
        velocity = TangentSpace(self, x).velocity
        pull_back = vectors.adjoint_of(velocity, self.zero_tangent(x))
        paired = self._paired_with(x, self.to_tangent(x, pull_back(ambient)))
        tangential, second = jax.linearize(jax.grad(paired), x)
        rest = vectors.subtract(ambient, tangential)
        keeping = jax.grad(lambda moving: vectors.dot(rest, self._bending(x, moving)) / 2)
        keeping = jax.linearize(keeping, vectors.zeros_like(x))[1]

        def apply(v: Tangent) -> Tangent:
            moving = velocity(v)
            return pull_back(vectors.subtract(keeping(moving), second(moving)))

        return apply

    def _bending(self, x: Point, moving: Ambient) -> Ambient:
        """The least acceleration that keeps the bases orthonormal."""
        core, bases = self._parts(x)
        inward = each(lambda u, du: -matmul(u, gram(du, du)), bases, self._parts(moving)[1])
        return self._joined(jnp.zeros_like(core), inward)

    def _paired_with(self, x: Point, v: Tangent) -> Callable[[Point], Array]:
        terms = self._terms(x, v)
        return lambda y: vectors.total([self._overlap(term, y) for term in terms])

    def _tangent_part(self, x: Point, paired: Callable[[Point], Array]) -> Tangent:
        """The projection of a tensor that is known by its inner product with any factors."""
        pull_back = vectors.adjoint_of(lambda v: self.velocity(x, v), self.zero_tangent(x))
        return self.to_tangent(x, pull_back(jax.grad(paired)(x)))

    def _as_dense(self, name: str, value: Any) -> Array:
        expected = f"a real array of shape {self.shape} or a tuple of factors"
        return as_dense(self, Euclidean(*self.shape), value, name, expected)


def _is_dense(value: Any) -> bool:
    """A list of arrays is factors, and a nested list of numbers is a full tensor."""
    if isinstance(value, list):
        return all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(value))
    return not isinstance(value, tuple)


def _slope(function: Callable[[Point], Array], x: Point, change: Ambient) -> Array:
    return jax.jvp(function, (x,), (change,))[1]


def rows_at(table: Array, places: Sequence[Array], sizes: Sequence[int]) -> Array:
    """The slices of a table whose leading axis runs over several indices, which are in range."""
    flat = places[0]
    for place, size in zip(places[1:], sizes[1:], strict=True):
        flat = flat * size + place
    return table.at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)
