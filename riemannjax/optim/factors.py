"""The geometry of a training step, applied to each factor of the parameters on its own."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from riemannjax._base import Ambient, Point, Tangent
from riemannjax._base.sharding import left_to_the_compiler
from riemannjax.linalg import vectors
from riemannjax.manifolds.flat.euclidean import Euclidean
from riemannjax.manifolds.manifold import Manifold
from riemannjax.manifolds.product import Power
from riemannjax.manifolds.spheres.sphere import Oblique, Sphere
from riemannjax.objective import derivatives
from riemannjax.optim.layout import Layout, is_entry


def per_factor(
    curved: Callable[..., Any], free: Callable[..., Any], *, scalar: bool = False
) -> Callable[..., Any]:
    """The function `(layout, *trees)` that takes powers apart.

    It calls `free(*arrays)` on free and Euclidean leaves, and `curved(manifold, *parts)` on every
    other factor. Results are sharded as the first tree is. `scalar` says that `curved` returns one
    number, so that only the axes of powers remain.
    """

    # Layers of one shape are traced once. An unused point still tells which devices to run on.
    @functools.partial(jax.jit, static_argnums=0, keep_unused=True)
    def on_rows(axes: int, factor: Manifold, *parts: Any) -> Any:
        function, like = curved, parts[0]
        for _ in range(axes):
            function = jax.vmap(function, (None, *[0] * len(parts)))
        if scalar:
            first = jax.tree.leaves(like)[0]
            like = jnp.sum(first, tuple(range(axes, first.ndim)))
        return left_to_the_compiler(function, factor, *parts, like=like)

    def visit(manifold: Manifold | None, *parts: Any) -> Any:
        axes, factor = _rows(manifold)
        if factor is None or isinstance(factor, Euclidean):
            return jax.tree.map(free, *parts)
        return on_rows(axes, vectors.cast_floats(factor, vectors.real_dtype(parts[0])), *parts)

    def apply(layout: Layout, params: Any, *trees: Any) -> Any:
        return jax.tree.map(visit, layout, params, *trees, is_leaf=is_entry)

    return apply


def _rows(manifold: Manifold | None) -> tuple[int, Manifold | None]:
    """How many leading axes count copies of one factor, and that factor."""
    if isinstance(manifold, Oblique):
        return 1, Sphere(manifold.p, field=manifold.field, retraction=manifold.retraction)
    if isinstance(manifold, Power):
        axes, factor = _rows(manifold.manifold)
        return axes + 1, factor
    return 0, manifold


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
