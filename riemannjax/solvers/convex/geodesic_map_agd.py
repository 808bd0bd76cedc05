"""Global acceleration on spaces of constant curvature, through a geodesic map."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Real, validate
from riemannjax.engine import Patience, State, Step, evaluations
from riemannjax.linalg import vectors
from riemannjax.manifolds import Manifold
from riemannjax.manifolds.geodesic_map import GeodesicMap
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers.convex import mapped_ball, step_sizes
from riemannjax.solvers.convex.coupling import couple
from riemannjax.solvers.convex.mapped_ball import InMappedBall, Memory
from riemannjax.solvers.convex.printed_geodesic_map_agd import PrintedGeodesicMapAGD
from riemannjax.solvers.published import Published

# The largest ball, in units of 1/√|K|. It distorts lengths by less than 2.
_WIDEST = 0.75
# A restart comes once the gradient has shrunk this much: (13) alone converges only like 1/t².
_ENOUGH = 0.03


class GeodesicMapAGD(InMappedBall, Published, printed=PrintedGeodesicMapAGD):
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

    _patience: ClassVar[Patience] = Patience(20, 1000, 400)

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
        validate.choice("GeodesicMapAGD: constrained", constrained, (False, True))
        return cls(radius=radius)._as_printed(
            smoothness=smoothness, accuracy=accuracy, _constrained=constrained
        )

    def guaranteed_steps(self, manifold: Manifold) -> Array:
        """The t of Theorem A.5, after which the gap is below `accuracy`. It suits `max_steps`."""
        raise ValueError("Only GeodesicMapAGD.from_theory(...) has guaranteed_steps.")

    def init_memory(self, objective: Objective, start: Iterate) -> Memory:
        zero = jnp.zeros_like(start.value)
        step_size = step_sizes.first(objective, start)
        if self.radius is not None:
            return mapped_ball.centred(start, zero + self.radius, step_size)
        widest = _widest(GeodesicMap(objective.manifold, start.x))
        radius = jnp.minimum(objective.manifold.typical_distance(start.x) / 2, widest)
        return mapped_ball.centred(start, radius, step_size)

    def advance(self, objective: Objective, state: State) -> Step:
        """(13) with γₙ = γₚ = 1. Where (12) would call for a search, a restart takes its place."""
        chart, ball, old = self._flattened(objective, state)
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

        moved = mapped_ball.dual_step(memory, new, gain, gain)
        # Against a constraint z̃ must lie outside. How far measures the progress since the restart.
        outside = ball.norm(moved.dual) > (4 if self._constrained else 1) * ball.radius
        spent = (coupled.slope > margin) | (new.iterate.grad_norm < _ENOUGH * memory.first_norm)
        restarts = jnp.where(accepted, outside | spent, ~coupled.finite | (strain <= 1))
        current = vectors.select(accepted, new, old)
        if self._constrained:
            anew = mapped_ball.without_momentum(memory, current)
        else:
            wider = jnp.minimum(2 * memory.radius, _widest(chart))
            radius = jnp.where(accepted & outside, wider, memory.radius)
            anew = mapped_ball.centred(current.iterate, radius, step_size)
        following = vectors.select(restarts, anew, vectors.select(accepted, moved, memory))
        following = following._replace(step_size=step_sizes.following(step_size, strain))
        work, kind = evaluations(coupled.evaluations), mapped_ball.kind_of_step(memory, accepted)
        return Step(new.iterate, following, work, kind, ~coupled.finite)


def _widest(chart: GeodesicMap) -> Array:
    return _WIDEST / jnp.sqrt(jnp.abs(chart.curvature))
