"""The result of a constrained solve, with derivatives through its optimality conditions.

At a solution, x and the multipliers together are a critical point of the augmented Lagrangian. So
the implicit function theorem for smooth costs serves, on the product of the manifold with the space
of multipliers. The prox's derivative selects the active constraints.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Point
from riemannjax.engine import State, Stats
from riemannjax.engine.implicit.derivatives import End, with_derivatives
from riemannjax.engine.method import Answer
from riemannjax.linalg import vectors
from riemannjax.manifolds.flat.euclidean import Euclidean
from riemannjax.manifolds.product import Product
from riemannjax.objective import Objective
from riemannjax.objective.sums import plus
from riemannjax.solvers.constrained.schedule import Schedule
from riemannjax.solvers.constrained.terms import Terms


def _of_first(name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        *pairs, base = arguments
        result = base.functions.call(name, *(pair[0] for pair in pairs))
        return result if name == "cost" else (result, jnp.zeros_like(pairs[0][1]))

    return function


# Built once, since `jit` knows a function by its identity.
_OF_FIRST = {n: _of_first(n) for n in ("cost", "grad", "hvp", "euclidean_grad", "euclidean_hvp")}


def _smoothed(pair: tuple[Point, Array], terms: Terms, units: Array, weights: Array) -> Array:
    return terms.smoothed(pair[0], units * pair[1][: len(units)], weights)


def answer(
    objective: Objective, terms: Terms, state: State, plan: Schedule, status: Array
) -> Answer:
    """The answer at the solve's last state. Derivatives come from `objective` and `terms`."""
    outer, scales = terms.outer, plan.scales
    frozen = lax.stop_gradient(terms)
    c = frozen.inner(state.x)
    p, slopes = frozen.outer.shifted(c, plan.multipliers, plan.weights)
    violation = vectors.max_abs(frozen.outer.violations(c, p))

    # All weights give the same critical point. These give the Hessian's blocks similar sizes.
    units = (scales.stiffness + vectors.norm(slopes * scales.rates) / scales.reach) / scales.rates
    weights, space = units / scales.rates, Euclidean(max(outer.size, 1))
    functions = objective.functions
    own: Any = {name: f for name, f in _OF_FIRST.items() if getattr(functions, name) is not None}
    lifted = Objective(manifold=Product((objective.manifold, space)), args=(objective,), **own)
    # Terms may have no entries, but a manifold must have one.
    at, scaled = state.iterate, jnp.pad(slopes / units, (0, space.dim - outer.size))
    end = at._replace(x=(at.x, scaled), grad=(at.grad, jnp.zeros_like(scaled)))
    lagrangian = plus(lifted, _smoothed, terms, units, weights)
    (x, scaled), value = with_derivatives(End.SADDLE, lagrangian, end, status)

    slopes = _with_change(slopes, units * scaled[: outer.size])
    p = _with_change(p, outer.shifted(terms.inner(x), slopes, weights)[0])
    others = {
        "multipliers": terms.named(slopes),
        "violation": violation,
        "penalized": terms.trees(p).penalty,
    }
    return Answer(x, value, others, Stats(cost_evals=1))


@jax.custom_jvp
def _with_change(value: Array, source: Array) -> Array:
    """`value`, with the derivatives of `source`."""
    return value


_with_change.defjvp(lambda primals, tangents: (_with_change(*primals), tangents[1]))
