"""Levenberg–Marquardt, which turns to Newton's model where the residuals stay large."""

import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Operator, Point, Real, Tangent, static, validate
from riemannjax.engine import (
    Patience,
    Solver,
    State,
    Stats,
    Step,
    StepKind,
    evaluations,
    roundoff,
    setting,
)
from riemannjax.engine.state import is_unevaluated
from riemannjax.linalg import any_lane, vectors
from riemannjax.manifolds import box_of, clipped
from riemannjax.objective import Iterate, Objective, given_preconditioner, hessian_at
from riemannjax.objective.squares.gauss_newton import (
    Factor,
    GaussNewton,
    Linear,
    units_of,
)
from riemannjax.solvers.newton import model_based
from riemannjax.solvers.newton.bounded_step import Leg
from riemannjax.solvers.newton.damped_system import DampedSystem, in_coordinates

# A step is accepted if it achieves this share of the promised decrease. The undamped trial of
# `_with_leap` must achieve the second share.
_ACCEPTANCE, _LEAP_ACCEPTANCE = 1e-3, 0.75
# The greatest length of the geodesic correction, relative to the step. A longer one shows that the
# step outruns the residual's linearization, and may land on a plateau even if the cost falls.
_MOST_BEND = 0.375
# A variable whose column fades keeps its damping for a while, or it would run off for good.
_SCALE_MEMORY = 0.8
# The share of its patience after which a solve drops those scales.
_IDLE = 0.25
# A factorization costs about as many solves as this, so a step that takes more asks for a new one.
_STALE_PRODUCTS = 12
_MOST_PRODUCTS = 1000


class Memory(NamedTuple):
    damping: Array
    #: The factor on the damping if the next step is rejected.
    growth: Array
    #: Whether the next step's model has the true Hessian.
    newton: Array
    #: The point, the damping and the scale of each coordinate for which JᵀJ was last factored.
    anchor: Point
    anchor_damping: Array
    scales: Array
    #: Whether the next step makes x the anchor, even if its model reuses factors.
    renews: Array
    #: It follows from the anchor. A stored state lacks it, and so does not depend on its form.
    factor: Factor | None = None


class LevenbergMarquardt(Solver):
    """The default solver of `least_squares`.

    A step solves (JᵀJ + λD²)s = −Jᵀr, for the Jacobian J of the residual's pullback. D holds the
    norms of J's columns, so the variables' units do not matter. J may be rank-deficient.

    Where residuals stay large, that converges only linearly. The true Hessian then takes the place
    of JᵀJ, and the factor of JᵀJ + λD² preconditions it. With a factor, each step is also bent to
    follow a curved valley (Transtrum and Sethna, "Improvements to the Levenberg–Marquardt
    algorithm for nonlinear least-squares minimization").

    Args:
        linear_solver: "qr" for a dense J; "cholesky" for the sparse J of an `Indexed` residual; or
            "cg", which needs no factorization and takes a `preconditioner`. "auto" takes the first
            of these that suits the problem's size and kind.
        initial_damping: λ for the first step. A start near the solution can do with far less.
    """

    linear_solver: str = static(default="auto")
    initial_damping: Real = setting(1e-4, above=0)

    default_max_steps: ClassVar[int] = 1000
    takes_preconditioner: ClassVar[bool] = True
    _uses_hessian: ClassVar[bool] = True
    _has_bounded_steps: ClassVar[bool] = True
    _patience: ClassVar[Patience] = Patience(negligible=3, drowned=12, other=100)

    def __post_init__(self) -> None:
        super().__post_init__()
        options = "auto", "qr", "cholesky", "cg"
        validate.choice("LevenbergMarquardt: linear_solver", self.linear_solver, options)

    @property
    def _leaves_saddles(self) -> bool:
        return True

    @property
    def _linear_solver(self) -> str:
        return self.linear_solver

    def init_memory(self, objective: Objective, start: Iterate) -> Memory:
        damping, false = jnp.asarray(self.initial_damping, start.value.dtype), jnp.bool_(False)
        scales = objective.functions.gauss_newton.origin(objective.manifold, start.x)
        return Memory(damping, jnp.full_like(damping, 2), false, start.x, damping, scales, false)

    def _working_memory(
        self, objective: Objective, memory: Memory, derived: Memory | None
    ) -> tuple[Memory, Stats]:
        derived = _factored(objective, memory)[0] if derived is None else derived
        return memory._replace(scales=derived.scales, factor=derived.factor), evaluations(1)

    def _stored_memory(self, memory: Memory) -> Memory:
        return memory._replace(factor=None)

    def _started_anew(
        self, objective: Objective, state: State, at: Iterate
    ) -> tuple[Iterate, Memory]:
        fresh = self.init_memory(objective, at)
        return at, fresh._replace(renews=jnp.bool_(True), factor=state.memory.factor)

    def _preconditioner(self, objective: Objective, state: State) -> Operator | None:
        if objective.functions.preconditioner is not None:
            return super()._preconditioner(objective, state)
        model: GaussNewton = objective.functions.gauss_newton
        return model.on_tangents(objective.manifold, state.x, state.memory.factor)

    def advance(self, objective: Objective, state: State) -> Step:
        old, hessian = state.iterate, hessian_at(objective, state.iterate)
        before, (state, leaps) = state.memory, _with_leap(state)
        memory, product, is_fresh = _renewed(objective, state)
        plan = _planned(objective, state, memory, model_based.finite(objective, hessian), product)
        trial, change, new_grad = roundoff.try_step(objective, old, plan.step, state.start_scale)
        share = change / jnp.where(plan.promised < 0, plan.promised, -1)
        least_share = jnp.where(leaps, _LEAP_ACCEPTANCE, _ACCEPTANCE)
        accepted = (plan.promised < 0) & (share > least_share) & ~plan.outruns

        # Gauss–Newton leaves out the residual's curvature. That matters in the last steps towards a
        # cost that stays large; and wherever it misjudges a cost that was quadratic over the step.
        undamped = memory.damping < plan.curvature / 10
        nearing = accepted & undamped & (-plan.promised < old.value / 100)
        by_slopes = objective.manifold.inner(old.x, vectors.add(old.grad, new_grad), plan.step) / 2
        excusable = jnp.maximum(8 * jnp.abs(change - by_slopes), -plan.promised / 4)
        misjudged = jnp.abs(change - plan.promised) > excusable
        holds = accepted & (share > 0.25) & ~plan.inner.indefinite
        newton = jnp.where(memory.newton, holds, nearing | misjudged)

        renews = ~newton | (plan.inner.products > _STALE_PRODUCTS)
        memory = _with_next_damping(memory, accepted, share, plan.curvature)
        damping, growth = vectors.select(
            leaps & ~accepted, (before.damping, before.growth), (memory.damping, memory.growth)
        )
        memory = memory._replace(damping=damping, growth=growth, newton=newton, renews=renews)
        work = model_based.work_of_step(hessian, plan.inner.products, plan.inner.hit_limit)
        work += evaluations(is_fresh) + plan.work
        kind = jnp.where(accepted, StepKind.NEWTON, StepKind.REJECTED)
        return Step(trial, memory, work, kind)


def _with_leap(state: State) -> tuple[State, Array]:
    """After a solve's first rejection, try one leap: a Gauss–Newton step with next to no damping.

    Far from the answer the damping itself can be at fault. It holds back variables that ought to
    move as one, such as a map's poses, and so strains their ties. More damping never mends that.
    """
    memory: Memory = state.memory
    least = vectors.epsilon(memory.damping) ** 0.75
    leaps = (state.kind == StepKind.REJECTED) & (state.stats.rejected_steps == 1)
    leaps &= memory.damping > 10 * least
    memory = memory._replace(
        damping=jnp.where(leaps, least, memory.damping),
        newton=memory.newton & ~leaps,
        renews=memory.renews | leaps,
    )
    return state._replace(memory=memory), leaps


class _Plan(NamedTuple):
    step: Tangent
    #: The change in the undamped model.
    promised: Array
    #: That of the damped model along the step, in the damping's units.
    curvature: Array
    #: Whether the step bends too much.
    outruns: Array
    inner: Leg
    #: That of the bend.
    work: Stats


def _planned(
    objective: Objective, state: State, memory: Memory, hessian: Operator, product: Linear | None
) -> _Plan:
    """Minimize the damped model, and bend the step along with the residual."""
    manifold, model, old = objective.manifold, objective.functions.gauss_newton, state.iterate
    assert memory.factor is not None
    norms, parts = memory.factor
    weights, units = _weights(memory.scales, norms), units_of(norms)
    frame, inverse = model.frame(manifold, old.x, units), functools.partial(model.solve, parts)
    if (given := given_preconditioner(objective, old.x)) is not None:
        inverse = model.on_coordinates(manifold, old.x, units, given)

    def by_hessian(c: Array) -> Array:
        return frame.pairings(hessian(frame.vector(c)))

    def damped(c: Array) -> Array:
        image = (
            by_hessian(c) if product is None else lax.cond(memory.newton, by_hessian, product, c)
        )
        return image + memory.damping * weights * c

    # The model is divided by the gradient's norm, so that float32 squares stay in range.
    gradient = frame.pairings(old.grad)
    size = vectors.norm(gradient)
    system = DampedSystem(
        gradient=vectors.reciprocal(size) * gradient,
        multiply=damped,
        inverse=inverse,
        is_exact=~memory.newton & model.exact,
        per_cost=(size / jnp.sqrt(old.value)) ** 2,
        max_products=min(2 * manifold.dim + 10, _MOST_PRODUCTS),
    )
    if (box := box_of(manifold)) is None:
        inner, is_straight = system.solved(state.running), jnp.bool_(True)
    else:
        if product is None:
            by_factor = functools.partial(model.multiply, parts)
            system = system._replace(
                multiply=lambda c: lax.cond(memory.newton, damped, by_factor, c)
            )
        room = box.room(old.x, state.progress.blocked)
        room = in_coordinates(room, model.frame(manifold, old.x), size * units)
        inner, is_straight = system.solved_within(room, state.running)
    step, outruns, work = frame.vector(size * inner.step), jnp.bool_(False), Stats()
    squared_length = vectors.dot(inner.step, weights * inner.step)
    if model.exact and (bending := model.bending(manifold, old.x, step)) is not None:

        def correction() -> Array:
            return inverse(frame.pairings(bending(old.x, step))) / (-2 * size)

        bend = lax.cond(any_lane(state.running), correction, lambda: jnp.zeros_like(gradient))
        squared_bend = vectors.dot(bend, weights * bend) / squared_length
        outruns, work = squared_bend > _MOST_BEND**2, Stats(cost_evals=2, grad_evals=1)
        # No bend is added if the second derivative is not finite, or a bound has cut the step.
        bends = (squared_bend <= _MOST_BEND**2) & is_straight
        step = frame.vector(size * (inner.step + jnp.where(bends, bend, 0)))
    promised = (inner.model_value - memory.damping * squared_length / 2) * size * size
    return _Plan(step, promised, -2 * inner.model_value / squared_length, outruns, inner, work)


def _factored(objective: Objective, memory: Memory) -> tuple[Memory, Linear | None]:
    """The memory with the factor at its anchor, and the product with JᵀJ there."""
    # A stored anchor may lie outside today's bounds.
    anchor = clipped(objective.manifold, memory.anchor)
    norms, factored, product = objective.functions.gauss_newton.at(objective.manifold, anchor)
    scales = jnp.maximum(memory.scales, norms)
    factor = Factor(norms, factored(memory.anchor_damping * _weights(scales, norms)))
    return memory._replace(scales=scales, factor=factor), product


def _renewed(objective: Objective, state: State) -> tuple[Memory, Linear | None, Array]:
    """The same for this step, at a new anchor if one is due; and whether it was."""
    memory: Memory = state.memory
    fades = (state.kind != StepKind.REJECTED) & (state.kind != StepKind.NONE)
    scales = jnp.where(fades, _SCALE_MEMORY * memory.scales, memory.scales)
    # Old scales may be all that holds a variable back, so a solve drops them before it stalls.
    idles = state.progress.idleness > _IDLE
    moved = memory._replace(
        anchor=state.x, anchor_damping=memory.damping, scales=jnp.where(idles, 0, scales)
    )
    if not objective.functions.gauss_newton.reuses:
        return *_factored(objective, moved), jnp.bool_(True)
    due = memory.renews | idles | is_unevaluated(state)
    renewed, product = lax.cond(due, lambda: _factored(objective, moved), lambda: (memory, None))
    return renewed, product, due


def _weights(scales: Array, column_norms: Array) -> Array:
    """D², in the model's scaled coordinates."""
    return jnp.clip(scales * units_of(column_norms), 1, vectors.tiny(scales) ** -0.25) ** 2


def _with_next_damping(memory: Memory, accepted: Array, share: Array, curvature: Array) -> Memory:
    """Nielsen's rule, tied to the damped model's curvature along the step.

    A damping far below that changes nothing. So it falls no further, which would only amplify
    round-off along a gauge freedom, and after a rejection it rises at once to where it counts.
    """
    damping, bound = memory.damping, vectors.tiny(curvature) ** 0.5
    eased = damping * jnp.maximum(1 - (2 * share - 1) ** 3, 0.1)
    eased = jnp.fmax(eased, jnp.fmin(damping, 1e-6 * curvature))
    raised = jnp.fmax(damping * memory.growth, curvature / 100)
    return memory._replace(
        damping=jnp.clip(jnp.where(accepted, eased, raised), bound, 1 / bound),
        growth=jnp.where(accepted, 2, jnp.minimum(2 * memory.growth, 1e4)),
    )
