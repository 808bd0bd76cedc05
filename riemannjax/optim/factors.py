"""The geometry of a training step, applied to each factor of the parameters on its own."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AxisType

from riemannjax._base import Ambient, Point, Tangent, validate
from riemannjax._base.sharding import left_to_the_compiler, sharded_like
from riemannjax.linalg import vectors
from riemannjax.manifolds import stacking
from riemannjax.manifolds.flat.euclidean import Euclidean
from riemannjax.manifolds.manifold import Manifold
from riemannjax.manifolds.product import Power
from riemannjax.manifolds.rearranged import Rearranged, on_model
from riemannjax.manifolds.spheres.sphere import Oblique, Sphere
from riemannjax.objective import derivatives
from riemannjax.optim.layout import Layout, is_entry


def per_factor(
    curved: Callable[..., Any],
    free: Callable[..., Any],
    *,
    scalar: bool = False,
    stacks: bool = False,
    skips: tuple[type, ...] = (),
) -> Callable[..., Any]:
    """The function `(layout, *trees)` that takes powers apart.

    It calls `free(*arrays)` on free and Euclidean leaves, and `curved(manifold, *parts)` on every
    other factor. Results are sharded as the first tree is.

    Args:
        scalar: whether `curved` returns one number, so that only the axes of powers remain.
        stacks: whether like leaves share one batched call, which compiles once but copies them.
        skips: classes of manifolds on which the result is the last tree's part, as it is.
    """

    def on_factors(manifold: Manifold, *parts: Any) -> Any:
        if isinstance(manifold, Rearranged):
            return on_model(manifold, for_each_entry if scalar else on_factors, *parts)
        if (factor := _row_of(manifold)) is None:
            return curved(manifold, *parts)
        return jax.vmap(functools.partial(on_factors, factor))(*parts)

    # A model's axes are not the leaf's, so each entry gets the number of its factor.
    def for_each_entry(model: Manifold, x: Any, *others: Any) -> Any:
        numbers = on_factors(model, x, *others)
        return lax.broadcast_in_dim(numbers, x.shape, range(numbers.ndim))

    # Layers of one shape are traced once. An unused point still tells which devices to run on.
    @functools.partial(jax.jit, keep_unused=True)
    def on_leaf(manifold: Manifold, *parts: Any) -> Any:
        (axes, factor), like = rows_of(manifold), parts[0]
        manifold = vectors.cast_floats(manifold, vectors.real_dtype(like))
        if scalar and not isinstance(factor, Rearranged):
            first = jax.tree.leaves(like)[0]
            like = jnp.sum(first, tuple(range(axes, first.ndim)))
        return left_to_the_compiler(on_factors, manifold, *parts, like=like)

    def apply(layout: Layout, *trees: Any) -> Any:
        structure: Any
        entries, structure = jax.tree.flatten(layout, is_leaf=is_entry)
        results, curved_rows = {}, {}
        for place, row in enumerate(
            zip(entries, *map(structure.flatten_up_to, trees), strict=True)
        ):
            if (factor := rows_of(row[0])[1]) is None or isinstance(factor, Euclidean):
                results[place] = jax.tree.map(free, *row[1:])
            elif isinstance(factor, skips):
                results[place] = row[-1]
            else:
                curved_rows[place] = row
        rows = list(curved_rows.values())
        found = batched(on_leaf, rows) if stacks else [on_leaf(*row) for row in rows]
        results.update(zip(curved_rows, found, strict=True))
        tree = structure.unflatten(results[place] for place in range(len(entries)))
        return sharded_like(tree, trees[0])

    return apply


def batched(function: Callable[..., Any], rows: list[Any]) -> list[Any]:
    """`function(*row)` for each row. Under `jit`, like rows share one call."""

    def kind_of(row: Any) -> Any:
        return jax.tree.structure(row), list(map(jax.typeof, jax.tree.leaves(row)))

    # Along automatic axes a trace does not know the shardings, and a stack would mix them.
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(rows))
    if not validate.is_traced(rows) or any(AxisType.Auto in mesh.axis_types for mesh in meshes):
        return [function(*row) for row in rows]
    results: dict[int, Any] = {}
    for group in stacking.like_groups(map(kind_of, rows)):
        if len(group) == 1:
            results[group[0]] = function(*rows[group[0]])
        else:
            found = jax.vmap(function)(*stacking.stack([rows[place] for place in group]))
            results.update(zip(group, stacking.unstack(found), strict=True))
    return [results[place] for place in range(len(rows))]


def _row_of(manifold: Manifold) -> Manifold | None:
    """The factor of which the first axis counts copies, if there is one."""
    if isinstance(manifold, Oblique):
        return Sphere(manifold.p, field=manifold.field, retraction=manifold.retraction)
    return manifold.manifold if isinstance(manifold, Power) else None


def rows_of(manifold: Any) -> tuple[int, Any]:
    """How many leading axes count copies of one factor, and that factor."""
    if (row := _row_of(manifold)) is None:
        return 0, manifold
    axes, factor = rows_of(row)
    return axes + 1, factor


def unchanged(*arrays: Any) -> Any:
    """The last argument: what most operations come to on a free leaf."""
    return arrays[-1]


def gradient_on(manifold: Manifold, x: Point, grad: Ambient) -> Tangent:
    # This linear cost has the loss's differential, so it has the loss's Riemannian gradient.
    ambient = vectors.conjugate(jax.tree.map(lambda g, a: g.astype(a.dtype), grad, x))
    return derivatives.grad(functools.partial(vectors.dot, ambient), manifold)(x)


def displacement_on(manifold: Manifold, x: Point, step: Tangent) -> Ambient:
    moved = vectors.subtract(manifold.retract(x, step), x)
    # A retraction by 0 moves x by round-off, which would add up in rows that no batch touches.
    # The velocity is exactly 0 there, and unlike a constant it has the right derivative.
    return vectors.select(vectors.max_abs(step) == 0, manifold.velocity(x, step), moved)


def free_gradient(x: Any, grad: Any) -> Any:
    return jnp.conj(grad) if jnp.iscomplexobj(grad) else grad


#: `(layout, params)`: zero tangent vectors.
zeros = per_factor(lambda manifold, x: manifold.zero_tangent(x), jnp.zeros_like)
#: `(layout, params, grads)`: the Riemannian gradient, from the result of `jax.grad`.
gradient = per_factor(gradient_on, free_gradient, stacks=True)
#: `(layout, params, steps)`: the updates that, added to the parameters, retract them.
displacement = per_factor(displacement_on, unchanged, stacks=True)
#: `(layout, params, new_params, vectors)`: the vectors, carried to the new parameters.
transport = per_factor(lambda m, x, y, v: m.transport(x, y, v), unchanged, stacks=True)
