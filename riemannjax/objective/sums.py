"""An objective plus one more smooth term."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from riemannjax._base import Point
from riemannjax.linalg import vectors
from riemannjax.objective.objective import Objective

_OF_TERM: dict[str, Callable[..., Any]] = {
    "cost": lambda term, x: term.value(x),
    "grad": lambda term, x: term.evaluate(x).grad,
    "hvp": lambda term, x, v: term.hessian(x)(v),
    "euclidean_grad": lambda term, x: term.functions.ambient_grad(x),
    "euclidean_hvp": lambda term, x, v: jax.jvp(term.functions.ambient_grad, (x,), (v,))[1],
}


def _summed(name: str, of_term: Callable[..., Any]) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        *where, base, term, args = arguments
        added = Objective(term, base.manifold, args=args)
        return vectors.add(base.functions.call(name, *where), of_term(added, *where))

    return function


def _preconditioner(x: Point, v: Any, base: Objective, *_: Any) -> Any:
    return base.functions.call("preconditioner", x, v)


# Built once, since `jit` knows a function by its identity.
_SUMS = {name: _summed(name, of_term) for name, of_term in _OF_TERM.items()}
_SUMS["preconditioner"] = _preconditioner


def plus(objective: Objective, term: Callable[..., Array], *args: Any) -> Objective:
    """cost(x) + term(x, *args). Derivatives and a preconditioner written by hand stay in use."""
    functions: Any = {n: f for n, f in _SUMS.items() if getattr(objective.functions, n) is not None}
    return Objective(manifold=objective.manifold, args=(objective, term, args), **functions)
