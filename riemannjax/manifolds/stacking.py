"""Like manifolds, handled in one batched call so that they compile once."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from riemannjax._base import Frozen, static
from riemannjax._base.pieces import split
from riemannjax.manifolds.manifold import Manifold

#: A pair gains nothing in compiling, and would pay for its copies in every call.
LEAST_STACK = 3


def suits(arguments: Any) -> bool:
    """Outside `jit` stacking would only copy, and on a mesh it would mix shardings."""
    traced = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.core.Tracer)]
    return bool(traced) and all(jax.typeof(leaf).sharding.mesh.empty for leaf in traced)


def kind_of(tree: Any) -> Any:
    """A key that trees share if they differ only in the values in their arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(a.shape, a.dtype) if _is_array(a) else (type(a), a) for a in leaves]


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray)


def like_groups(kinds: Iterable[Any]) -> list[list[int]]:
    """The places of each kind. Those of a kind that is too rare to stack stand alone."""
    seen: list[Any] = []
    groups: list[list[int]] = []
    for place, kind in enumerate(kinds):
        if kind not in seen:  # a static field need not be hashable
            seen.append(kind)
            groups.append([])
        groups[seen.index(kind)].append(place)
    return [g for c in groups for g in ([c] if len(c) >= LEAST_STACK else [[i] for i in c])]


def stack(trees: list[Any]) -> Any:
    """Like trees as one, along a new first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def unstack(tree: Any) -> list[Any]:
    """Undo `stack`."""
    leaves, structure = jax.tree.flatten(tree)
    columns = (split(leaf, (leaf.shape[1:],) * len(leaf)) for leaf in leaves)
    return [jax.tree.unflatten(structure, row) for row in zip(*columns, strict=True)]


class Members(Frozen):
    """Manifolds of one kind, each with its own parameters."""

    first: Manifold
    #: For each leaf of `first`, its values in all members; or `None` if it is no array.
    parameters: list[Any]
    count: int = static()

    @classmethod
    def of(cls, manifolds: list[Manifold]) -> "Members":
        columns = zip(*map(jax.tree.leaves, manifolds), strict=True)
        stacked = [jnp.stack(column) if _is_array(column[0]) else None for column in columns]
        return cls(manifolds[0], stacked, len(manifolds))

    def map(self, function: Any, *stacked: Any) -> Any:
        """`function(member, *parts)` for all members at once."""
        shared, structure = jax.tree.flatten(self.first)

        def call(parameters: list[Any], *parts: Any) -> Any:
            leaves = (s if own is None else own for own, s in zip(parameters, shared, strict=True))
            return function(jax.tree.unflatten(structure, leaves), *parts)

        return jax.vmap(call, axis_size=self.count)(self.parameters, *stacked)
