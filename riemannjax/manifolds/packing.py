"""A product of many factors as one of few, for the whole length of a solve.

Every operation of a solver compiles once for each array of a point. So the engine packs the point
at the door, and unpacks it only for the user's functions and for the result.
"""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Frozen, Point, Real, Traced, have_one_structure, static
from riemannjax._base.pieces import Shapes, split
from riemannjax.manifolds import stacking
from riemannjax.manifolds.flat.euclidean import Euclidean
from riemannjax.manifolds.manifold import Manifold, coordinate_count, point_shapes
from riemannjax.manifolds.product import Factorwise, Product, is_manifold

# Free arrays up to this size join one vector, whatever their shapes. Larger ones may be sharded.
_SMALL = 2**16


class Packed(Frozen):
    """One item for each group of factors. The type marks points and vectors in a solver's state."""

    groups: list[Any]


class _Stack(Factorwise):
    """Like `Power`, of manifolds that may differ in their parameters."""

    members: stacking.Members

    @property
    def _factors(self) -> list[Manifold]:
        return [self.members.first]

    @property
    def dim(self) -> int:
        return self.members.count * self.members.first.dim

    def _split(self, key: Array) -> Array:
        return jax.random.split(key, self.members.count)

    @property
    def _coordinate_count(self) -> int:
        return self.members.count * coordinate_count(self.members.first)

    def _split_coordinates(self, coordinates: Array) -> Array:
        return coordinates.reshape(self.members.count, coordinate_count(self.members.first))

    def _each(self, method: str, *arguments: Any) -> Any:
        return self.members.map(lambda m, *parts: getattr(m, method)(*parts), *arguments)

    @property
    def curvature_bounds(self) -> tuple[Real, Real]:
        lower, upper = self.members.map(lambda member: member.curvature_bounds)
        return jnp.minimum(lower.min(), 0), jnp.maximum(upper.max(), 0)

    @property
    def curvature_derivative_bound(self) -> Real:
        return self.members.map(lambda member: member.curvature_derivative_bound).max()


class _Joined(Euclidean):
    """Free arrays, end to end."""

    shapes: Shapes = static()

    def __init__(self, factors: list[Any]) -> None:
        shapes = tuple(factor.shape for factor in factors)
        self._set(shape=(sum(map(math.prod, shapes)),), field=factors[0].field, shapes=shapes)

    def typical_distance(self, x: Array) -> Real:
        return jnp.maximum(math.sqrt(len(self.shapes)), super().typical_distance(x))


class _PackedProduct(Product):
    #: The original's tree down to its factors, and the places of each group's factors in it.
    layout: Any = static()
    places: tuple[tuple[int, ...], ...] = static()

    def pack(self, tree: Any) -> Packed:
        parts = self.layout.flatten_up_to(tree)

        def join(group: Manifold, own: list[Any]) -> Any:
            if isinstance(group, _Joined):
                return jnp.concatenate([jnp.ravel(part) for part in own])
            return stacking.stack(own) if isinstance(group, _Stack) else own[0]

        rows = zip(self.tree.groups, self.places, strict=True)
        return Packed([join(group, [parts[i] for i in places]) for group, places in rows])

    def unpack(self, packed: Packed) -> Any:
        def apart(group: Manifold, item: Any) -> list[Any]:
            if isinstance(group, _Joined):
                return split(item, group.shapes)
            return stacking.unstack(item) if isinstance(group, _Stack) else [item]

        parts = itertools.chain(*map(apart, self.tree.groups, packed.groups))
        by_place = dict(zip(itertools.chain(*self.places), parts, strict=True))
        return self.layout.unflatten(by_place[i] for i in range(len(by_place)))

    def over_batch(self, function: Any, packed: Packed) -> Any:
        """The function, mapped over the axes that `packed` has ahead of a point's or a vector's."""
        point = point_shapes(self)
        for model in (point, jax.eval_shape(self.zero_tangent, point)):
            if have_one_structure(model, packed):
                pairs = list(zip(*map(jax.tree.leaves, (packed, model)), strict=True))
                axes = pairs[0][0].ndim - pairs[0][1].ndim
                if axes >= 0 and all(a.shape[axes:] == b.shape for a, b in pairs):
                    break
        for _ in range(axes):
            function = jax.vmap(function)
        return function


def packed(manifold: Manifold) -> Manifold:
    """The same manifold with like factors in one, or itself if it has none."""
    if type(manifold) is not Product:
        return manifold
    factors, layout = jax.tree.flatten(_opened(manifold), is_leaf=is_manifold)
    groups = stacking.like_groups(
        factor.field if _is_small_and_free(factor) else stacking.kind_of(factor)
        for factor in factors
    )
    if len(groups) == len(factors):
        return manifold

    def merged(own: list[Manifold]) -> Manifold:
        if len(own) == 1:
            return own[0]
        return _Joined(own) if _is_small_and_free(own[0]) else _Stack(stacking.Members.of(own))

    tree = Packed([merged([factors[i] for i in group]) for group in groups])
    return _PackedProduct(tree, layout, tuple(map(tuple, groups)))


def _opened(manifold: Manifold) -> Any:
    """The tree of factors, with that of each nested product in its place."""
    if type(manifold) is not Product:
        return manifold
    return jax.tree.map(_opened, manifold.tree, is_leaf=is_manifold)


def _is_small_and_free(factor: Any) -> bool:
    return type(factor) is Euclidean and factor.dim <= _SMALL


def _is_packed(node: Any) -> bool:
    return isinstance(node, Packed)


def pack(manifold: Manifold, x: Any) -> Any:
    """A point or a vector, as `manifold`, a result of `packed`, takes it."""
    return manifold.pack(x) if isinstance(manifold, _PackedProduct) else x


def unpack(manifold: Manifold, tree: Any) -> Any:
    """The tree with each packed point or vector, or batch of them, as the user knows it."""
    if not isinstance(manifold, _PackedProduct):
        return tree

    def visit(node: Any) -> Any:
        return manifold.over_batch(manifold.unpack, node)(node) if _is_packed(node) else node

    return jax.tree.map(visit, tree, is_leaf=_is_packed)


def on_packed(manifold: Manifold, function: Traced, x: Point) -> Traced:
    """A function of the user's points as one of packed points like x."""
    if not isinstance(manifold, _PackedProduct):
        return function
    return Traced.of(lambda x: function(manifold.unpack(x)), x)


def pack_like(manifold: Manifold, model: Any, tree: Any) -> Any:
    """Undo `unpack`. The model has the structure and the shapes of the result."""
    if not isinstance(manifold, _PackedProduct):
        return tree

    def visit(node: Any, part: Any) -> Any:
        return manifold.over_batch(manifold.pack, node)(part) if _is_packed(node) else part

    return jax.tree.map(visit, model, tree, is_leaf=_is_packed)
