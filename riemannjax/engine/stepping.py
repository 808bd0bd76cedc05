"""The first state of a solve, and one step. Both leave the default stopping rule to `review`."""

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Point, Real
from riemannjax.engine.method import Method
from riemannjax.engine.state import (
    STATE_FORMAT,
    Finding,
    RuleMemory,
    State,
    Stats,
    Status,
    StepKind,
    evaluations,
)
from riemannjax.engine.stopping import stalls, status
from riemannjax.linalg import first_that_holds, vectors
from riemannjax.manifolds import repaired


def first_state(method: Method, x0: Point, key: Array | None, tol: Real | None) -> State:
    """The state at x0, whose status tells of any fault in the start or the settings."""
    solver, objective = method
    x0, valid = repaired(objective.manifold, x0)
    iterate = objective.evaluate(x0)
    tolerance = jnp.asarray(0 if tol is None else tol, vectors.real_dtype(x0))
    sound = method.settings_are_valid() & (tolerance >= 0)
    for holds in method.assumptions(None if tol is None else tolerance).values():
        sound &= holds
    faults = {
        Status.INVALID_SETTING: ~sound,
        Status.INVALID_START: ~valid,
        Status.NON_FINITE: ~iterate.finite,
    }
    state = State(
        iterate=iterate,
        status=first_that_holds(faults, Status.RUNNING),
        stats=Stats() + evaluations(1),
        tol=tolerance,
        kind=jnp.int32(StepKind.NONE),
        memory=solver.init_memory(objective, iterate),
        verified=jnp.bool_(False),
        start_scale=iterate.value_scale,
        progress=stalls.fresh_progress(iterate),
        auto_tol=RuleMemory.unused(jnp.minimum(vectors.norm(x0), 1)) if tol is None else None,
        seed=None if key is None else jax.random.bits(key, (2,), "uint32"),
        format=jnp.int32(STATE_FORMAT),
    )
    # Weakly typed leaves would make the first step compile apart from the others.
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
    return status.judge(state, solver.tests_curvature)


def take_step(method: Method, state: State) -> State:
    """The state after `Solver.advance`. Counts the work, and rejects a point that is not finite."""
    solver, objective = method
    step = solver.advance(objective, state)
    kind = jnp.asarray(step.kind, "int32")
    kind = jnp.where(
        step.trial.finite | (kind == StepKind.NONE), kind, jnp.int32(StepKind.REJECTED)
    )
    rejected = kind == StepKind.REJECTED
    moved = ~rejected & (kind != StepKind.NONE)
    iterate = vectors.select(moved, step.trial, state.iterate)
    progress = stalls.track_progress(state, step, iterate, method.patience)
    if (promised := method.promised_steps()) is not None:
        waits = (state.stats.steps < promised) & ~progress.blocked
        progress = progress._replace(idleness=jnp.where(waits, 0, progress.idleness))
    stepped = state._replace(
        iterate=iterate,
        stats=state.stats + step.work + Stats(steps=1, rejected_steps=rejected),
        kind=kind,
        memory=step.memory,
        verified=jnp.asarray(step.verified),
        progress=progress,
    )
    if state.auto_tol is not None:
        outdated = moved & (state.rule.finding == Finding.PASSED)
        finding = first_that_holds({Finding.UNKNOWN: outdated}, state.rule.finding)
        stepped = stepped._replace(auto_tol=state.rule._replace(finding=finding))
    stepped = status.judge(stepped, solver.tests_curvature)
    stepped = vectors.select(state.running, stepped, state)
    return stepped._replace(iterate=stepped.iterate.with_data_of(state.iterate))
