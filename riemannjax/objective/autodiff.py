"""First and second derivatives, by whichever mode of differentiation a function allows."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from riemannjax._base import Ambient, Point, Traced
from riemannjax.linalg import vectors
from riemannjax.objective.errors import UntraceableError, no_gradient

#: What JAX and its libraries raise where a rule of differentiation is missing.
REFUSALS = (TypeError, ValueError, RuntimeError)
# The largest x for forward mode, which holds the cost's intermediate values once for each entry.
_MAX_FORWARD_ENTRIES = 1000

#: From x to a gradient and whatever comes with it.
Gradient = Callable[[Point], tuple[Ambient, Any]]


def value_and_grad(cost: Callable[[Point], tuple[Array, Any]], x: Point) -> tuple[Any, Ambient]:
    """The cost's pair (value, aux), and the gradient of the value.

    Uses reverse mode. If JAX refuses, as for a `while_loop`, a small x falls back on forward mode.
    """
    try:
        result, conjugate_grad = jax.value_and_grad(cost, has_aux=True)(x)
        return result, vectors.conjugate(conjugate_grad)
    except UntraceableError:
        raise
    except REFUSALS as refusal:
        result = cost(x)  # a fault in the cost itself shows here, as it is
        flat, rebuild = vectors.real_coordinates(x)
        forward = jax.jacfwd(lambda entries: cost(rebuild(entries))[0])
        traced = runnable(forward, flat) if flat.size <= _MAX_FORWARD_ENTRIES else None
        if traced is None:
            raise no_gradient(refusal, _MAX_FORWARD_ENTRIES) from refusal
    return result, rebuild(traced(flat))


def runnable(function: Callable[..., Any], *inputs: Any) -> Traced | None:
    """A function that differentiates another, traced; or `None` if JAX refuses."""
    try:
        traced = Traced.of(function, *inputs)
    except REFUSALS:
        return None
    return traced if traced.can_run else None


def _forward_over(gradient: Gradient, x: Point) -> Any:
    return jax.linearize(gradient, x, has_aux=True)


def _reverse_over(gradient: Gradient, x: Point) -> Any:
    """Hessian products by reverse mode, which serves since the Hessian is its own adjoint."""
    grad, pull_back, rest = jax.vjp(gradient, x, has_aux=True)
    return grad, lambda v: vectors.conjugate(pull_back(vectors.conjugate(v))[0]), rest


def linearize(gradient: Gradient, x: Point) -> tuple[Ambient, Traced, Any] | None:
    """The gradient, its derivative and its aux data; or `None` if neither mode can do that."""
    for mode in (_forward_over, _reverse_over):
        try:
            grad, derivative, rest = mode(gradient, x)
        except UntraceableError:
            raise
        except REFUSALS:
            continue
        # Traced anew, since JAX's own result can hide a tracer in its tree structure.
        if (hessian := runnable(derivative, x)) is not None:
            return grad, hessian, rest
    return None
