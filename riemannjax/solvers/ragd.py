"""Zhang and Sra, "An estimate sequence for geodesically convex optimization"."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax import _validate, roundoff
from riemannjax._pytree import seal, unseal
from riemannjax._types import Point, Real, Tangent
from riemannjax.linalg import vectors
from riemannjax.linalg.loops import when
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers import step_sizes
from riemannjax.solvers.solver import Solver
from riemannjax.solvers.state import State, Stats, Step, StepKind, evaluations
from riemannjax.solvers.stopping import Patience

Schedule = Callable[[Array], Real]


class Memory(NamedTuple):
    #: v, the minimizer of the estimate function.
    aim: Point
    #: 1/γ, so that a restart, which is γ = ∞, is a 0.
    weight: Array
    #: h. As printed, a factor on h that halves whenever a cost is not finite.
    step_size: Array
    #: Whether v differs from x.
    has_momentum: Array


class _Outcome(NamedTuple):
    """One pass of Algorithm 1, before its shrinkage."""

    lookahead: Iterate
    trial: Iterate
    #: v, as a tangent vector at y.
    to_aim: Tangent
    weight: Array
    work: Stats


class RAGD(Solver):
    """Riemannian accelerated gradient descent, on any manifold with `exp` and `log`.

    With α² = h·γ̄ and γ̄ = (1 − α)γ + αμ, a step is

        y = exp(x, αγ/(γ + αμ)·log(x, v))
        x ← exp(y, −h·grad f(y))
        v ← exp(y, ((1 − α)γ·log(y, v) − α·grad f(y))/γ̄),    γ ← γ̄/(1 + β)

    `RAGD()` needs no constants. It takes μ = β = 0, finds h by backtracking, and drops its
    momentum when that points uphill or v strays far from x. The cost never rises.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> matrices = jnp.array([[[1.0, 0], [0, 4]], [[4, 0], [0, 16]]])
    >>> problem = rj.problems.frechet_mean(rj.SPD(2), matrices)
    >>> mean = problem.solve(jnp.eye(2), solver=rj.RAGD()).x
    >>> [round(float(entry), 3) for entry in jnp.diag(mean)]
    [2.0, 8.0]
    """

    _smoothness: Any = dataclasses.field(default=None, init=False, repr=False)
    _strong_convexity: Any = dataclasses.field(default=None, init=False, repr=False)
    _initial_curvature: Any = dataclasses.field(default=None, init=False, repr=False)
    _step_size: Any = dataclasses.field(default=None, init=False, repr=False)
    _shrinkage: Any = dataclasses.field(default=None, init=False, repr=False)

    default_max_steps: ClassVar[int] = 100_000
    _ranges: ClassVar[Mapping[str, Mapping[str, float]]] = {
        "_smoothness": {"above": 0},
        "_strong_convexity": {"above": 0},
        "_initial_curvature": {"above": 0},
    }

    @classmethod
    def from_theory(
        cls,
        *,
        smoothness: Real,
        strong_convexity: Real,
        step_size: Real | Schedule | None = None,
        shrinkage: Real | Schedule | None = None,
        initial_curvature: Real | None = None,
    ) -> "RAGD":
        """Algorithm 1 as printed. The defaults make it Algorithm 2 as Theorem 11 sets it.

        Args:
            smoothness, strong_convexity: L and μ, along geodesics.
            step_size: h <= 1/L, or a function of the step's index from 0. By default 1/L.
            shrinkage: β > 0, or such a function. By default √(μ/L)/5.
            initial_curvature: γ₀. By default the γ that the first h and β would keep constant.
        """

        def positive(name: str, value: Any) -> Any:
            return _validate.real(f"RAGD: {name}", value, above=0)

        def scheduled(name: str, value: Any, default: Real) -> Any:
            if callable(value):
                return seal(value)
            return default if value is None else positive(name, value)

        smoothness = _validate.required_real("RAGD: smoothness", smoothness, above=0)
        strong_convexity = _validate.required_real(
            "RAGD: strong_convexity", strong_convexity, above=0
        )
        _validate.convexity("RAGD", smoothness, strong_convexity)
        return cls()._replace(
            _smoothness=smoothness,
            _strong_convexity=strong_convexity,
            _initial_curvature=positive("initial_curvature", initial_curvature),
            _step_size=scheduled("step_size", step_size, 1 / smoothness),
            _shrinkage=scheduled(
                "shrinkage", shrinkage, (strong_convexity / smoothness) ** 0.5 / 5
            ),
        )

    @property
    def _as_printed(self) -> bool:
        return self._smoothness is not None

    @property
    def _patience(self) -> Patience:  # type: ignore[override]
        return Patience(50, 5000, 5000) if self._as_printed else Patience(20, 1000, 400)

    def _schedules(self, index: Any) -> list[Any]:
        """h and β for one step."""
        return [s(index) if callable(s) else s for s in unseal((self._step_size, self._shrinkage))]

    def _assumptions(self, objective: Objective, tol: Real | None) -> dict[str, Any]:
        if not self._as_printed:
            return {}
        step_size, shrinkage = self._schedules(jnp.int32(0))
        return {
            "strong_convexity <= smoothness": self._strong_convexity <= self._smoothness,
            # 1/L, rounded to float32, may lie above 1/L.
            "0 < step_size <= 1/smoothness": _validate.in_range(
                step_size * self._smoothness, above=0, most=1 + 1e-6
            ),
            "shrinkage > 0": _validate.in_range(shrinkage, above=0),
        }

    def init_memory(self, objective: Objective, start: Iterate) -> Memory:
        manifold, zero = objective.manifold, jnp.zeros_like(start.value)
        # A manifold that lacks either raises here, and not only at the first step.
        jax.eval_shape(lambda x: manifold.exp(x, manifold.log(x, x)), start.x)
        if not self._as_printed:
            return Memory(start.x, zero, step_sizes.first(objective, start), jnp.bool_(False))
        curvature = self._initial_curvature
        if curvature is None:
            step_size, shrinkage = (jnp.asarray(s, zero.dtype) for s in self._schedules(0))
            product = 4 * (1 + shrinkage) * self._strong_convexity * step_size
            # Lemma 12, without its difference of nearly equal terms.
            root = jnp.sqrt(shrinkage**2 + product)
            curvature = self._strong_convexity * product / (root + shrinkage) ** 2
        return Memory(start.x, 1 / curvature, zero + 1, jnp.bool_(False))

    def advance(self, objective: Objective, state: State) -> Step:
        return (self._printed_step if self._as_printed else _adaptive_step)(objective, state)

    def _printed_step(self, objective: Objective, state: State) -> Step:
        memory = state.memory
        step_size, shrinkage = (
            jnp.asarray(value, state.value.dtype) for value in self._schedules(state.stats.steps)
        )
        outcome = _nesterov(objective, state, memory.step_size * step_size, self._strong_convexity)
        aim = objective.manifold.exp(outcome.lookahead.x, outcome.to_aim)
        finite = outcome.lookahead.finite & outcome.trial.finite
        memory = vectors.select(
            finite,
            Memory(aim, (1 + shrinkage) * outcome.weight, memory.step_size, jnp.bool_(True)),
            Memory(state.x, memory.weight, memory.step_size / 2, jnp.bool_(False)),
        )
        return Step(outcome.trial, memory, outcome.work, _kind(state, finite), ~finite)


def _nesterov(objective: Objective, state: State, step_size: Array, convexity: Real) -> _Outcome:
    """Lines 1 to 3 of Algorithm 1, in 1/(γh) and μh, which do not depend on the cost's scale."""
    manifold, memory = objective.manifold, state.memory
    inertia, pull = memory.weight / step_size, convexity * step_size
    linear = 1 - pull * inertia
    root = jnp.sqrt(linear**2 + 4 * inertia)
    alpha = jnp.where(linear >= 0, 2 / (linear + root), (root - linear) / (2 * inertia))

    ahead = vectors.scale(alpha / (1 + alpha * pull * inertia), manifold.log(state.x, memory.aim))
    y = manifold.exp(state.x, ahead)
    lookahead = when(memory.has_momentum, lambda _: objective.evaluate(y), state.iterate)
    descent = vectors.scale(-step_size, lookahead.grad)
    trial = objective.evaluate(manifold.exp(lookahead.x, descent))
    kept = vectors.scale(1 - pull / alpha, manifold.log(lookahead.x, memory.aim))
    to_aim = vectors.add_scaled(kept, 1 / alpha, descent)
    work = evaluations(1) + evaluations(memory.has_momentum)
    return _Outcome(lookahead, trial, to_aim, step_size / alpha**2, work)


def _kind(state: State, accepted: Array) -> Array:
    taken = jnp.where(state.memory.has_momentum, StepKind.ACCELERATED, StepKind.GRADIENT)
    return jnp.where(accepted, taken, StepKind.REJECTED)


def _change(objective: Objective, state: State, old: Iterate, new: Iterate) -> tuple[Array, Array]:
    """The change in cost along the geodesic between two points, and the slope at its end."""
    manifold = objective.manifold
    old_slope = manifold.inner(old.x, old.grad, manifold.log(old.x, new.x))
    new_slope = -manifold.inner(new.x, new.grad, manifold.log(new.x, old.x))
    return roundoff.cost_change(old, new, state.start_scale, old_slope, new_slope), new_slope


def _adaptive_step(objective: Objective, state: State) -> Step:
    manifold, memory = objective.manifold, state.memory
    reach = manifold.typical_distance(state.x)
    step_size = jnp.minimum(memory.step_size, reach / state.grad_norm)
    lookahead, trial, to_aim, weight, work = _nesterov(objective, state, step_size, 0.0)

    # The proof asks of h only that the gradient step gains h·‖grad f(y)‖²/2.
    linear_gain = step_size * lookahead.grad_norm * lookahead.grad_norm
    descent = vectors.scale(-step_size, lookahead.grad)
    slope = manifold.inner(trial.x, trial.grad, manifold.transport(lookahead.x, trial.x, descent))
    gain = -roundoff.cost_change(lookahead, trial, state.start_scale, -linear_gain, slope)
    strain = 2 * (linear_gain - gain) * vectors.reciprocal(linear_gain)
    short_enough = lookahead.finite & (strain <= 1)

    change, end_slope = _change(objective, state, state.iterate, trial)
    accepted = short_enough & (~memory.has_momentum | (change <= 0))
    # Far from y, curvature distorts the estimate function by more than any β could absorb.
    strays = manifold.norm(lookahead.x, to_aim) > reach
    restarts = jnp.where(short_enough, ~accepted | (end_slope > 0) | strays, ~trial.finite)
    restarts |= ~lookahead.finite

    step_size = jnp.where(lookahead.finite, step_sizes.following(step_size, strain), step_size)
    # The first step after a restart is a gradient step, and leaves v at x.
    moved = Memory(manifold.exp(lookahead.x, to_aim), weight, step_size, memory.weight > 0)
    x = vectors.select(accepted, trial.x, state.x)
    fresh = Memory(x, jnp.zeros_like(weight), step_size, jnp.bool_(False))
    memory = vectors.select(accepted, moved, memory._replace(step_size=step_size))
    memory = vectors.select(restarts, fresh, memory)
    return Step(trial, memory, work, _kind(state, accepted), ~lookahead.finite)
