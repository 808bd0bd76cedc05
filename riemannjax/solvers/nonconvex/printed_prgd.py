"""Algorithm 1 of Criscitiello and Boumal, "Efficiently escaping saddle points on manifolds"."""

import functools
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from riemannjax import theory
from riemannjax._base import Real, Tangent
from riemannjax.engine import Patience, State, Stats, Step, StepKind, evaluations, roundoff
from riemannjax.linalg import Space, first_that_holds, vectors
from riemannjax.manifolds import TangentSpace
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers.nonconvex import constants, perturbation
from riemannjax.solvers.nonconvex.constants import WithPerturbations
from riemannjax.solvers.nonconvex.tangent_steps import Pullback, Trail, share_to_boundary


class PrintedPRGD(WithPerturbations):
    """What `PRGD.from_theory` runs. The engine's loop is lines 1 and 2."""

    def _assumptions(self, objective: Objective, tol: Real | None) -> dict[str, Any]:
        if tol is None:
            return {}
        rho, radius = self.hessian_lipschitz, self._ball_radius(objective)
        assumptions = {
            "0 < ε <= b²ρ (Theorem 3.4)": (tol > 0) & ((tol / rho) ** 0.5 <= radius),
            "√(ρε) <= ℓ (Theorem 3.4)": rho**0.5 * tol**0.5 <= self.smoothness,
        }
        if self.cost_gap is not None:
            gap_is_large = tol * (tol / rho) ** 0.5 <= 3 * self.cost_gap
            assumptions["ε^(3/2) <= 3√ρ·(f(x₀) − f*) (Theorem 3.4)"] = gap_is_large
        return assumptions

    _patience: ClassVar[Patience] = Patience(negligible=20, drowned=400, other=400)

    def init_memory(self, objective: Objective, start: Iterate) -> Array:
        """How often a step met a non-finite cost. Each time ℓ doubles."""
        return jnp.zeros_like(start.value)

    def advance(self, objective: Objective, state: State) -> Step:
        old, radius = state.iterate, self._ball_radius(objective)
        space = TangentSpace(objective.manifold, old.x)
        parameters = theory.prgd_parameters(
            smoothness=self.smoothness * 2**state.memory,
            hessian_lipschitz=self.hessian_lipschitz,
            tol=constants.positive_tol(state),
            dim=space.dim,
            cost_gap=self._gap(objective, state),
            failure_probability=self.failure_probability,
        )
        step_size = parameters.step_size
        critical = state.grad_norm <= state.tol  # line 3

        # Lines 7 to 9: perturb, and take 𝒯 steps in this tangent space.
        start = perturbation.draw(
            objective,
            state,
            step_size * parameters.perturbation_radius,
            self.failure_probability,
            parameters.log_factor * parameters.localization_radius,  # √(ε/ρ)/4
        )
        wandered, count, trail = _tangent_space_steps(
            space,
            functools.partial(objective.evaluate_pullback, old.x),
            start,
            Trail.start(old.grad),
            step_size=step_size,
            radius=radius,
            steps=constants.inner_limit(parameters.inner_steps, state.running & critical),
        )
        # Line 4: one step from 0, for which the gradient is at hand.
        step = vectors.scale(-step_size, old.grad)
        step = vectors.scale(share_to_boundary(space, vectors.zeros_like(step), step, radius), step)
        step = vectors.select(critical, wandered, step)
        trial, change, _ = roundoff.try_step(objective, old, step, state.start_scale)

        # Remark 3.7: return x unperturbed, if the run gained less than ℱ/2.
        margin = perturbation.safe_margin(objective, state, 1 / step_size)
        change = perturbation.change_over_run(objective, state, start, trail, trial, change, margin)
        fell = perturbation.fell_by(objective, state, step, change, parameters.decrease / 2)
        verified = critical & trial.finite & ~fell
        kind = first_that_holds(
            {StepKind.NONE: verified, StepKind.PERTURBATION: critical}, StepKind.GRADIENT
        )
        work = evaluations(count + 1) + Stats(inner_limit_hits=count >= constants.MAX_INNER_STEPS)
        memory = jnp.where(trial.finite, state.memory, state.memory + 1)
        return Step(trial, memory, work, kind, verified=verified)


def _tangent_space_steps(
    space: Space,
    pullback: Pullback,
    start: Tangent,
    trail: Trail,
    *,
    step_size: Array,
    radius: Array,
    steps: Array,
) -> tuple[Tangent, Array, Trail]:
    """Lines 14 to 21: descend until the ball's boundary. Also return the evaluations."""

    def descend(carry: Any) -> Any:
        s, count, trail, _ = carry
        trail = trail.extended(space, s, pullback(s).grad)
        step = vectors.scale(-step_size, trail.grad)
        share = share_to_boundary(space, s, step, radius)
        inside = (share == 1) & vectors.all_finite(step)
        return vectors.add_scaled(s, share, step), count + 1, trail, inside

    carry = start, jnp.int32(0), trail, jnp.bool_(True)
    return lax.while_loop(lambda c: c[3] & (c[1] < steps), descend, carry)[:3]
