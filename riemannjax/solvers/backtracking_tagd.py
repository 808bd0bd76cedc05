"""TAGD for unknown constants: Appendix H of Criscitiello and Boumal, "An accelerated first-order
method for non-convex optimization on manifolds"."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax import roundoff, theory
from riemannjax._types import Real
from riemannjax.linalg import vectors
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers import printed, tagd_step
from riemannjax.solvers.inner.tangent_steps import Exit
from riemannjax.solvers.printed import WithConstants
from riemannjax.solvers.state import State, Step, StepKind
from riemannjax.solvers.stopping import Patience

_MAX_RUN_LENGTH = 1000


class Trial(NamedTuple):
    """Where Algorithm 5 stands: its p and m, and x₀."""

    level: Array
    place: Array
    start: Iterate


class BacktrackingTAGD(WithConstants):
    """TAGD with the paper's momentum steps, and constants that grow until they fit the cost.

    The plain constructor goes on from where a guess failed, lets the smoothness shrink again, and
    sets each run's momentum from the current gradient norm. `TAGD()` is usually faster.
    `from_theory` follows Algorithm 5.

    Args:
        smoothness: a first guess; by default it comes from the gradient at the start.
        growth: β, the factor by which a guess grows.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> cost = lambda x: jnp.sum(jnp.array([1.0, 2.0, 4.0]) * x**2)
    >>> solver = rj.BacktrackingTAGD(smoothness=1e-3)
    >>> round(float(rj.minimize(cost, rj.Sphere(3), [0.6, 0, 0.8], solver=solver).value), 5)
    1.0
    """

    smoothness: Real | None = dataclasses.field(default=None, kw_only=True)
    growth: Real = dataclasses.field(default=2.0, kw_only=True)

    _adaptive_patience: ClassVar[Patience] = Patience(negligible=10, drowned=40, other=200)
    _ranges: ClassVar[Mapping[str, Mapping[str, float]]] = {
        **WithConstants._ranges,
        "smoothness": {"above": 0},
        "growth": {"above": 1},
    }

    @classmethod
    def from_theory(
        cls,
        *,
        smoothness: Real,
        hessian_lipschitz: Real,
        radius: Real | None = None,
        growth: Real = 2.0,
        universal_constant: Real = 5.0,
    ) -> "BacktrackingTAGD":
        """Algorithm 5: run TAGD from x₀ with L·βⁿ and ρ̂·β²ᵐ, for ever larger n + m.

        A trial ends as soon as it misses the decrease of Proposition 5.2 or 5.3, and a guess that
        breaks A3 is skipped. Both prove the guess wrong long before the paper's budget T₁ would.

        Args:
            smoothness, hessian_lipschitz: the first guesses of L and ρ̂. By (16), ℓ is 2L.
            radius, universal_constant: as in `TAGD.from_theory`.
        """
        return cls(growth=growth)._with(
            smoothness=smoothness,
            hessian_lipschitz=hessian_lipschitz,
            radius=radius,
            universal_constant=universal_constant,
        )

    def _assumptions(self, objective: Objective, tol: Real | None) -> dict[str, Any]:
        return {"ε > 0 (A3)": tol > 0} if self._as_printed and tol is not None else {}

    def _next_step_is_long(self, objective: Objective, state: State) -> Array | bool:
        return self._as_printed and tagd_step.needs_inner_loop(
            state, self._guess(objective, state)[0]
        )

    def init_memory(self, objective: Objective, start: Iterate) -> Trial | Array:
        zero = jnp.zeros_like(start.value)
        if self._as_printed:
            return Trial(zero, zero, start)
        if self.smoothness is not None:
            return zero + self.smoothness
        return 8 * start.grad_norm / objective.manifold.typical_distance(start.x)

    def advance(self, objective: Objective, state: State) -> Step:
        return (self._printed_step if self._as_printed else self._adaptive_step)(objective, state)

    def _guess(self, objective: Objective, state: State) -> tuple[theory.TAGDParameters, Array]:
        """The current trial's parameters, and whether they meet A3."""
        trial, tol = state.memory, printed.positive_tol(state)
        ell = 2 * self._smoothness * self.growth ** (trial.level - trial.place)  # type: ignore[operator]
        rho = self._hessian_lipschitz * self.growth ** (2 * trial.place)  # type: ignore[operator]
        parameters = theory.tagd_parameters(
            smoothness=ell,
            hessian_lipschitz=rho,
            tol=tol,
            universal_constant=self._universal_constant,  # type: ignore[arg-type]
        )
        first, second = tagd_step.assumption_a3(
            ell, rho, self._ball_radius(objective), tol
        ).values()
        return parameters, first & second

    def _printed_step(self, objective: Objective, state: State) -> Step:
        parameters, admissible = self._guess(objective, state)
        inner = tagd_step.needs_inner_loop(state, parameters)
        outcome = tagd_step.tangent_space_step(
            objective,
            state._only_if(admissible),
            parameters,
            radius=self._ball_radius(objective),
            tol=state.tol,
            inner=inner,
        )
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

        level, place, start = state.memory
        last = place == level
        following = Trial(jnp.where(last, level + 1, level), jnp.where(last, 0, place + 1), start)
        trial, memory = vectors.select(kept, (outcome.trial, state.memory), (start, following))
        return Step(trial, memory, outcome.work, jnp.where(kept, outcome.kind, StepKind.RESTART))

    def _adaptive_step(self, objective: Objective, state: State) -> Step:
        smoothness = jnp.maximum(state.memory, vectors.tiny(state.memory) ** 0.5)
        typical = objective.manifold.typical_distance(state.x)
        # Each run aims to divide the gradient by 8. Its end restarts the momentum, which is what
        # keeps Nesterov's method fast where the cost is better conditioned than κ says.
        tol = jnp.maximum(state.grad_norm / 4, printed.positive_tol(state))
        parameters = theory.tagd_parameters(
            smoothness=smoothness, hessian_lipschitz=smoothness / typical, tol=tol
        )
        parameters = parameters._replace(
            step_size=1 / smoothness,
            friction=jnp.minimum(parameters.friction, 1),
            inner_steps=jnp.minimum(parameters.inner_steps, _MAX_RUN_LENGTH),
        )
        outcome = tagd_step.tangent_space_step(
            objective,
            state,
            parameters,
            radius=jnp.asarray(typical / 2),
            tol=tol,
            inner=jnp.bool_(True),
            test_step_size=True,
        )
        run, accepted = outcome.run, outcome.change < 0
        undefined = run.exit == Exit.NON_FINITE
        too_small = ~accepted | undefined | (run.exit == Exit.OVERSHOT)
        grown = jnp.fmax(self.growth * smoothness, jnp.where(undefined, 0, run.secant))
        # A step over the far side of a hill gives a secant that says nothing of the cost here.
        grown = jnp.minimum(grown, 1e3 * smoothness)
        memory = jnp.where(too_small, grown, smoothness / self.growth**0.25)
        kind = jnp.where(accepted, outcome.kind, StepKind.REJECTED)
        return Step(outcome.trial, memory, outcome.work, kind, undefined)
