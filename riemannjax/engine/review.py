"""Applying the default stopping rule during a solve: when, and what follows from its finding.

`state.tol` only says when to look. Once `review` has run, the gradient norm is below it exactly if
the point has passed, so solvers and `stopping.judge` treat it as they do a given tolerance.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Tangent
from riemannjax.engine import optimality, probing, roundoff, stopping
from riemannjax.engine.method import Method
from riemannjax.engine.optimality import Doubt
from riemannjax.engine.state import State, Stats, evaluations, work_of_products
from riemannjax.linalg import fused_loop, vectors, when
from riemannjax.manifolds import TangentSpace
from riemannjax.objective import Iterate, hessian_at

# One Newton step from differences of gradients gains half the digits.
_MAX_CORRECTIONS = 4


def review(method: Method, state: State, wanted: Array | bool = True) -> State:
    """Look at the point if that is due, and at each correction to it. Then judge the state."""
    if state.auto_tol is None:
        return state

    def unfinished(carry: Any) -> Array:
        return wanted & stopping.review_is_due(carry[0]) & (carry[1] <= _MAX_CORRECTIONS)

    def look(carry: Any) -> Any:
        state, count = carry
        corrects = (count < _MAX_CORRECTIONS) & (state.stats.steps > 0)
        return _look(method, state, corrects), count + 1

    state, _ = fused_loop(unfinished, look, (state, jnp.int32(0)))
    return stopping.judge(state, method.solver.tests_curvature)


def _look(method: Method, state: State, corrects: Array) -> State:
    objective, auto, stalled = method.objective, state.auto_tol, stopping.has_stalled(state)
    assert auto is not None
    doubted = auto.doubt != Doubt.NONE
    subject, at, work = method.unconstrained(state)
    # One pattern of errors can understate the noise by chance. That matters only after a failure.
    pairs = jnp.where(doubted | stalled, 3, 1)
    space = TangentSpace(objective.manifold, at.x)
    # Next to a face the probes are cut short, and their effect stays below the gradient.
    least = 4 if space.has_faces else 1
    margin = jnp.where(stalled, jnp.inf, jnp.where(doubted, optimality.NOISE_MARGIN, least))
    trim = functools.partial(method.trimmed_probe, state)
    response = probing.respond(subject, at, auto.least_size, pairs, margin, trim)
    examined = (
        stalled | (response.evaluations > 1) | (at.grad_norm == 0) | (objective.manifold.dim == 0)
    )

    noise, zero = optimality.cost_noise(at, response), optimality.vanishing_length(at.x)
    vanishes, tried = optimality.vanishes_at_zero(
        subject,
        at,
        100 * zero * auto.least_size,
        examined & (zero * state.start_scale * zero > noise),
    )

    def negligible(step: Tangent) -> Array:
        arrived = vanishes & (space.norm(step) <= zero * auto.least_size)
        return noise + jnp.where(arrived, zero * state.start_scale * zero, 0)

    hessian = hessian_at(objective, at) if method.uses_hessian else None
    if hessian is not None and hessian.by_differences:
        hessian = None  # the rule's own differences are fitted to the round-off that it measured
    polishes = not (method.uses_hessian or method.has_boundary)
    finding = optimality.examine(
        subject,
        at,
        response,
        None if hessian is None else hessian.apply,
        method.preconditioner(state),
        negligible=negligible,
        completes=polishes,
        active=examined,
    )
    if space.has_faces:
        plunges, tried_inside = optimality.plunges_at_a_face(subject, at, examined)
        finding = finding._replace(
            doubt=jnp.where(plunges, jnp.int32(Doubt.NO_MINIMUM), finding.doubt)
        )
        work += Stats(cost_evals=tried_inside)
    products = finding.products
    work += evaluations(response.evaluations) + Stats(cost_evals=tried)
    work += evaluations(products) if hessian is None else work_of_products(hessian, products)

    passed = examined & (finding.doubt == Doubt.NONE)
    failed = ~passed & (examined | doubted)
    tol = jnp.where(jnp.isfinite(response.tol), response.tol, 0)
    tol = jnp.where(failed, jnp.minimum(tol, state.grad_norm / 4), tol)
    measured_at = jnp.where(examined, -finding.doubt.astype(tol.dtype), auto.measured_at)
    state = state._replace(
        tol=jnp.where(passed, jnp.maximum(tol, state.grad_norm), tol),
        stats=state.stats + work,
        progress=state.progress._replace(idleness=jnp.where(passed, 0, state.progress.idleness)),
        auto_tol=auto._replace(
            measured_at=jnp.where(failed, measured_at, state.grad_norm),
            relaxed=jnp.zeros_like(auto.relaxed),
        ),
    )
    corrects &= examined
    if polishes:
        corrects_here = corrects & (finding.doubt == Doubt.SCALING)
        state = when(corrects_here, lambda s: _polished(method, s, finding.step), state)
    if space.has_faces and not method.has_boundary:
        state = _off_the_faces(method, state, noise, examined, corrects)
    return stopping.give_up(state, stalled)


def _restarted(method: Method, state: State, at: Iterate) -> State:
    """The solve, moved to a better point that is due to be looked at."""
    assert state.auto_tol is not None
    at, memory = method.started_anew(state, at.with_data_of(state.iterate))
    return state._replace(
        iterate=at,
        tol=at.grad_norm,
        memory=memory,
        verified=jnp.bool_(False),
        progress=stopping.fresh_progress(at),
        auto_tol=state.auto_tol._replace(measured_at=jnp.full_like(at.value, -Doubt.SCALING)),
    )


def _polished(method: Method, state: State, step: Tangent) -> State:
    """Take the Newton step if it gains. Gradient steps round to nothing well before it does."""
    trial, change, _ = roundoff.try_step(method.objective, state.iterate, step, state.start_scale)
    state = state._replace(stats=state.stats + evaluations(1))
    return vectors.select(change < 0, _restarted(method, state, trial), state)


def _off_the_faces(
    method: Method, state: State, noise: Array, active: Array, moves: Array
) -> State:
    """Refuse a point next to a face that is not optimal, and leave it if the solve may move."""
    better, found, count = optimality.search_inward(method.objective, state.iterate, noise, active)
    state = state._replace(stats=state.stats + evaluations(count))
    assert state.auto_tol is not None
    refused = state._replace(
        tol=jnp.minimum(state.tol, state.grad_norm / 4),
        auto_tol=state.auto_tol._replace(
            measured_at=jnp.full_like(noise, -Doubt.SLOPE), relaxed=state.stats.steps == 0
        ),
    )
    # No solver can step from a zero gradient, so a refused point would be looked at for ever.
    moves |= state.grad_norm == 0
    left = vectors.select(moves, _restarted(method, state, better), refused)
    return vectors.select(found, left, state)
