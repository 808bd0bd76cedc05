"""Global acceleration on spaces of constant curvature, through a geodesic map."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax import _validate
from riemannjax._pytree import static
from riemannjax._types import Point, Real, Tangent
from riemannjax.linalg import vectors
from riemannjax.manifolds.geodesic_map import GeodesicMap, constant_curvature, distortion, tan_ratio
from riemannjax.manifolds.manifold import Manifold
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers import step_sizes
from riemannjax.solvers.inner.coupling import Ball, Located, binary_search, couple
from riemannjax.solvers.penalty import penalized
from riemannjax.solvers.solver import Solver
from riemannjax.solvers.state import State, Stats, Step, StepKind, evaluations
from riemannjax.solvers.stopping import Patience

# The adaptive form's largest ball, in units of 1/√|K|. It distorts lengths by less than 2.
_WIDEST = 0.75
# It restarts once the gradient has shrunk this much: (13) alone converges only like 1/t².
_ENOUGH = 0.03


class Memory(NamedTuple):
    centre: Point
    radius: Array
    #: x̃, and the gradient in flat coordinates there.
    place: Tangent
    grad: Tangent
    #: z̃.
    dual: Tangent
    #: A.
    weight: Array
    #: 1/L̃. As printed, a factor on a that halves whenever a cost is not finite.
    step_size: Array
    #: `grad_norm` at the last restart.
    first_norm: Array


class GeodesicMapAGD(Solver):
    """Accelerated descent in the gnomonic or Beltrami–Klein map of a ball.

    The manifold must have constant curvature. The map turns geodesics into straight lines, and so
    a geodesically convex cost into a nearly convex f on a Euclidean ball. With Π the projection
    onto that ball, and λ = (a/γₙ)/(A·γ̂ + a/γₙ), a step is

        χ = (1 − λ)x + λ·Π(z)
        x ← (1 − λ)x + λ·Π(z − (a/γₙ)·∇f(χ))
        z ← z − (a/γₙ)·∇f(x),    A ← A + a

    `GeodesicMapAGD()` needs no constants. It estimates the smoothness, and starts anew in a map
    about x when the momentum points uphill or leaves the ball, which then grows.

    Args:
        radius: minimize over the ball of this radius about x0 only. `grad_norm` then measures
            optimality in the ball: the outward part of −grad f counts in proportion to the room
            that is left, fully at the centre and not at all on the boundary.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> def height(x):
    ...     return x[2]
    >>> equator = jnp.array([1.0, 0.0, 0.0])
    >>> for solver in rj.GeodesicMapAGD(), rj.GeodesicMapAGD(radius=jnp.pi / 6):
    ...     solution = rj.minimize(height, rj.Sphere(3), equator, solver=solver)
    ...     print(bool(solution.converged), round(float(solution.value), 4))
    True -1.0
    True -0.5
    """

    radius: Real | None = dataclasses.field(default=None, kw_only=True)
    _smoothness: Any = dataclasses.field(default=None, init=False, repr=False)
    _accuracy: Any = dataclasses.field(default=None, init=False, repr=False)
    _constrained: bool = static(default=False, kw_only=True)

    default_max_steps: ClassVar[int] = 100_000
    _ranges: ClassVar[Mapping[str, Mapping[str, float]]] = {
        "radius": {"above": 0},
        "_smoothness": {"above": 0},
        "_accuracy": {"above": 0},
    }

    def __init__(self, *, radius: Real | None = None) -> None:
        self._set(radius=radius, _constrained=radius is not None)
        self.__post_init__()

    @classmethod
    def from_theory(
        cls, *, smoothness: Real, radius: Real, accuracy: Real, constrained: bool = False
    ) -> "GeodesicMapAGD":
        """The method of Theorem A.5, in the map about x0.

        Args:
            smoothness: L, along geodesics in the ball.
            radius: R, a bound on the distance from x0 to a minimizer.
            accuracy: ε. From `guaranteed_steps` on, f(x) − f* is below it. It is no gradient norm.
            constrained: whether the ball is a constraint, and `grad_norm` as the class describes
                it. L must then be at least ‖grad f(x0)‖/R too.
        """
        given = {"smoothness": smoothness, "radius": radius, "accuracy": accuracy}
        for name, value in given.items():
            given[name] = _validate.required_real(f"GeodesicMapAGD: {name}", value, above=0)
        _validate.choice("GeodesicMapAGD: constrained", constrained, (False, True))
        return cls(radius=radius)._replace(
            _smoothness=given["smoothness"], _accuracy=given["accuracy"], _constrained=constrained
        )

    def guaranteed_steps(self, manifold: Manifold) -> Array:
        """The t of Theorem A.5, after which the gap is below `accuracy`. It suits `max_steps`."""
        if not self._as_printed:
            raise ValueError("Only GeodesicMapAGD.from_theory(...) has guaranteed_steps.")
        for assumption, holds in self._fits(manifold).items():
            if not _validate.is_traced(holds) and not holds:
                raise ValueError(f"GeodesicMapAGD assumes {assumption}, got radius {self.radius}.")
        return jnp.minimum(self._constants(manifold)[-1], 2e9).astype("int32")

    @property
    def _as_printed(self) -> bool:
        return self._smoothness is not None

    @property
    def _patience(self) -> Patience:  # type: ignore[override]
        # The printed steps start very short, and lengthen with their index.
        return Patience(5000, 5000, 5000) if self._as_printed else Patience(20, 1000, 400)

    def _promised_steps(self, objective: Objective) -> Array | None:
        return self._constants(objective.manifold)[-1] if self._as_printed else None

    def _fits(self, manifold: Manifold) -> dict[str, Any]:
        curvature = constant_curvature(manifold)
        if self.radius is None:
            return {}
        within = curvature * self.radius**2 < (math.pi / 2) ** 2
        return {"a ball within a hemisphere, radius < π/(2·√curvature)": within}

    def _assumptions(self, objective: Objective, tol: Real | None) -> dict[str, Any]:
        return self._fits(objective.manifold)

    def _constants(self, manifold: Manifold) -> tuple[Array, Array, Array, Array]:
        """γₙ, γₚ, a₁ and t."""
        radius = jnp.asarray(self.radius)
        curvature = jnp.asarray(constant_curvature(manifold), radius.dtype)
        downhill, uphill, inflation = distortion(curvature, radius)
        first_rate = downhill**2 * uphill / (2 * inflation * self._smoothness)
        flat_radius = radius * tan_ratio(curvature * radius**2)
        # The theorem prints 2 under the root where its bound needs 4.
        steps = jnp.ceil(flat_radius * jnp.sqrt(2 / (first_rate * self._accuracy)))
        return downhill, uphill, first_rate, jnp.maximum(steps, 2)

    @property
    def _has_boundary(self) -> bool:
        return self._constrained

    def init_memory(self, objective: Objective, start: Iterate) -> Memory:
        zero = jnp.zeros_like(start.value)
        step_size = zero + 1 if self._as_printed else step_sizes.first(objective, start)
        if self.radius is not None:
            return _centred(start, zero + self.radius, step_size)
        widest = _widest(GeodesicMap(objective.manifold, start.x))
        radius = jnp.minimum(objective.manifold.typical_distance(start.x) / 2, widest)
        return _centred(start, radius, step_size)

    def _located(self, chart: GeodesicMap, radius: Array, at: Iterate, place: Tangent) -> Located:
        located = Located(at, place, chart.flat_gradient(place, at.grad))
        if not self._constrained:
            return located
        residual = _residual(chart, located, chart.flat_radius(radius))
        return located._replace(iterate=at._replace(grad_norm=residual))

    def _started_anew(self, objective: Objective, state: State, at: Iterate) -> tuple[Iterate, Any]:
        if self.radius is None:
            return super()._started_anew(objective, state, at)
        # A ball that the user gave stays where it is.
        memory = state.memory
        chart = GeodesicMap(objective.manifold, memory.centre)
        place = memory.place if self._constrained else chart.to_flat(at.x)
        located = self._located(chart, memory.radius, at, place)
        step_size = self.init_memory(objective, at).step_size
        return located.iterate, _restarted(memory, located)._replace(step_size=step_size)

    def _unconstrained(
        self, objective: Objective, state: State
    ) -> tuple[Objective, Iterate, Stats]:
        if not self._constrained:
            return super()._unconstrained(objective, state)
        # The Lagrangian, with the multiplier that leaves `_residual` as its gradient.
        manifold, memory = objective.manifold, state.memory
        chart, back = GeodesicMap(manifold, memory.centre), manifold.log(state.x, memory.centre)
        push = jnp.maximum(manifold.inner(state.x, state.iterate.grad, back), 0)
        share = jnp.minimum(chart.norm(memory.place) / chart.flat_radius(memory.radius), 1)
        weight = share * push * vectors.reciprocal(manifold.inner(state.x, back, back))
        lagrangian = penalized(objective, memory.centre, weight)
        return lagrangian, lagrangian.evaluate(state.x), evaluations(1)

    def advance(self, objective: Objective, state: State) -> Step:
        memory = state.memory
        chart = GeodesicMap(objective.manifold, memory.centre)

        def locate(place: Tangent) -> Located:
            at = objective.evaluate(chart.to_point(place))
            return self._located(chart, memory.radius, at, place)

        flat_radius = chart.flat_radius(memory.radius)
        ball = Ball(locate, chart.inner, flat_radius, state.start_scale)
        old = Located(state.iterate, memory.place, memory.grad)
        step = self._printed_step if self._as_printed else self._adaptive_step
        return step(chart, ball, old, state)

    def _printed_step(self, chart: GeodesicMap, ball: Ball, old: Located, state: State) -> Step:
        memory = state.memory
        downhill, uphill, first_rate, steps = self._constants(chart.manifold)
        taken = jnp.asarray(state.stats.steps - state.stats.rejected_steps, steps.dtype)
        gain = memory.step_size * first_rate * (taken + 1)
        # A_t·ε/(2(t − 1)·Aᵢ), with A_t = a₁·t(t + 1)/2.
        slack = first_rate / memory.weight * steps * (steps + 1) / (steps - 1) * self._accuracy / 4
        coupled, found = binary_search(
            ball,
            old,
            memory.dual,
            rate=gain / downhill,
            weight=memory.weight,
            tilts=(uphill, 1 / downhill),
            slack=slack,
            active=state.running,
        )
        finite = coupled.finite
        moved = _moved(memory, coupled.new, gain / downhill, gain)
        fresh = _restarted(memory, old)._replace(step_size=memory.step_size / 2)
        work = evaluations(coupled.evaluations) + Stats(inner_limit_hits=finite & ~found)
        kind = _kind(memory, finite)
        return Step(coupled.new.iterate, vectors.select(finite, moved, fresh), work, kind, ~finite)

    def _adaptive_step(self, chart: GeodesicMap, ball: Ball, old: Located, state: State) -> Step:
        """(13) with γₙ = γₚ = 1. Where (12) would call for a search, a restart takes its place."""
        memory = state.memory
        fresh = memory.weight == 0
        # A step that the projection cuts short says nothing about a longer one.
        step_size = jnp.minimum(memory.step_size, 2 * ball.radius / ball.norm(old.grad))
        gain = step_size * (1 + jnp.sqrt(1 + 4 * memory.weight / step_size)) / 2
        share = gain / (memory.weight + gain)
        coupled = couple(ball, old, memory.dual, rate=gain, share=share, fresh=fresh)
        lookahead, new = coupled.lookahead, coupled.new

        # The proof uses smoothness between χ and the new x only.
        strain = step_size * ball.norm(vectors.subtract(new.grad, lookahead.grad))
        strain *= vectors.reciprocal(ball.norm(vectors.subtract(new.place, lookahead.place)))
        # On the boundary the gradient stays large, and rounding x̃ alone changes the cost.
        margin = 4 * vectors.epsilon(gain) * ball.norm(old.grad) * ball.norm(old.place)
        descends = coupled.change <= margin
        strain = jnp.where(coupled.finite & (descends | ~fresh), strain, jnp.maximum(strain, 4))
        accepted = coupled.finite & (strain <= 1) & descends

        moved = _moved(memory, new, gain, gain)
        # Against a constraint z̃ must lie outside. How far measures the progress since the restart.
        outside = ball.norm(moved.dual) > (4 if self._constrained else 1) * ball.radius
        spent = (coupled.slope > margin) | (new.iterate.grad_norm < _ENOUGH * memory.first_norm)
        restarts = jnp.where(accepted, outside | spent, ~coupled.finite | (strain <= 1))
        current = vectors.select(accepted, new, old)
        if self._constrained:
            anew = _restarted(memory, current)
        else:
            wider = jnp.minimum(2 * memory.radius, _widest(chart))
            radius = jnp.where(accepted & outside, wider, memory.radius)
            anew = _centred(current.iterate, radius, step_size)
        following = vectors.select(restarts, anew, vectors.select(accepted, moved, memory))
        following = following._replace(step_size=step_sizes.following(step_size, strain))
        work = evaluations(coupled.evaluations)
        return Step(new.iterate, following, work, _kind(memory, accepted), ~coupled.finite)


def _widest(chart: GeodesicMap) -> Array:
    return _WIDEST / jnp.sqrt(jnp.abs(chart.curvature))


def _centred(iterate: Iterate, radius: Array, step_size: Array) -> Memory:
    """No momentum, in the map about this point, whose differential there is the identity."""
    origin = vectors.zeros_like(iterate.grad)
    weight = jnp.zeros_like(radius)
    return Memory(
        iterate.x, radius, origin, iterate.grad, origin, weight, step_size, iterate.grad_norm
    )


def _restarted(memory: Memory, at: Located) -> Memory:
    """No momentum, in the same map."""
    weight, norm = jnp.zeros_like(memory.weight), at.iterate.grad_norm
    return memory._replace(
        place=at.place, grad=at.grad, dual=at.place, weight=weight, first_norm=norm
    )


def _moved(memory: Memory, new: Located, rate: Array, gain: Array) -> Memory:
    """The last line of (13)."""
    dual = vectors.add_scaled(memory.dual, -rate, new.grad)
    return memory._replace(place=new.place, grad=new.grad, dual=dual, weight=memory.weight + gain)


def _kind(memory: Memory, accepted: Array) -> Array:
    taken = jnp.where(memory.weight > 0, StepKind.ACCELERATED, StepKind.GRADIENT)
    return jnp.where(accepted, taken, StepKind.REJECTED)


def _residual(chart: GeodesicMap, at: Located, flat_radius: Array) -> Array:
    """The norm of the Riemannian gradient, with a part that pushes outward scaled by 1 − ‖x̃‖/R̃.

    It is continuous, and 0 exactly at the first-order points of the problem on the ball. Dropping
    that part on the boundary alone would not do: x̃ is an average, and gets there only in the limit.
    """
    length = chart.norm(at.place)
    outward = vectors.scale(vectors.reciprocal(length), at.place)
    radial = chart.inner(at.grad, outward)
    across = chart.norm(vectors.add_scaled(at.grad, -radial, outward))
    radial *= jnp.where(radial < 0, jnp.maximum(1 - length / flat_radius, 0), 1)
    # The eigenvalues of the map's differential, from Appendix C.4.
    stretch = 1 + chart.curvature * length**2
    return jnp.hypot(stretch * radial, jnp.sqrt(stretch) * across)
