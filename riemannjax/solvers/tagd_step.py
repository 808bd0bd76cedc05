"""One outer step of TAGD or PTAGD as printed (Algorithms 3 and 4), for given parameters."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax import roundoff
from riemannjax._types import Real, Tangent
from riemannjax.linalg import vectors
from riemannjax.linalg.loops import first_that_holds
from riemannjax.objective import Iterate, Objective, Pulled
from riemannjax.solvers import escape, printed
from riemannjax.solvers.inner.tangent_steps import (
    Accelerated,
    Escape,
    Exit,
    Settings,
    accelerated_steps,
)
from riemannjax.solvers.state import State, Stats, StepKind, evaluations
from riemannjax.theory import TAGDParameters


class Outcome(NamedTuple):
    trial: Iterate
    step: Tangent
    #: The change in the cost, from slopes where it drowns in round-off.
    change: Array
    kind: Array
    work: Stats
    run: Accelerated


def needs_inner_loop(state: State, parameters: TAGDParameters) -> Array:
    """Whether ‖grad f‖ <= 2ℓℳ, which rules out Case 1."""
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
    """A run of TSS where `inner` holds, and a gradient step elsewhere.

    With a `failure_probability` it is PTAGD's step, which perturbs where the gradient is small.
    """
    old = state.iterate
    start = vectors.zeros_like(old.grad)
    perturbed = inner & (state.grad_norm <= tol) & (failure_probability is not None)
    leaving = None
    if failure_probability is not None:
        # 8s is a quarter of √(ε/ρ̂), the length over which the Hessian holds.
        perturbation = escape.printed_perturbation(
            objective,
            state,
            parameters.perturbation_radius,
            failure_probability,
            8 * parameters.exploitation_length,
        )
        start = vectors.select(perturbed, perturbation, start)
        margin = escape.safe_margin(objective, state, 1 / (4 * parameters.step_size))
        leaving = Escape(Pulled(old.value, old.grad), jnp.where(perturbed, margin, 0))
    settings = Settings(
        step_size=parameters.step_size,
        friction=parameters.friction,
        nonconvexity=parameters.nonconvexity,
        exploitation_length=parameters.exploitation_length,
        radius=radius,
        steps=printed.inner_limit(parameters.inner_steps, state.running & inner),
        small_gradient=jnp.where(perturbed, -1, tol / 2),
        margin=roundoff.value_noise(old),
    )
    space = objective.manifold._tangent_space(old.x)
    pullback = functools.partial(objective.evaluate_pullback, old.x)
    run = accelerated_steps(
        space, pullback, start, settings, test_step_size=test_step_size, escape=leaving
    )
    step = vectors.select(inner, run.s, vectors.scale(-parameters.step_size, old.grad))
    trial, change, _ = roundoff.try_step(objective, old, step, state.start_scale)
    if leaving is not None and run.trail is not None:
        summed = escape.change_over_run(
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
    cut = run.iterations >= printed.MAX_INNER_STEPS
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
