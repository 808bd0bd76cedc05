"""What a solver carries from one step to the next, and what one step reports."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Frozen, Point
from riemannjax._base.codes import Code
from riemannjax.objective import Hessian, Iterate


class Status(Code):
    """Why a solve ended. Results hold it as an integer array, which compares with these names."""

    #: The gradient norm meets a given `tol`; or, without one, no decrease beyond round-off is left,
    #: and a solver that uses the Hessian has found no way down from a saddle.
    #: Any test of curvature has passed too, and any constraints hold.
    CONVERGED = 0
    #: The limit on steps was reached.
    MAX_STEPS = 1
    #: The solver makes no more progress: round-off, bad scaling or a kink is in the way.
    STALLED = 2
    #: The cost or its gradient is NaN or infinite at the start, or wherever the solver turns.
    NON_FINITE = 3
    #: The start is not on the manifold.
    INVALID_START = 4
    #: A traced setting is out of range. A concrete one raises `ValueError` instead.
    INVALID_SETTING = 5
    #: Not ended: only a `State` has this status.
    RUNNING = 6
    #: The user's `stop` returned true, or a step gained less than `min_decrease`.
    STOPPED = 7
    #: The violation of the constraints stopped falling. No point near x meets them all.
    INFEASIBLE = 8


class StepKind(Code):
    """What a step did, as recorded in `History.kind`."""

    #: The start, a test that did not move x, or padding.
    NONE = 0
    #: A trial point was turned down.
    REJECTED = 1
    #: A step along the negative gradient.
    GRADIENT = 2
    #: A step with momentum, a conjugate direction or a quasi-Newton direction.
    ACCELERATED = 3
    #: The minimizer of a model built on the Hessian.
    NEWTON = 4
    #: A step along a direction in which the cost curves down.
    NEGATIVE_CURVATURE = 5
    #: A random perturbation and the steps after it, which together left a saddle.
    PERTURBATION = 6
    #: A return to the start, to try other constants.
    RESTART = 7


class Stats(Frozen):
    """Counts of work. A joint value and gradient counts once in each.

    Attributes:
        steps: outer steps, rejected ones included.
        cost_evals, grad_evals, hvp_evals: evaluations of the cost, gradients and Hessian products.
        rejected_steps: steps whose trial point was turned down.
        inner_limit_hits: steps in which an inner loop ran into its limit.
    """

    steps: Array | int = 0
    cost_evals: Array | int = 0
    grad_evals: Array | int = 0
    hvp_evals: Array | int = 0
    rejected_steps: Array | int = 0
    inner_limit_hits: Array | int = 0

    def __add__(self, other: "Stats") -> "Stats":
        return jax.tree.map(lambda a, b: jnp.int32(a) + jnp.int32(b), self, other)


def evaluations(count: Array | int) -> Stats:
    """The work of `count` calls of `Objective.evaluate`."""
    return Stats(cost_evals=count, grad_evals=count)


def work_of_products(hessian: Hessian, products: Array) -> Stats:
    """The work of making a Hessian, and of so many products with it."""
    grads = hessian.grad_evals + (2 * products if hessian.by_differences else 0)
    return Stats(cost_evals=hessian.cost_evals, grad_evals=grads, hvp_evals=products)


class Step(NamedTuple):
    """The outcome of `Solver.advance`."""

    #: The point that the step arrived at. It is dropped if rejected or not finite.
    trial: Iterate
    #: The next step's `state.memory`.
    memory: Any
    #: The evaluations that the step took.
    work: Stats
    #: A `StepKind`. x stays where it is under `NONE` and `REJECTED`.
    kind: Array | int
    #: Whether a point with a NaN or infinite cost was met on the way.
    met_non_finite: Array | bool = False
    #: Whether x has passed the solver's test of curvature, if it has one.
    verified: Array | bool = False


class Progress(Frozen):
    """The records against which a stall is judged."""

    value: Array
    least_grad_norm: Array
    greatest_grad_norm: Array
    #: Grows with each step that sets no record. At 1 the solve has stalled.
    idleness: Array
    #: Whether a non-finite cost was met since the last record.
    blocked: Array


class Finding(enum.IntEnum):
    """What the default stopping rule found at a point. Stored states hold these numbers."""

    #: No verdict was given.
    UNKNOWN = 0
    #: The gradient is far above its round-off, yet no step gains.
    SLOPE = 1
    #: The gradient jumps.
    KINK = 2
    #: x has run to the edge of the manifold, or of what floats can hold.
    NO_MINIMUM = 3
    #: A Newton step gains.
    GAIN = 4
    #: The Newton step could not be solved, or promises what no step gains.
    PRECISION = 5
    #: A step along negative curvature gains.
    SADDLE = 6
    PASSED = 7


class RuleMemory(Frozen):
    """What the default stopping rule remembers during a solve."""

    #: The norm of the start, or 1 if that is less.
    least_size: Array
    #: The gradient norm when `tol` was gauged: infinite before that, and 0 after a failure.
    gauged_at: Array
    #: The last `Finding`. `PASSED` holds only until x moves.
    finding: Array

    @staticmethod
    def unused(least_size: Array) -> "RuleMemory":
        """One for which a review is due."""
        never = jnp.full_like(least_size, jnp.inf)
        return RuleMemory(least_size, never, jnp.int32(Finding.UNKNOWN))

    @property
    def has_failed(self) -> Array:
        return (self.finding != Finding.UNKNOWN) & (self.finding != Finding.PASSED)

    def stored(self) -> "AutoTolerance":
        code = -self.finding.astype(self.gauged_at.dtype)
        measured_at = jnp.where(self.has_failed, code, self.gauged_at)
        return AutoTolerance(self.least_size, measured_at, self.finding == Finding.PASSED)


class AutoTolerance(Frozen):
    """A `RuleMemory` in the layout of stored states."""

    least_size: Array
    #: `gauged_at`, or minus the finding of a point that has failed.
    measured_at: Array
    #: Whether the point has passed, unless `measured_at` is negative.
    relaxed: Array

    def working(self) -> RuleMemory:
        passed = jnp.where(self.relaxed, Finding.PASSED, Finding.UNKNOWN)
        finding = jnp.where(self.measured_at < 0, -self.measured_at, passed).astype("int32")
        return RuleMemory(self.least_size, jnp.maximum(self.measured_at, 0), finding)


STATE_FORMAT = 1


class State(Frozen):
    """A solve between two steps: a pytree of plain arrays.

    `x`, `value`, `grad_norm`, `tol`, `status` and `stats` mean what they do in a `Solution`. The
    status is `RUNNING` until the solve ends. A solver's `advance` also reads `iterate`, `memory`,
    `key` and `running`. The other fields are internal.
    """

    iterate: Iterate
    status: Array
    stats: Stats
    tol: Array
    kind: Array
    memory: Any
    verified: Array
    start_scale: Array
    progress: Progress
    #: `None` under a given `tol`. Else an `AutoTolerance`, which the engine turns into its `rule`.
    auto_tol: Any
    seed: Array | None
    #: The version of this layout, so that a later release can tell what a checkpoint holds.
    format: Array

    @property
    def x(self) -> Point:
        return self.iterate.x

    @property
    def value(self) -> Array:
        return self.iterate.value

    @property
    def grad_norm(self) -> Array:
        return self.iterate.grad_norm

    @property
    def rule(self) -> RuleMemory:
        """`auto_tol` inside a solve that has no `tol`."""
        assert isinstance(self.auto_tol, RuleMemory)
        return self.auto_tol

    @property
    def running(self) -> Array:
        """Whether the solve goes on. Inner loops ask for no steps where it does not."""
        return self.status == Status.RUNNING

    @property
    def key(self) -> Array:
        """A random key that is new at each step, for randomized solvers."""
        if self.seed is None:
            raise ValueError("This state has no key: its solver did not declare `randomized`.")
        seed = jax.random.wrap_key_data(self.seed, impl="threefry2x32")
        return jax.random.fold_in(seed, self.stats.steps)


def with_working_rule(state: State) -> State:
    """A state as the user holds it, with the default rule's memory as the engine takes it."""
    return state if state.auto_tol is None else state._replace(auto_tol=state.auto_tol.working())


def is_unevaluated(state: State) -> Array:
    """Whether the cost has yet to be evaluated at the start, as in step zero."""
    return jnp.equal(state.stats.cost_evals, 0)


def only_if(state: State, condition: Array) -> State:
    """The state, marked as ended unless the condition holds, so that inner loops skip it."""
    return state._replace(status=jnp.where(condition, state.status, jnp.int32(Status.STALLED)))
