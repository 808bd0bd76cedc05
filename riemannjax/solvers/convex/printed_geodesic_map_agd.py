"""The geodesic-map method of Theorem A.5. Iteration (13) and Algorithm 2 are in `coupling`."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Real, validate
from riemannjax.engine import Patience, State, Stats, Step, evaluations, setting
from riemannjax.linalg import vectors
from riemannjax.manifolds import Manifold
from riemannjax.manifolds.geodesic_map import constant_curvature, distortion, tan_ratio
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers.convex import mapped_ball
from riemannjax.solvers.convex.coupling import binary_search
from riemannjax.solvers.convex.mapped_ball import InMappedBall, Memory


class PrintedGeodesicMapAGD(InMappedBall):
    """What `GeodesicMapAGD.from_theory` runs."""

    smoothness: Real = setting(above=0)  # L
    radius: Real = setting(above=0)  # R
    accuracy: Real = setting(above=0)  # ε

    # The steps start very short, and lengthen with their index.
    _patience: ClassVar[Patience] = Patience(5000, 5000, 5000)

    def guaranteed_steps(self, manifold: Manifold) -> Array:
        """The t of Theorem A.5, after which the gap is below `accuracy`. It suits `max_steps`."""
        for assumption, holds in self._fits(manifold).items():
            if not validate.is_traced(holds) and not holds:
                raise ValueError(f"GeodesicMapAGD assumes {assumption}, got radius {self.radius}.")
        return jnp.minimum(self._constants(manifold)[-1], 2e9).astype("int32")

    def _promised_steps(self, objective: Objective) -> Array:
        return self._constants(objective.manifold)[-1]

    def _constants(self, manifold: Manifold) -> tuple[Array, Array, Array, Array]:
        """γₙ, γₚ, a₁ and t."""
        radius = jnp.asarray(self.radius)
        curvature = jnp.asarray(constant_curvature(manifold), radius.dtype)
        downhill, uphill, inflation = distortion(curvature, radius)
        first_rate = downhill**2 * uphill / (2 * inflation * self.smoothness)
        flat_radius = radius * tan_ratio(curvature * radius**2)
        # The theorem prints 2 under the root where its bound needs 4.
        steps = jnp.ceil(flat_radius * jnp.sqrt(2 / (first_rate * self.accuracy)))
        return downhill, uphill, first_rate, jnp.maximum(steps, 2)

    def init_memory(self, objective: Objective, start: Iterate) -> Memory:
        zero = jnp.zeros_like(start.value)
        return mapped_ball.centred(start, zero + self.radius, zero + 1)

    def advance(self, objective: Objective, state: State) -> Step:
        chart, ball, old = self._flattened(objective, state)
        memory = state.memory
        downhill, uphill, first_rate, steps = self._constants(chart.manifold)
        taken = jnp.asarray(state.stats.steps - state.stats.rejected_steps, steps.dtype)
        gain = memory.step_size * first_rate * (taken + 1)
        # A_t·ε/(2(t − 1)·Aᵢ), with A_t = a₁·t(t + 1)/2.
        slack = first_rate / memory.weight * steps * (steps + 1) / (steps - 1) * self.accuracy / 4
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
        moved = mapped_ball.dual_step(memory, coupled.new, gain / downhill, gain)
        fresh = mapped_ball.without_momentum(memory, old)._replace(step_size=memory.step_size / 2)
        work = evaluations(coupled.evaluations) + Stats(inner_limit_hits=finite & ~found)
        kind = mapped_ball.kind_of_step(memory, finite)
        return Step(coupled.new.iterate, vectors.select(finite, moved, fresh), work, kind, ~finite)
