"""Riemannian derivatives of a plain JAX cost."""

from collections.abc import Callable
from typing import Any

from riemannjax._base import Cost, Point, Tangent
from riemannjax.manifolds import Manifold, as_point, as_tangent
from riemannjax.objective import autodiff
from riemannjax.objective.gradient import raised
from riemannjax.objective.objective import Objective


def pullback(
    cost: Cost, manifold: Manifold, x: Point, *, has_aux: bool = False
) -> Callable[..., Any]:
    """The function `(s, *args) -> cost(retract(x, s), *args)` on the tangent space at x.

    Only the tangent part of s counts. Where the metric is that of the ambient space, `jax.grad` of
    the pullback is therefore a tangent vector. With `has_aux` it returns `(value, aux)`.
    """
    x = as_point(manifold, x)

    def pulled_back(s: Tangent, *args: Any) -> Any:
        step = manifold.to_tangent(x, as_tangent(manifold, x, s, "s"))
        objective = Objective(cost, manifold, args=args, has_aux=has_aux)
        value, aux = objective.functions.value_and_aux(manifold.retract(x, step))
        return (value, aux) if has_aux else value

    return pulled_back


def value_and_grad(
    cost: Cost, manifold: Manifold, *, has_aux: bool = False
) -> Callable[..., tuple[Any, Tangent]]:
    """The function `(x, *args) -> (cost, Riemannian gradient)`.

    With `has_aux` the cost returns `(value, aux)`, and that pair stands in the first place.
    """

    def evaluate(x: Point, *args: Any) -> tuple[Any, Tangent]:
        x = as_point(manifold, x)
        functions = Objective(cost, manifold, args=args, has_aux=has_aux).functions
        result, ambient = autodiff.value_and_grad(functions.value_and_aux, x)
        return result if has_aux else result[0], raised(manifold, x, ambient)

    return evaluate


def grad(cost: Cost, manifold: Manifold, *, has_aux: bool = False) -> Callable[..., Any]:
    """The function `(x, *args) -> Riemannian gradient`, or `(gradient, aux)` with `has_aux`.

    For complex points it is the direction of steepest ascent: there is nothing to conjugate.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> rj.grad(lambda x: x[0] + x[1], rj.Sphere(2))(jnp.array([1.0, 0.0])).tolist()
    [0.0, 1.0]
    """
    evaluate = value_and_grad(cost, manifold, has_aux=has_aux)

    def gradient(x: Point, *args: Any) -> Any:
        result, found = evaluate(x, *args)
        return (found, result[1]) if has_aux else found

    return gradient


def hvp(cost: Cost, manifold: Manifold, *, has_aux: bool = False) -> Callable[..., Any]:
    """The function `(x, v, *args) -> Riemannian Hessian at x applied to the tangent part of v`.

    With `has_aux` it returns `(product, aux)`.
    """

    def product(x: Point, v: Tangent, *args: Any) -> Any:
        x = as_point(manifold, x)
        tangent = manifold.to_tangent(x, as_tangent(manifold, x, v))
        objective = Objective(cost, manifold, args=args, has_aux=has_aux)
        found = objective.hessian(x)(tangent)
        return (found, objective.functions.value_and_aux(x)[1]) if has_aux else found

    return product
