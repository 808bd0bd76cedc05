"""Riemannian derivatives of a plain JAX cost."""

from collections.abc import Callable
from typing import Any

from jax import Array

from riemannjax._base import Cost, Point, Tangent
from riemannjax.manifolds import Manifold, as_point, as_tangent
from riemannjax.objective.objective import Objective, iterate_at


def pullback(cost: Cost, manifold: Manifold, x: Point) -> Callable[..., Array]:
    """The function `(s, *args) -> cost(retract(x, s), *args)` on the tangent space at x.

    Only the tangent part of s counts. Where the metric is that of the ambient space, `jax.grad` of
    the pullback is therefore a tangent vector.
    """
    x = as_point(manifold, x)

    def pulled_back(s: Tangent, *args: Any) -> Array:
        step = manifold.to_tangent(x, as_tangent(manifold, x, s, "s"))
        return Objective(cost, manifold, args=args).value(manifold.retract(x, step))

    return pulled_back


def value_and_grad(cost: Cost, manifold: Manifold) -> Callable[..., tuple[Array, Tangent]]:
    """The function `(x, *args) -> (cost, Riemannian gradient)`."""

    def evaluate(x: Point, *args: Any) -> tuple[Array, Tangent]:
        iterate = iterate_at(Objective(cost, manifold, args=args), as_point(manifold, x))
        return iterate.value, iterate.grad

    return evaluate


def grad(cost: Cost, manifold: Manifold) -> Callable[..., Tangent]:
    """The function `(x, *args) -> Riemannian gradient`.

    For complex points it is the direction of steepest ascent: there is nothing to conjugate.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> rj.grad(lambda x: x[0] + x[1], rj.Sphere(2))(jnp.array([1.0, 0.0])).tolist()
    [0.0, 1.0]
    """
    evaluate = value_and_grad(cost, manifold)
    return lambda x, *args: evaluate(x, *args)[1]


def hvp(cost: Cost, manifold: Manifold) -> Callable[..., Tangent]:
    """The function `(x, v, *args) -> Riemannian Hessian at x applied to the tangent part of v`."""

    def product(x: Point, v: Tangent, *args: Any) -> Tangent:
        x = as_point(manifold, x)
        tangent = manifold.to_tangent(x, as_tangent(manifold, x, v))
        return Objective(cost, manifold, args=args).hessian(x)(tangent)

    return product
