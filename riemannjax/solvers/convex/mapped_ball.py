"""What both forms of the geodesic-map method share: a ball, seen in flat coordinates."""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Point, Real, Tangent, static
from riemannjax.engine import Solver, State, Stats, StepKind, evaluations, setting
from riemannjax.linalg import vectors
from riemannjax.manifolds import Manifold
from riemannjax.manifolds.geodesic_map import GeodesicMap, constant_curvature
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers.convex.coupling import Ball, Located
from riemannjax.solvers.convex.penalty import penalized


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


class InMappedBall(Solver):
    """A method that works in the geodesic map of a ball, which may be a constraint."""

    radius: Real | None = setting(None, above=0)
    _constrained: bool = static(default=False, kw_only=True)

    default_max_steps: ClassVar[int] = 100_000

    @property
    def _has_boundary(self) -> bool:
        return self._constrained

    def _fits(self, manifold: Manifold) -> dict[str, Any]:
        curvature = constant_curvature(manifold)
        if self.radius is None:
            return {}
        within = curvature * self.radius**2 < (math.pi / 2) ** 2
        return {"a ball within a hemisphere, radius < π/(2·√curvature)": within}

    def _assumptions(self, objective: Objective, tol: Real | None) -> dict[str, Any]:
        return self._fits(objective.manifold)

    def _located(self, chart: GeodesicMap, radius: Array, at: Iterate, place: Tangent) -> Located:
        located = Located(at, place, chart.flat_gradient(place, at.grad))
        if not self._constrained:
            return located
        residual = _residual(chart, located, chart.flat_radius(radius))
        return located._replace(iterate=at._replace(grad_norm=residual))

    def _started_anew(
        self, objective: Objective, state: State, at: Iterate
    ) -> tuple[Iterate, Any] | None:
        if self.radius is None:
            return None
        # A ball that the user gave stays where it is.
        memory = state.memory
        chart = GeodesicMap(objective.manifold, memory.centre)
        place = memory.place if self._constrained else chart.to_flat(at.x)
        located = self._located(chart, memory.radius, at, place)
        step_size = self.init_memory(objective, at).step_size
        return located.iterate, without_momentum(memory, located)._replace(step_size=step_size)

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

    def _flattened(self, objective: Objective, state: State) -> tuple[GeodesicMap, Ball, Located]:
        """The map, the cost on the flat ball, and the iterate in there."""
        memory = state.memory
        chart = GeodesicMap(objective.manifold, memory.centre)

        def locate(place: Tangent) -> Located:
            at = objective.evaluate(chart.to_point(place))
            return self._located(chart, memory.radius, at, place)

        flat_radius = chart.flat_radius(memory.radius)
        ball = Ball(locate, chart.inner, flat_radius, state.start_scale)
        old = Located(state.iterate, memory.place, memory.grad)
        return chart, ball, old


def centred(iterate: Iterate, radius: Array, step_size: Array) -> Memory:
    """No momentum, in the map about this point, whose differential there is the identity."""
    origin = vectors.zeros_like(iterate.grad)
    weight = jnp.zeros_like(radius)
    return Memory(
        iterate.x, radius, origin, iterate.grad, origin, weight, step_size, iterate.grad_norm
    )


def without_momentum(memory: Memory, at: Located) -> Memory:
    """No momentum, in the same map."""
    weight, norm = jnp.zeros_like(memory.weight), at.iterate.grad_norm
    return memory._replace(
        place=at.place, grad=at.grad, dual=at.place, weight=weight, first_norm=norm
    )


def dual_step(memory: Memory, new: Located, rate: Array, gain: Array) -> Memory:
    """The last line of (13)."""
    dual = vectors.add_scaled(memory.dual, -rate, new.grad)
    return memory._replace(place=new.place, grad=new.grad, dual=dual, weight=memory.weight + gain)


def kind_of_step(memory: Memory, accepted: Array) -> Array:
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
