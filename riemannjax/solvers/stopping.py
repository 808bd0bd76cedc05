"""When a solve ends, and with which status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax import roundoff
from riemannjax._types import Real
from riemannjax.linalg import vectors
from riemannjax.linalg.loops import first_that_holds, when
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers.state import (
    AutoTolerance,
    Progress,
    State,
    Status,
    Step,
    StepKind,
    evaluations,
)


class Patience(NamedTuple):
    """How many steps in a row may set no record in the cost or the gradient norm."""

    #: Steps that move x by a few ulps.
    negligible: int
    #: Longer steps whose change in cost is round-off.
    drowned: int
    #: All others, such as rejected trials.
    other: int


def fresh_progress(iterate: Iterate) -> Progress:
    """Records that start from this point."""
    norm = iterate.grad_norm
    return Progress(iterate.value, norm, norm, jnp.zeros_like(norm), jnp.bool_(False))


def track_progress(state: State, step: Step, new: Iterate, patience: Patience) -> Progress:
    """Update the records after a step from `state` to `new`."""
    old, trial = state.progress, step.trial
    descended = new.value < old.value - 4 * vectors.epsilon(new.value) * new.value_scale
    flattened = new.grad_norm < 0.99 * old.least_grad_norm
    # On the way out of a saddle the gradient grows long before the cost shows a change.
    steepened = new.grad_norm > 4 * old.greatest_grad_norm
    record = descended | flattened | steepened

    negligible = roundoff.relative_distance(state.x, trial.x) <= 8
    drowned = roundoff.is_drowned(state.iterate, trial, state.start_scale)
    allowed = jnp.where(drowned, patience.drowned, patience.other)
    allowed = jnp.where(negligible, patience.negligible, allowed)
    updated = Progress(
        value=jnp.where(descended, new.value, old.value),
        least_grad_norm=jnp.where(descended | flattened, new.grad_norm, old.least_grad_norm),
        greatest_grad_norm=jnp.where(descended | steepened, new.grad_norm, old.greatest_grad_norm),
        idleness=jnp.where(record, 0, old.idleness + 1.001 / allowed.astype(old.value.dtype)),
        blocked=~record & (old.blocked | step.met_non_finite | ~trial.finite),
    )
    return vectors.select(step.kind == StepKind.RESTART, fresh_progress(new), updated)


def fresh_auto_tolerance(iterate: Iterate) -> AutoTolerance:
    """A default tolerance that is due to be measured."""
    least_size = jnp.minimum(vectors.norm(iterate.x), 1)
    return AutoTolerance(least_size, jnp.full_like(least_size, jnp.inf), jnp.bool_(False))


def _measure_tolerance(
    objective: Objective, state: State, auto: AutoTolerance, decrease: Real
) -> State:
    """Measure the default tolerance again whenever it could decide something.

    One taken at the start could be far too loose at the solution. After a stall it is relaxed,
    once, since noise inside the cost can exceed what the probe sees.
    """
    stalled = (state.progress.idleness >= 1) & ~state.progress.blocked & ~auto.relaxed
    due = stalled | (state.grad_norm <= jnp.maximum(state.tol, auto.measured_at / 1000))
    due &= state.running & (stalled | (state.grad_norm != auto.measured_at))
    relaxed = auto.relaxed | stalled

    def measure(_: Array) -> Array:
        least_size = jnp.where(relaxed, 1, auto.least_size)
        factor = jnp.where(relaxed, roundoff.RELAXATION, jnp.ones_like(least_size))
        return roundoff.gradient_resolution(objective, state.iterate, least_size, factor)

    tol = when(due, measure, state.tol)
    # Stiff directions set the tolerance, and can hide soft ones. While the cost still falls by more
    # than an error of that size in x would explain, go on.
    error = roundoff.relative_resolution(state.x) * jnp.maximum(
        vectors.norm(state.x), auto.least_size
    )
    falling = due & (decrease > 100 * tol * error + 5 * roundoff.value_noise(state.iterate))
    falling &= state.grad_norm <= tol
    tol = jnp.where(falling, state.grad_norm / 2, tol)
    reprieved = stalled & (state.grad_norm <= tol)
    idleness = jnp.where(reprieved, 0, state.progress.idleness)
    measured_at = jnp.where(falling, jnp.inf, jnp.where(due, state.grad_norm, auto.measured_at))
    return state._replace(
        tol=tol,
        stats=state.stats + evaluations(due),
        progress=state.progress._replace(idleness=idleness),
        auto_tol=auto._replace(measured_at=measured_at, relaxed=relaxed),
    )


def judge(objective: Objective, state: State, tests_curvature: bool, decrease: Real = 0.0) -> State:
    """End a running solve if it has converged or stalled. The last step gained `decrease`."""
    if state.auto_tol is not None:
        state = _measure_tolerance(objective, state, state.auto_tol, decrease)
    stalled = state.progress.idleness >= 1
    ends = {
        Status.CONVERGED: (state.grad_norm <= state.tol) & (state.verified | (not tests_curvature)),
        Status.NON_FINITE: stalled & state.progress.blocked,
        Status.STALLED: stalled,
    }
    status = first_that_holds(ends, Status.RUNNING)
    return state._replace(status=jnp.where(state.running, status, state.status))
