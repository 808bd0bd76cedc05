"""The geometry of a training step, applied to each factor of the parameters on its own."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from riemannjax._base import Ambient, Point, Tangent
from riemannjax.linalg import vectors
from riemannjax.manifolds.flat import Euclidean
from riemannjax.manifolds.manifold import Manifold
from riemannjax.manifolds.product import Power, Product
from riemannjax.manifolds.sphere import Oblique, Sphere
from riemannjax.objective import derivatives
from riemannjax.optim.layout import Layout, is_entry


def per_factor(curved: Callable[..., Any], free: Callable[..., Any]) -> Callable[..., Any]:
    """The function `(layout, *trees)` that takes products and powers apart.

    It calls `free(*arrays)` on free and Euclidean leaves, and `curved(manifold, *parts)` on every
    other factor.
    """
    curved = jax.jit(curved)  # layers of one shape are then traced once

    def visit(manifold: Manifold | None, *parts: Any) -> Any:
        if manifold is None or isinstance(manifold, Euclidean):
            return jax.tree.map(free, *parts)
        if isinstance(manifold, Oblique):
            row = Sphere(manifold.p, field=manifold.field, retraction=manifold.retraction)
            manifold = Power(row, manifold.n)
        if isinstance(manifold, Product):
            return apply(manifold.tree, *parts)
        if isinstance(manifold, Power):
            return jax.vmap(functools.partial(visit, manifold.manifold))(*parts)
        return curved(vectors.cast_floats(manifold, vectors.real_dtype(parts[0])), *parts)

    def apply(layout: Layout, params: Any, *trees: Any) -> Any:
        return jax.tree.map(visit, layout, params, *trees, is_leaf=is_entry)

    return apply


def unchanged(*arrays: Any) -> Any:
    """The last argument: what most operations come to on a free leaf."""
    return arrays[-1]


def _gradient(manifold: Manifold, x: Point, grad: Ambient) -> Tangent:
    # This linear cost has the loss's differential, so it has the loss's Riemannian gradient.
    ambient = vectors.conjugate(jax.tree.map(lambda g, a: g.astype(a.dtype), grad, x))
    return derivatives.grad(functools.partial(vectors.dot, ambient), manifold)(x)


def _displacement(manifold: Manifold, x: Point, step: Tangent) -> Ambient:
    moved = vectors.subtract(manifold.retract(x, step), x)
    # A retraction by 0 moves x by round-off, which would add up in rows that no batch touches.
    # The velocity is exactly 0 there, and unlike a constant it has the right derivative.
    return vectors.select(vectors.max_abs(step) == 0, manifold.velocity(x, step), moved)


#: `(layout, params)`: zero tangent vectors.
zeros = per_factor(lambda manifold, x: manifold.zero_tangent(x), jnp.zeros_like)
#: `(layout, params, grads)`: the Riemannian gradient, from the result of `jax.grad`.
gradient = per_factor(_gradient, lambda x, g: jnp.conj(g) if jnp.iscomplexobj(g) else g)
#: `(layout, params, steps)`: the updates that, added to the parameters, retract them.
displacement = per_factor(_displacement, unchanged)
#: `(layout, params, new_params, vectors)`: the vectors, carried to the new parameters.
transport = per_factor(lambda manifold, x, y, v: manifold.transport(x, y, v), unchanged)
