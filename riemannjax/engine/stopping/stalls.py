"""Telling when a solver makes no more progress."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax.engine import roundoff
from riemannjax.engine.state import Progress, State, Step, StepKind
from riemannjax.linalg import vectors
from riemannjax.objective import Iterate


class Patience(NamedTuple):
    """How many steps in a row may set no record in the cost or the gradient norm."""

    #: Steps that move x by a few ulps.
    negligible: int
    #: Longer steps whose change in cost is round-off.
    drowned: int
    #: All others, such as rejected trials.
    other: int
    #: Without a `tol`, force a stall every so many steps, so that the default rule takes over.
    in_all: int | None = None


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
    idleness = jnp.where(record, 0, old.idleness + 1.001 / allowed.astype(old.value.dtype))
    if patience.in_all is not None and state.auto_tol is not None:
        idleness = jnp.where((state.stats.steps + 1) % patience.in_all == 0, 1, idleness)
    updated = Progress(
        value=jnp.where(descended, new.value, old.value),
        least_grad_norm=jnp.where(descended | flattened, new.grad_norm, old.least_grad_norm),
        greatest_grad_norm=jnp.where(descended | steepened, new.grad_norm, old.greatest_grad_norm),
        idleness=idleness,
        blocked=~record & (old.blocked | step.met_non_finite | ~trial.finite),
    )
    return vectors.select(step.kind == StepKind.RESTART, fresh_progress(new), updated)


def has_stalled(state: State) -> Array:
    """Whether the solver's patience has run out."""
    return state.progress.idleness >= 1
