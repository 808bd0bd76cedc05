"""Algorithm 1 of Zhang and Sra, "An estimate sequence for geodesically convex optimization"."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Point, Real, Tangent, seal, unseal, validate
from riemannjax.engine import Patience, Solver, State, Stats, Step, StepKind, evaluations, setting
from riemannjax.linalg import vectors, when
from riemannjax.manifolds import Manifold
from riemannjax.objective import Iterate, Objective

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


class Outcome(NamedTuple):
    """One pass of Algorithm 1, before its shrinkage."""

    lookahead: Iterate
    trial: Iterate
    #: v, as a tangent vector at y.
    to_aim: Tangent
    weight: Array
    work: Stats


class PrintedRAGD(Solver):
    """What `RAGD.from_theory` runs."""

    smoothness: Real = setting(above=0)  # L
    strong_convexity: Real = setting(above=0)  # μ
    initial_curvature: Real | None = setting(None, above=0)  # γ₀
    step_size: Any = dataclasses.field(default=None, kw_only=True)  # h, or its schedule
    shrinkage: Any = dataclasses.field(default=None, kw_only=True)  # β, or its schedule

    default_max_steps: ClassVar[int] = 100_000
    _patience: ClassVar[Patience] = Patience(50, 5000, 5000)

    def __post_init__(self) -> None:
        super().__post_init__()
        validate.convexity("RAGD", self.smoothness, self.strong_convexity)
        theorem_11 = {
            "step_size": 1 / self.smoothness,
            "shrinkage": (self.strong_convexity / self.smoothness) ** 0.5 / 5,
        }
        for name, default in theorem_11.items():
            given = unseal(getattr(self, name))
            label = f"RAGD: {name}"
            value = seal(given) if callable(given) else validate.real(label, given, above=0)
            self._set(**{name: default if value is None else value})

    def _schedules(self, index: Any) -> list[Any]:
        """h and β for one step."""
        return [s(index) if callable(s) else s for s in unseal((self.step_size, self.shrinkage))]

    def _assumptions(self, objective: Objective, tol: Real | None) -> dict[str, Any]:
        step_size, shrinkage = self._schedules(jnp.int32(0))
        return {
            "strong_convexity <= smoothness": self.strong_convexity <= self.smoothness,
            # 1/L, rounded to float32, may lie above 1/L.
            "0 < step_size <= 1/smoothness": validate.in_range(
                step_size * self.smoothness, above=0, most=1 + 1e-6
            ),
            "shrinkage > 0": validate.in_range(shrinkage, above=0),
        }

    def init_memory(self, objective: Objective, start: Iterate) -> Memory:
        require_geodesics(objective.manifold, start.x)
        zero = jnp.zeros_like(start.value)
        curvature: Any = self.initial_curvature
        if curvature is None:
            step_size, shrinkage = (jnp.asarray(s, zero.dtype) for s in self._schedules(0))
            product = 4 * (1 + shrinkage) * self.strong_convexity * step_size
            # Lemma 12, without its difference of nearly equal terms.
            root = jnp.sqrt(shrinkage**2 + product)
            curvature = self.strong_convexity * product / (root + shrinkage) ** 2
        return Memory(start.x, 1 / curvature, zero + 1, jnp.bool_(False))

    def advance(self, objective: Objective, state: State) -> Step:
        memory = state.memory
        step_size, shrinkage = (
            jnp.asarray(value, state.value.dtype) for value in self._schedules(state.stats.steps)
        )
        step_size *= memory.step_size
        outcome = nesterov_step(objective, state, step_size, self.strong_convexity)
        aim = objective.manifold.exp(outcome.lookahead.x, outcome.to_aim)
        finite = outcome.lookahead.finite & outcome.trial.finite
        memory = vectors.select(
            finite,
            Memory(aim, (1 + shrinkage) * outcome.weight, memory.step_size, jnp.bool_(True)),
            Memory(state.x, memory.weight, memory.step_size / 2, jnp.bool_(False)),
        )
        return Step(outcome.trial, memory, outcome.work, kind_of_step(state, finite), ~finite)


def require_geodesics(manifold: Manifold, x: Point) -> None:
    """A manifold that lacks `exp` or `log` raises here, and not only at the first step."""
    jax.eval_shape(lambda x: manifold.exp(x, manifold.log(x, x)), x)


def nesterov_step(objective: Objective, state: State, step_size: Array, convexity: Real) -> Outcome:
    """A step up to the shrinkage, in 1/(γh) and μh, which do not depend on the cost's scale."""
    manifold, memory = objective.manifold, state.memory
    # α solves α² = h·((1 − α)γ + αμ).
    inertia, pull = memory.weight / step_size, convexity * step_size
    linear = 1 - pull * inertia
    root = jnp.sqrt(linear**2 + 4 * inertia)
    alpha = jnp.where(linear >= 0, 2 / (linear + root), (root - linear) / (2 * inertia))

    # Lines 1, 2 and 3: y, the next x, and the next v as seen from y.
    ahead = vectors.scale(alpha / (1 + alpha * pull * inertia), manifold.log(state.x, memory.aim))
    y = manifold.exp(state.x, ahead)
    lookahead = when(memory.has_momentum, lambda _: objective.evaluate(y), state.iterate)
    descent = vectors.scale(-step_size, lookahead.grad)
    trial = objective.evaluate(manifold.exp(lookahead.x, descent))
    kept = vectors.scale(1 - pull / alpha, manifold.log(lookahead.x, memory.aim))
    to_aim = vectors.add_scaled(kept, 1 / alpha, descent)
    work = evaluations(1) + evaluations(memory.has_momentum)
    return Outcome(lookahead, trial, to_aim, step_size / alpha**2, work)


def kind_of_step(state: State, accepted: Array) -> Array:
    taken = jnp.where(state.memory.has_momentum, StepKind.ACCELERATED, StepKind.GRADIENT)
    return jnp.where(accepted, taken, StepKind.REJECTED)
