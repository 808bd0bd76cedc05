"""Algorithm 5, in Appendix H of Criscitiello and Boumal, "An accelerated first-order method for
non-convex optimization on manifolds"."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax import theory
from riemannjax._base import Real
from riemannjax.engine import State, Step, StepKind, only_if, roundoff, setting
from riemannjax.linalg import vectors
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers.nonconvex import constants, printed_tagd
from riemannjax.solvers.nonconvex.constants import WithConstants
from riemannjax.solvers.nonconvex.tangent_steps import Exit


class Trial(NamedTuple):
    """Where Algorithm 5 stands: its p and m, and x₀."""

    level: Array
    place: Array
    start: Iterate


class PrintedBacktrackingTAGD(WithConstants):
    """What `BacktrackingTAGD.from_theory` runs. A step is one step of the TAGD of line 6."""

    growth: Real = setting(2.0, above=1)  # β
    universal_constant: Real = setting(least=5)  # c

    def _assumptions(self, objective: Objective, tol: Real | None) -> dict[str, Any]:
        return {} if tol is None else {"ε > 0 (A3)": tol > 0}

    def _next_step_is_long(self, objective: Objective, state: State) -> Array:
        return printed_tagd.needs_inner_loop(state, self._guess(objective, state)[0])

    def init_memory(self, objective: Objective, start: Iterate) -> Trial:
        zero = jnp.zeros_like(start.value)
        return Trial(zero, zero, start)

    def _guess(self, objective: Objective, state: State) -> tuple[theory.TAGDParameters, Array]:
        """Lines 3 to 5: the current trial's parameters, and whether they meet A3."""
        trial, tol = state.memory, constants.positive_tol(state)
        ell = 2 * self.smoothness * self.growth ** (trial.level - trial.place)
        rho = self.hessian_lipschitz * self.growth ** (2 * trial.place)
        parameters = theory.tagd_parameters(
            smoothness=ell,
            hessian_lipschitz=rho,
            tol=tol,
            universal_constant=self.universal_constant,
        )
        first, second = printed_tagd.assumption_a3(
            ell, rho, self._ball_radius(objective), tol
        ).values()
        return parameters, first & second

    def advance(self, objective: Objective, state: State) -> Step:
        parameters, admissible = self._guess(objective, state)
        inner = printed_tagd.needs_inner_loop(state, parameters)
        outcome = printed_tagd.tangent_space_step(
            objective,
            only_if(state, admissible),
            parameters,
            radius=self._ball_radius(objective),
            tol=state.tol,
            inner=inner,
        )
        # Propositions 5.2 and 5.3.
        promised = jnp.where(
            inner, parameters.decrease, parameters.decrease / parameters.inner_steps
        )
        promised = jnp.where(inner & (outcome.trial.grad_norm <= state.tol), 0, promised)
        # Round-off in the slopes must not convict a guess that is right.
        noise = 10 * roundoff.gradient_noise(objective, state.iterate)
        doubt = noise * objective.manifold.norm(state.x, outcome.step)
        kept = (
            admissible
            & (outcome.change <= doubt - promised)
            & (outcome.run.exit != Exit.NON_FINITE)
        )

        # Lines 1 and 2: the next guess, which starts from x₀ again.
        level, place, start = state.memory
        last = place == level
        following = Trial(jnp.where(last, level + 1, level), jnp.where(last, 0, place + 1), start)
        trial, memory = vectors.select(kept, (outcome.trial, state.memory), (start, following))
        return Step(trial, memory, outcome.work, jnp.where(kept, outcome.kind, StepKind.RESTART))
