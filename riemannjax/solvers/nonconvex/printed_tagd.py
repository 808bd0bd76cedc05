"""Algorithms 3 and 4 of Criscitiello and Boumal, "An accelerated first-order method for non-convex
optimization on manifolds". Line numbers are those of Algorithm 4. TSS is in `tangent_steps`."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax import theory
from riemannjax._base import Real, Tangent
from riemannjax.engine import State, Stats, Step, StepKind, evaluations, roundoff, setting
from riemannjax.linalg import first_that_holds, vectors
from riemannjax.manifolds import TangentSpace
from riemannjax.objective import Iterate, Objective, Pulled
from riemannjax.solvers.nonconvex import constants, perturbation, tangent_steps
from riemannjax.solvers.nonconvex.constants import WithConstants, WithPerturbations
from riemannjax.solvers.nonconvex.tangent_steps import Accelerated, Escape, Exit, Settings
from riemannjax.theory import TAGDParameters


class Outcome(NamedTuple):
    trial: Iterate
    step: Tangent
    #: The change in the cost, from slopes where it drowns in round-off.
    change: Array
    kind: Array
    work: Stats
    run: Accelerated


class PrintedTAGD(WithConstants):
    """What `TAGD.from_theory` runs. The engine's loop is lines 1 and 2, and ends at ε."""

    universal_constant: Real = setting(least=5)  # c, as Lemma C.1 needs it

    def _assumptions(self, objective: Objective, tol: Any) -> dict[str, Any]:
        if tol is None:
            return {}
        return assumption_a3(
            self.smoothness, self.hessian_lipschitz, self._ball_radius(objective), tol
        )

    def _next_step_is_long(self, objective: Objective, state: State) -> Array:
        return needs_inner_loop(state, self._parameters(objective, state))

    def init_memory(self, objective: Objective, start: Iterate) -> Array:
        """How often a step met a non-finite cost. Each time ℓ doubles."""
        return jnp.zeros_like(start.value)

    def advance(self, objective: Objective, state: State) -> Step:
        return _as_step(state, self._cases(objective, state, self._parameters(objective, state)))

    def _parameters(self, objective: Objective, state: State, **more: Any) -> TAGDParameters:
        return theory.tagd_parameters(
            smoothness=self.smoothness * 2**state.memory,
            hessian_lipschitz=self.hessian_lipschitz,
            tol=constants.positive_tol(state),
            universal_constant=self.universal_constant,
            **more,
        )

    def _cases(
        self, objective: Objective, state: State, parameters: TAGDParameters, **more: Any
    ) -> Outcome:
        radius, inner = self._ball_radius(objective), needs_inner_loop(state, parameters)
        return tangent_space_step(
            objective, state, parameters, radius=radius, tol=state.tol, inner=inner, **more
        )


class PrintedPTAGD(PrintedTAGD, WithPerturbations):
    """What `PTAGD.from_theory` runs."""

    def advance(self, objective: Objective, state: State) -> Step:
        parameters = self._parameters(objective, state)
        outcome = self._cases(
            objective, state, parameters, failure_probability=self.failure_probability
        )
        step = _as_step(state, outcome)
        # Lines 12 and 13: return x unperturbed, if the run gained less than ℰ/2.
        fell = perturbation.fell_by(
            objective, state, outcome.step, outcome.change, parameters.decrease / 2
        )
        verified = (step.kind == StepKind.PERTURBATION) & ~fell
        kind = first_that_holds({StepKind.NONE: verified}, step.kind)
        return step._replace(kind=kind, verified=verified)

    def _parameters(self, objective: Objective, state: State, **more: Any) -> TAGDParameters:
        return super()._parameters(
            objective,
            state,
            dim=objective.manifold.dim,
            cost_gap=self._gap(objective, state),
            failure_probability=self.failure_probability,
        )


def _as_step(state: State, outcome: Outcome) -> Step:
    """The paper's cost is finite everywhere. Where ours was not, the step is rejected."""
    undefined = ~outcome.trial.finite | (outcome.run.exit == Exit.NON_FINITE)
    kind = first_that_holds({StepKind.REJECTED: undefined}, outcome.kind)
    memory = jnp.where(undefined, state.memory + 1, state.memory)
    return Step(outcome.trial, memory, outcome.work, kind, undefined)


def needs_inner_loop(state: State, parameters: TAGDParameters) -> Array:
    """Line 3: whether ‖grad f‖ <= 2ℓℳ, which rules out Case 1."""
    return state.grad_norm <= parameters.momentum_threshold / (2 * parameters.step_size)


def tangent_space_step(
    objective: Objective,
    state: State,
    parameters: TAGDParameters,
    *,
    radius: Array,
    tol: Array,
    inner: Array,
    failure_probability: Real | None = None,
    test_step_size: bool = False,
) -> Outcome:
    """Lines 3 to 11: a run of TSS where `inner` holds, and a gradient step elsewhere.

    With a `failure_probability` it is PTAGD's step, which perturbs where the gradient is small.
    """
    old = state.iterate
    start = vectors.zeros_like(old.grad)
    perturbed = inner & (state.grad_norm <= tol) & (failure_probability is not None)
    leaving = None
    if failure_probability is not None:
        # Line 10 draws ξ. 8s is a quarter of √(ε/ρ̂), the length over which the Hessian holds.
        drawn = perturbation.draw(
            objective,
            state,
            parameters.perturbation_radius,
            failure_probability,
            8 * parameters.exploitation_length,
        )
        start = vectors.select(perturbed, drawn, start)
        margin = perturbation.safe_margin(objective, state, 1 / (4 * parameters.step_size))
        leaving = Escape(Pulled(old.value, old.grad), jnp.where(perturbed, margin, 0))
    settings = Settings(
        step_size=parameters.step_size,
        friction=parameters.friction,
        nonconvexity=parameters.nonconvexity,
        exploitation_length=parameters.exploitation_length,
        radius=radius,
        steps=constants.inner_limit(parameters.inner_steps, state.running & inner),
        small_gradient=jnp.where(perturbed, -1, tol / 2),
        margin=roundoff.value_noise(old),
    )
    space = TangentSpace(objective.manifold, old.x)
    pullback = functools.partial(objective.evaluate_pullback, old.x)
    # Lines 7 and 11, Cases 2 and 3. In Case 1 the run has no steps, and line 4 takes its place.
    run = tangent_steps.accelerated_steps(
        space, pullback, start, settings, test_step_size=test_step_size, escape=leaving
    )
    step = vectors.select(inner, run.s, vectors.scale(-parameters.step_size, old.grad))
    trial, change, _ = roundoff.try_step(objective, old, step, state.start_scale)
    if leaving is not None and run.trail is not None:
        summed = perturbation.change_over_run(
            objective, state, start, run.trail, trial, change, leaving.margin
        )
        change = jnp.where(perturbed, summed, change)
    kind = first_that_holds(
        {
            StepKind.GRADIENT: ~inner,
            StepKind.PERTURBATION: perturbed,
            StepKind.NEGATIVE_CURVATURE: run.exit == Exit.NEGATIVE_CURVATURE,
        },
        StepKind.ACCELERATED,
    )
    cut = run.iterations >= constants.MAX_INNER_STEPS
    work = evaluations(run.evaluations + 1) + Stats(inner_limit_hits=cut)
    return Outcome(trial, step, change, kind, work, run)


def assumption_a3(
    smoothness: Any, hessian_lipschitz: Any, radius: Array, tol: Array
) -> dict[str, Array]:
    """The conditions on ε, by name."""
    return {
        "0 < ε <= b²ρ̂ (A3)": (tol > 0) & ((tol / hessian_lipschitz) ** 0.5 <= radius),
        "√(ρ̂ε) <= ℓ/2 (A3)": hessian_lipschitz**0.5 * tol**0.5 <= smoothness / 2,
    }
