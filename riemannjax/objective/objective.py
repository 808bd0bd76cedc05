"""A cost on a manifold, with its derivatives: all that a solver sees of a problem."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import (
    Ambient,
    Cost,
    Frozen,
    Operator,
    Point,
    Tangent,
    is_fixed,
    jit_by_trace,
    weak_jit,
)
from riemannjax._base.tracing.hoisting import hoisted
from riemannjax.linalg import vectors
from riemannjax.manifolds import Manifold, box_of, pack, packed, require_manifold
from riemannjax.objective import stiff_rows
from riemannjax.objective.functions import Functions
from riemannjax.objective.gradient import iterate_of, pulled_through
from riemannjax.objective.hessian import Hessian, hessian_of
from riemannjax.objective.iterate import Iterate, Pulled
from riemannjax.objective.sparse_args import args_for
from riemannjax.objective.squares.cost import SumOfSquares
from riemannjax.objective.squares.gauss_newton import Factor
from riemannjax.objective.squares.jacobians import model_of


class Objective(Frozen):
    """A cost on a manifold, as a pytree. `Solver.init` and `Solver.step` take one.

    The arguments are those of `riemannjax.minimize`, which describes them. The field `functions` is
    internal.
    """

    manifold: Manifold
    functions: Functions

    def __init__(
        self,
        cost: Cost,
        manifold: Manifold,
        *,
        args: tuple[Any, ...] = (),
        grad: Callable[..., Tangent] | None = None,
        hvp: Callable[..., Tangent] | None = None,
        euclidean_grad: Callable[..., Ambient] | None = None,
        euclidean_hvp: Callable[..., Ambient] | None = None,
        preconditioner: Callable[..., Tangent] | None = None,
        has_aux: bool = False,
    ) -> None:
        require_manifold(manifold)
        functions = Functions.checked(
            args_for(cost, manifold, args),
            cost,
            has_aux,
            grad=grad,
            hvp=hvp,
            euclidean_grad=euclidean_grad,
            euclidean_hvp=euclidean_hvp,
            preconditioner=preconditioner,
        )
        self._set(manifold=manifold, functions=functions)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Older pickles hold the functions in a dict, and the data beside it."""
        if "_functions" in fields:
            fields["functions"] = Functions(fields.pop("_args"), **fields.pop("_functions"))
        self._set(**fields)

    def value(self, x: Point) -> Array:
        """The cost at x, in the precision of x."""
        return self.functions.value(x)

    def evaluate(self, x: Point) -> Iterate:
        """The cost and the gradient at x. Counts as one evaluation of each."""
        return _compiled(iterate_at, self)(self, x)

    def evaluate_pullback(self, x: Point, s: Tangent) -> Pulled:
        """The pullback at x and its gradient, at s. Counts as one evaluation of each."""
        return _compiled(_pullback_at, self)(self, x, s)

    def hessian(self, x: Point) -> Operator:
        """The Riemannian Hessian at x, as a function on tangent vectors.

        This is the Hessian at 0 of the pullback through the geodesic's Taylor polynomial. The cost
        is linearized here, once, so each product pays for the linear part alone.
        """
        return hessian_of(self.functions, self.manifold, x).apply

    def precondition(self, x: Point, v: Tangent) -> Tangent:
        """The preconditioner at x applied to v; v itself if there is none."""
        if self.functions.preconditioner is None:
            return v
        return self.manifold.to_tangent(x, self.functions.call_for(v, "preconditioner", x, v))


def prepared(
    objective: Objective, x: Point, *, packs: bool = True, linear_solver: str | None = None
) -> tuple[Objective, Point]:
    """The objective and x as the engine takes them: in the precision of x, packed, and traced.

    Given a `linear_solver`, the cost must be a sum of squares, and gains its Gauss–Newton model.
    """
    given = objective.functions
    manifold = vectors.cast_floats(objective.manifold, vectors.real_dtype(x))
    # An `Indexed` residual names factors of the user's own tree, so that tree is not packed.
    if packs and not (isinstance(given.cost, SumOfSquares) and given.cost.terms):
        manifold = packed(manifold)
    x = pack(manifold, x)
    functions = given.traced(manifold, x)
    if linear_solver is not None:
        functions = functions._replace(gauss_newton=model_of(given, manifold, x, linear_solver))
    return objective._replace(manifold=manifold, functions=functions), x


def given_preconditioner(objective: Objective, x: Point) -> Operator | None:
    """The user's preconditioner at x, if any. Its work on x alone is done here, once."""
    if objective.functions.preconditioner is None:
        return None
    return hoisted(lambda v: objective.precondition(x, v), objective.manifold.zero_tangent(x))


def preconditioner_at(objective: Objective, x: Point) -> Operator | None:
    """The best approximation of the inverse Hessian that the objective offers, if any."""
    functions = objective.functions
    if functions.preconditioner is not None:
        return given_preconditioner(objective, x)
    if functions.stiff_rows is not None:
        return stiff_rows.inverse_at(functions.stiff_rows, objective.manifold, x)
    if functions.gauss_newton is None:
        return None
    frozen, x = lax.stop_gradient((objective, x))
    model = frozen.functions.gauss_newton
    norms, factored, _ = model.at(frozen.manifold, x)
    # Damp just enough that round-off does not grow along directions that the cost ignores.
    factor = Factor(norms, factored(jnp.full_like(norms, vectors.epsilon(x) ** (2 / 3))))
    apply = model.on_tangents(frozen.manifold, x, factor)
    return lambda v: apply(lax.stop_gradient(v))


def on_face(objective: Objective, at: Iterate) -> tuple[Objective, Iterate]:
    """Both on the face of the iterate, if the manifold has bounds. Evaluations ignore faces."""
    if (box := box_of(objective.manifold)) is None:
        return objective, at
    face = box.face(at.x, at.grad)
    return objective._replace(manifold=face), at._replace(grad=face.free_part(at.grad))


def iterate_at(objective: Objective, x: Point) -> Iterate:
    """`evaluate`, without `jit`."""
    return iterate_of(objective.functions, objective.manifold, x)


def hessian_at(objective: Objective, at: Iterate) -> Hessian:
    """The Hessian for inner solvers. Its results are not projected, since they do that anyway."""
    return hessian_of(objective.functions, objective.manifold, at.x, at)


def _pullback_at(objective: Objective, x: Point, s: Tangent) -> Pulled:
    retract = functools.partial(objective.manifold.retract, x)
    return pulled_through(retract, objective.functions, objective.manifold, x, s)


_COMPILED = {f: (weak_jit(f), jit_by_trace(f)) for f in (iterate_at, _pullback_at)}


def _compiled(function: Any, objective: Objective) -> Callable[..., Any]:
    """An objective that holds an object is traced at each call, since the object may change."""
    by_identity, by_trace = _COMPILED[function]
    return by_identity if is_fixed(objective.functions) else by_trace
