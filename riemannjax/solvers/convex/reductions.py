"""The two reductions of the geodesic-map method's Appendix B, as solvers around another solver.

One step of a reduction is one stage: a whole run of the inner solver.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Point, Real, seal, unseal, validate
from riemannjax.engine import Patience, Solver, State, Stats, Step, StepKind, evaluations, setting
from riemannjax.engine.method import Method
from riemannjax.engine.state import Status
from riemannjax.linalg import vectors
from riemannjax.manifolds import Manifold
from riemannjax.manifolds.geodesic_map import tan_ratio
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers.convex.geodesic_map_agd import GeodesicMapAGD
from riemannjax.solvers.convex.penalty import penalized
from riemannjax.solvers.convex.printed_geodesic_map_agd import PrintedGeodesicMapAGD


class Stage(NamedTuple):
    """What is known of a stage's cost, and the gap that the stage must reach."""

    smoothness: Real
    strong_convexity: Real
    #: A bound on the distance from the stage's start to its minimizer.
    radius: Real
    accuracy: Real


Inner = Solver | Callable[[Stage], Solver]


def _geodesic_map(stage: Stage) -> Solver:
    return GeodesicMapAGD.from_theory(
        smoothness=stage.smoothness, radius=stage.radius, accuracy=stage.accuracy
    )


def _restarted_geodesic_map(stage: Stage) -> Solver:
    return Restarted(**stage._asdict())


class Reduction(Solver):
    """What both reductions share: running the inner solver through one stage."""

    smoothness: Real = setting(above=0)
    radius: Real = setting(above=0)
    _accuracy: Real = setting(above=0)
    _inner: Any = dataclasses.field(repr=False, kw_only=True)

    default_max_steps: ClassVar[int] = 200
    _patience: ClassVar[Patience] = Patience(negligible=10, drowned=20, other=20)

    def _configure(self, inner: Inner, *, accuracy: Real, **constants: Real) -> None:
        name = type(self).__name__
        if isinstance(inner, type) or not (isinstance(inner, Solver) or callable(inner)):
            raise TypeError(
                f"{name}: inner must be a solver such as RAGD(), or a function from a stage to a "
                f"solver, got {inner!r}."
            )
        kept = inner if isinstance(inner, Solver) else seal(inner)
        self._set(**constants, _accuracy=accuracy, _inner=kept)
        self.__post_init__()

    @abc.abstractmethod
    def guaranteed_steps(self, manifold: Manifold) -> Array:
        """The number of stages after which the gap is below `accuracy`. It suits `max_steps`."""

    @abc.abstractmethod
    def _sample_stage(self) -> Stage:
        """A stage like the first, to learn before the solve what the inner solver needs."""

    def _solver_for(self, stage: Stage) -> Solver:
        solver = self._inner if isinstance(self._inner, Solver) else unseal(self._inner)(stage)
        if not isinstance(solver, Solver):
            raise TypeError(f"{type(self).__name__}: inner must return a solver, got {solver!r}.")
        return solver

    @property
    def randomized(self) -> bool:
        return self._solver_for(self._sample_stage()).randomized

    @property
    def _is_generic(self) -> bool:
        return super()._is_generic and self._solver_for(self._sample_stage())._is_generic

    def _promised_steps(self, objective: Objective) -> Array:
        return self.guaranteed_steps(objective.manifold)

    def _settings_are_valid(self) -> Array:
        inner = self._solver_for(self._sample_stage())
        return super()._settings_are_valid() & inner._settings_are_valid()

    def _assumptions(self, objective: Objective, tol: Real | None) -> dict[str, Any]:
        return self._solver_for(self._sample_stage())._assumptions(objective, None)

    def _run_stage(self, objective: Objective, state: State, stage: Stage) -> tuple[Step, Array]:
        """Run until the stage's gap is certain, and say whether it is.

        It is once ‖grad f‖²/(2μ) is below it, or a solver built for it has taken its own count.
        """
        solver = self._solver_for(stage)
        method = Method(vectors.cast_floats(solver, state.value.dtype), objective)
        built_for_stage = not isinstance(self._inner, Solver)
        promises = built_for_stage and isinstance(solver, Reduction | PrintedGeodesicMapAGD)
        limit: Any = solver.default_max_steps
        if promises:
            limit = solver.guaranteed_steps(objective.manifold)  # type: ignore[attr-defined]
        certain = jnp.sqrt(2 * stage.strong_convexity) * jnp.sqrt(stage.accuracy)
        key = state.key if solver.randomized else None
        run = lax.while_loop(
            lambda run: state.running & run.running & (run.stats.steps < limit),
            method.step,
            method.first_state(state.x, key, jnp.maximum(certain, state.tol / 2)),
        )
        reached = (run.status == Status.CONVERGED) | (run.running & promises)
        counts = run.stats._replace(steps=0, rejected_steps=0)
        work = counts + Stats(inner_limit_hits=run.running & ~reached)
        blocked = run.status == Status.NON_FINITE
        return Step(run.iterate, None, work, StepKind.ACCELERATED, blocked), reached


class Restarted(Reduction):
    """Restarts with recentring: a method for convex costs, made fast on strongly convex ones.

    A stage starts within R of the minimizer and brings the gap below μR²/4. That puts it within
    R/√2, which is the next stage's R (Theorem 3.1).

    Args:
        smoothness, strong_convexity: L and μ, along geodesics.
        radius: a bound on the distance from x0 to the minimizer.
        accuracy: ε. From `guaranteed_steps` on, f(x) − f* is below it.
        inner: any solver; or a function that builds one from a stage's `smoothness`,
            `strong_convexity`, `radius` and `accuracy`. By default `GeodesicMapAGD.from_theory`.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> solver = rj.Restarted(smoothness=4, strong_convexity=1, radius=2, accuracy=1e-6)
    >>> plane = rj.Euclidean(2)
    >>> def cost(x):
    ...     return (x[0] ** 2 + 4 * x[1] ** 2) / 2
    >>> stages = solver.guaranteed_steps(plane)
    >>> solution = rj.minimize(cost, plane, jnp.ones(2), solver=solver, max_steps=stages)
    >>> int(stages), bool(solution.value < 1e-6)
    (21, True)
    """

    strong_convexity: Real = setting(above=0)

    def __init__(
        self,
        *,
        smoothness: Real,
        strong_convexity: Real,
        radius: Real,
        accuracy: Real,
        inner: Inner = _geodesic_map,
    ) -> None:
        self._configure(
            inner,
            smoothness=smoothness,
            strong_convexity=strong_convexity,
            radius=radius,
            accuracy=accuracy,
        )
        validate.convexity("Restarted", self.smoothness, self.strong_convexity)

    def guaranteed_steps(self, manifold: Manifold) -> Array:
        """⌈log₂(μR²/ε)⌉ − 1, the stages after which the gap is below `accuracy`."""
        halvings = jnp.log2(self.strong_convexity * self.radius**2 / self._accuracy)
        return jnp.maximum(jnp.ceil(halvings) - 1, 1).astype("int32")

    def _stage(self, radius: Real) -> Stage:
        accuracy = self.strong_convexity * radius**2 / 4
        return Stage(self.smoothness, self.strong_convexity, radius, accuracy)

    def _sample_stage(self) -> Stage:
        return self._stage(self.radius)

    def _assumptions(self, objective: Objective, tol: Real | None) -> dict[str, Any]:
        ordered = {"strong_convexity <= smoothness": self.strong_convexity <= self.smoothness}
        return super()._assumptions(objective, tol) | ordered

    def init_memory(self, objective: Objective, start: Iterate) -> Array:
        """The bound on the distance to the minimizer."""
        return jnp.asarray(self.radius, start.value.dtype)

    def advance(self, objective: Objective, state: State) -> Step:
        # The gradient bounds the distance too, which skips the stages that have nothing to do.
        radius = jnp.minimum(state.memory, state.grad_norm / self.strong_convexity)
        step, reached = self._run_stage(objective, state, self._stage(radius))
        return step._replace(memory=jnp.where(reached, radius / math.sqrt(2), radius))


class _Penalty(NamedTuple):
    anchor: Point
    weight: Array


class Regularized(Reduction):
    """Shrinking regularization: a method for strongly convex costs, applied to convex ones.

    Stage i quarters the gap of f(x) + μᵢ·dist(x, x0)²/2, with μᵢ = Δ/(2ⁱR²) (Theorem 3.3). The
    manifold needs `curvature_bounds`, and R < π/(4√K) if the upper one, K, is positive.

    Args:
        smoothness: L, along geodesics.
        radius: R, a bound on the distance from x0 to a minimizer.
        cost_gap: Δ, a bound on f(x0) − f*. By default LR²/2.
        accuracy: ε. From `guaranteed_steps` on, f(x) − f* is below it.
        inner: as in `Restarted`. By default `Restarted` itself (Example 3.4).

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> solver = rj.Regularized(smoothness=12, radius=1, accuracy=1e-4, inner=rj.RAGD())
    >>> line = rj.Euclidean()
    >>> stages = solver.guaranteed_steps(line)
    >>> solution = rj.minimize(lambda x: x**4, line, 1.0, solver=solver, max_steps=stages)
    >>> int(stages), bool(solution.value < 1e-4)
    (17, True)
    """

    cost_gap: Any = setting(None, above=0)

    def __init__(
        self,
        *,
        smoothness: Real,
        radius: Real,
        accuracy: Real,
        cost_gap: Real | None = None,
        inner: Inner = _restarted_geodesic_map,
    ) -> None:
        self._set(cost_gap=cost_gap)
        self._configure(inner, smoothness=smoothness, radius=radius, accuracy=accuracy)
        if cost_gap is None:
            self._set(cost_gap=self.smoothness * self.radius**2 / 2)

    def guaranteed_steps(self, manifold: Manifold) -> Array:
        """⌈log₂(Δ/ε)⌉ + 1, the stages after which the gap is below `accuracy`."""
        # The theorem halves the logarithm, which leaves the last penalty far above ε.
        halvings = jnp.ceil(jnp.log2(self.cost_gap / self._accuracy))
        return jnp.maximum(halvings + 1, 1).astype("int32")

    def _sample_stage(self) -> Stage:
        weight = self.cost_gap / self.radius**2
        return Stage(self.smoothness + weight, weight, self.radius, self.cost_gap / 4)

    def _assumptions(self, objective: Objective, tol: Real | None) -> dict[str, Any]:
        convex = objective.manifold.curvature_bounds[1] * self.radius**2 < (math.pi / 4) ** 2
        own = {"a penalty that is strongly convex, radius < π/(4·√curvature)": convex}
        return own | super()._assumptions(objective, tol)

    def init_memory(self, objective: Objective, start: Iterate) -> _Penalty:
        return _Penalty(start.x, self.cost_gap / self.radius**2)

    def advance(self, objective: Objective, state: State) -> Step:
        manifold, (anchor, weight) = objective.manifold, state.memory
        lower, upper = (jnp.asarray(bound, weight.dtype) for bound in manifold.curvature_bounds)
        # Fact B.1, for the diameter 2R.
        convexity = weight / tan_ratio(jnp.maximum(upper, 0) * 4 * self.radius**2)
        added = weight / tan_ratio(jnp.minimum(lower, 0) * 4 * self.radius**2)
        smoothness = self.smoothness + added

        back = manifold.log(state.x, anchor)
        slope = manifold.norm(state.x, vectors.add_scaled(state.iterate.grad, -weight, back))
        # By Lemma B.2 the stage's minimizer is within R of x0. The gap is at least slope²/(2L).
        radius = jnp.minimum(slope / convexity, manifold.norm(state.x, back) + self.radius)
        stage = Stage(smoothness, convexity, radius, slope / smoothness * slope / 8)
        step, _ = self._run_stage(penalized(objective, anchor, weight), state, stage)
        return step._replace(
            trial=objective.evaluate(step.trial.x),
            memory=_Penalty(anchor, weight / 2),
            work=step.work + evaluations(1),
        )
