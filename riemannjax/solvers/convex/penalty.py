"""An objective plus a multiple of the squared distance to a point."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from riemannjax._base import Point
from riemannjax.linalg import vectors
from riemannjax.manifolds import Manifold
from riemannjax.objective import Objective


def _penalty(x: Point, manifold: Manifold, anchor: Point, weight: Array) -> Array:
    return weight * manifold.squared_dist(x, anchor) / 2


def _summed(name: str, of_penalty: Callable[..., Any]) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        *where, base, anchor, weight = arguments
        penalty = Objective(_penalty, base.manifold, args=(base.manifold, anchor, weight))
        own = base.functions.call(name, *where)
        return vectors.add(own, of_penalty(penalty, *where))

    return function


_OF_PENALTY: dict[str, Callable[..., Any]] = {
    "cost": lambda penalty, x: penalty.value(x),
    "grad": lambda penalty, x: penalty.evaluate(x).grad,
    "hvp": lambda penalty, x, v: penalty.hessian(x)(v),
    "euclidean_grad": lambda penalty, x: penalty.functions.ambient_grad(x),
    "euclidean_hvp": lambda penalty, x, v: jax.jvp(penalty.functions.ambient_grad, (x,), (v,))[1],
}
# Built once, since `jit` knows a function by its identity.
_SUMS = {name: _summed(name, of_penalty) for name, of_penalty in _OF_PENALTY.items()}


def penalized(objective: Objective, anchor: Point, weight: Array) -> Objective:
    """cost(x) + weight·dist(x, anchor)²/2. Derivatives that were written by hand stay in use."""
    functions: Any = {n: f for n, f in _SUMS.items() if getattr(objective.functions, n) is not None}
    return Objective(manifold=objective.manifold, args=(objective, anchor, weight), **functions)
