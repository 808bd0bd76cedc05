"""Manifolds made of other manifolds."""

import abc
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Ambient, Operator, Point, Real, Tangent, in_containers_of, validate
from riemannjax.linalg import vectors
from riemannjax.manifolds import stacking
from riemannjax.manifolds.manifold import Manifold


def is_manifold(node: Any) -> bool:
    """Stop `jax.tree.map` at manifolds, which are pytrees themselves."""
    return isinstance(node, Manifold)


def _fold(combine: Callable[[Any, Any], Any], values: list[Real]) -> Real:
    """The minimum or maximum, which stays a Python number where the values are."""
    if any(isinstance(value, jax.Array) for value in values):
        return functools.reduce(jnp.minimum if combine is min else jnp.maximum, values)
    return functools.reduce(combine, values)


class Factorwise(Manifold):
    """A Cartesian product with the sum of its factors' metrics."""

    @abc.abstractmethod
    def _each(self, method: str, *arguments: Any) -> Any:
        """Call a method of every factor with that factor's part of the arguments."""

    @abc.abstractmethod
    def _split(self, key: Array) -> Any:
        """One key for each factor."""

    @abc.abstractmethod
    def _split_coordinates(self, coordinates: Array) -> Any:
        """A stretch of them for each factor."""

    @property
    @abc.abstractmethod
    def _factors(self) -> list[Manifold]:
        """The distinct factors."""

    def _sum(self, method: str, *arguments: Any) -> Array:
        return vectors.total(jax.tree.map(jnp.sum, self._each(method, *arguments)))

    def random_point(self, key: Array) -> Point:
        return self._each("random_point", self._split(key))

    def nearest(self, y: Ambient) -> Point:
        return self._each("nearest", y)

    def _nearest_if_close(self, y: Ambient) -> Point:
        return self.nearest(y) if self._has_own_nearest else self._each("_nearest_if_close", y)

    def defect(self, x: Point) -> Array:
        return vectors.max_abs(self._each("defect", x))

    def contains(self, x: Point) -> Array:
        return jnp.stack([jnp.all(a) for a in jax.tree.leaves(self._each("contains", x))]).all()

    def project(self, x: Point, v: Ambient) -> Tangent:
        return self._each("project", x, v)

    def to_tangent(self, x: Point, v: Tangent) -> Tangent:
        return self._each("to_tangent", x, v)

    def zero_tangent(self, x: Point) -> Tangent:
        return self._each("zero_tangent", x)

    def gaussian_tangent(self, key: Array, x: Point) -> Tangent:
        return self._each("gaussian_tangent", self._split(key), x)

    def inner(self, x: Point, u: Tangent, v: Tangent) -> Array:
        return self._sum("inner", x, u, v)

    def retract(self, x: Point, v: Tangent) -> Point:
        return self._each("retract", x, v)

    def exp(self, x: Point, v: Tangent) -> Point:
        return self._each("exp", x, v)

    def log(self, x: Point, y: Point) -> Tangent:
        return self._each("log", x, y)

    def squared_dist(self, x: Point, y: Point) -> Array:
        return self._sum("squared_dist", x, y)

    def transport(self, x: Point, y: Point, v: Tangent) -> Tangent:
        return self._each("transport", x, y, v)

    def velocity(self, x: Point, v: Tangent) -> Ambient:
        return self._each("velocity", x, v)

    def acceleration(self, x: Point, v: Tangent) -> Ambient:
        return self._each("acceleration", x, v)

    def dual_to_tangent(self, x: Point, covector: Tangent) -> Tangent:
        return self._each("dual_to_tangent", x, covector)

    def _moduli(self, x: Point, v: Tangent) -> Any:
        return self._each("_moduli", x, v)

    def _pure_numbers(self, x: Point) -> Any:
        return self._each("_pure_numbers", x)

    def _from_entries(self, x: Point, entries: Tangent) -> Tangent:
        return self._each("_from_entries", x, entries)

    def _to_entries(self, x: Point, v: Tangent) -> Tangent:
        return self._each("_to_entries", x, v)

    def _from_coordinates(self, x: Point, coordinates: Array) -> Tangent:
        return self._each("_from_coordinates", x, self._split_coordinates(coordinates))

    @property
    def _factors_points(self) -> bool:
        return any(factor._factors_points for factor in self._factors)

    @property
    def _models_own_curves(self) -> bool:
        return any(factor._models_own_curves for factor in self._factors)

    def _model_acceleration(self, x: Point, v: Tangent) -> Ambient:
        return self._each("_model_acceleration", x, v)

    def _kept_inside(self, x: Point, shift: Ambient) -> Ambient:
        return self._each("_kept_inside", x, shift)

    @property
    def _has_faces(self) -> bool:
        return any(factor._has_faces for factor in self._factors)

    @property
    def _has_curved_faces(self) -> bool:
        return any(factor._has_curved_faces for factor in self._factors)

    def _inward(self, x: Point, grad: Tangent) -> Ambient:
        return self._each("_inward", x, grad)

    def _surfaced(self, x: Point, grad: Tangent) -> Ambient:
        return self._each("_surfaced", x, grad)

    def _to_interior(self, x: Point) -> Ambient:
        return self._each("_to_interior", x)

    def _lifted_to_rank(self, x: Point) -> Point:
        return self._each("_lifted_to_rank", x)

    def _flat_part(self, tree: Any) -> Any:
        return self._each("_flat_part", tree)

    def _dual_to_vector(self, x: Point, covector: Tangent) -> Tangent:
        return self._each("_dual_to_vector", x, covector)

    def typical_distance(self, x: Point) -> Real:
        lengths = vectors.cast_floats(self._each("typical_distance", x), vectors.real_dtype(x))
        return jnp.sqrt(vectors.dot(lengths, lengths))

    @property
    def curvature_bounds(self) -> tuple[Real, Real]:
        # A plane that spans two factors is flat.
        lower, upper = zip(*(factor.curvature_bounds for factor in self._factors), strict=True)
        return _fold(min, [0.0, *lower]), _fold(max, [0.0, *upper])

    @property
    def curvature_derivative_bound(self) -> Real:
        return _fold(max, [factor.curvature_derivative_bound for factor in self._factors])


class Product(Factorwise):
    """Any pytree of manifolds. Points and tangent vectors are pytrees of the same structure.

    For example, `Product({"frame": Stiefel(5, 2), "shift": Euclidean(5)})`. Like factors are
    stacked, and compile once.
    """

    tree: Any

    def __post_init__(self) -> None:
        if not self._factors or not all(map(is_manifold, self._factors)):
            strays = [
                f" tree{jax.tree_util.keystr(path)} is {leaf!r}. Map over arrays only."
                for path, leaf in jax.tree.leaves_with_path(self.tree, is_leaf=is_manifold)
                if not is_manifold(leaf)
            ]
            found = strays[0] if strays else f" Got {self.tree!r}."
            raise TypeError(f"Product takes a non-empty pytree of manifolds.{found}")

    @property
    def _factors(self) -> list[Manifold]:
        return jax.tree.leaves(self.tree, is_leaf=is_manifold)

    @property
    def dim(self) -> int:
        return sum(factor.dim for factor in self._factors)

    def _point_shapes(self) -> Any:
        return self._each("_point_shapes")

    def _split(self, key: Array) -> Any:
        structure = jax.tree.structure(self.tree, is_leaf=is_manifold)
        return jax.tree.unflatten(structure, list(jax.random.split(key, len(self._factors))))

    @property
    def _coordinate_count(self) -> int:
        return sum(factor._coordinate_count for factor in self._factors)

    def _split_coordinates(self, coordinates: Array) -> Any:
        parts = lax.split(coordinates, [factor._coordinate_count for factor in self._factors])
        return jax.tree.unflatten(jax.tree.structure(self.tree, is_leaf=is_manifold), parts)

    def _each(self, method: str, *arguments: Any) -> Any:
        def call(factor: Manifold, *parts: Any) -> Any:
            return getattr(factor, method)(*parts)

        rows, structure = self._rows(*arguments)
        groups = [[i] for i in range(len(rows))]
        if len(rows) >= stacking.LEAST_STACK and stacking.suits(arguments):
            groups = stacking.like_groups(map(stacking.kind_of, rows))
        results: dict[int, Any] = {}
        for group in groups:
            factors, *columns = map(list, zip(*(rows[i] for i in group), strict=True))
            if len(group) == 1:
                results[group[0]] = call(*rows[group[0]])
            else:
                stacked = stacking.Members.of(factors).map(call, *map(stacking.stack, columns))
                results.update(zip(group, stacking.unstack(stacked), strict=True))
        return structure.unflatten(results[i] for i in range(len(rows)))

    def _rows(self, *arguments: Any) -> tuple[list[Any], Any]:
        """Each factor with its parts of the arguments, and the tree's structure."""
        structure: Any
        factors, structure = jax.tree.flatten(self.tree, is_leaf=is_manifold)
        fitted = (in_containers_of(self.tree, argument, is_manifold) for argument in arguments)
        return list(zip(factors, *map(structure.flatten_up_to, fitted), strict=True)), structure

    def _curvature_term(self, x: Point, ambient: Ambient) -> Operator:
        rows, structure = self._rows(x, ambient)
        terms = [factor._curvature_term(*parts) for factor, *parts in rows]
        return lambda v: structure.unflatten(map(operator.call, terms, structure.flatten_up_to(v)))


class Power(Factorwise):
    """k copies of one manifold. Every array of a point gains a leading axis of length k."""

    manifold: Manifold
    k: int

    def __post_init__(self) -> None:
        if not is_manifold(self.manifold):
            raise TypeError(f"Power takes a manifold, got {self.manifold!r}.")
        self._set(k=validate.size("Power: k", self.k))

    @property
    def _factors(self) -> list[Manifold]:
        return [self.manifold]

    @property
    def dim(self) -> int:
        return self.k * self.manifold.dim

    def _point_shapes(self) -> Any:
        return jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((self.k, *a.shape), a.dtype),
            self.manifold._point_shapes(),
        )

    def _split(self, key: Array) -> Array:
        return jax.random.split(key, self.k)

    def _split_coordinates(self, coordinates: Array) -> Array:
        return coordinates.reshape(self.k, self.manifold.dim)

    def _each(self, method: str, *arguments: Any) -> Any:
        if not all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments)):
            arguments = jax.tree.map(jnp.asarray, arguments, is_leaf=_is_list_of_numbers)
        for leaf in jax.tree.leaves(arguments):
            if leaf.shape[:1] != (self.k,):
                raise ValueError(
                    f"Power expects a leading axis of {self.k}, got shape {leaf.shape}."
                )
        return jax.vmap(getattr(self.manifold, method))(*arguments)


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(leaf, int | float | complex) for leaf in jax.tree.leaves(node)
    )
