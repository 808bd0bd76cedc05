"""When the default rule is due, and when a solve has ended."""

import jax.numpy as jnp
from jax import Array

from riemannjax.engine.state import Finding, State, Status
from riemannjax.engine.stopping.stalls import has_stalled
from riemannjax.linalg import first_that_holds

# The gradient norm that calls for a verdict depends on the point. It is measured again whenever the
# gradient has shrunk by this factor, which takes a handful of evaluations in a whole solve.
_SHRINKAGE = 1000


def may_be_judged(state: State, tests_curvature: bool) -> Array:
    """Whether a small gradient calls for a verdict. A solver's own test of curvature goes first."""
    return state.verified | state.rule.has_failed | (not tests_curvature)


def awaits_verdict(state: State, tests_curvature: bool) -> Array:
    """Whether the gradient is small enough for a verdict, or the solver has stalled."""
    # A point that has failed with a gradient of 0 must not be judged again and again.
    small = jnp.where(state.rule.has_failed, jnp.less(state.grad_norm, state.tol), _meets(state))
    return has_stalled(state) | (small & may_be_judged(state, tests_curvature))


def review_is_due(state: State, tests_curvature: bool) -> Array:
    """Whether the default rule must look at this point before the solve goes on or ends."""
    if state.auto_tol is None:
        return jnp.bool_(False)
    outdated = state.grad_norm < state.rule.gauged_at / _SHRINKAGE
    wanted = awaits_verdict(state, tests_curvature) | outdated
    return state.running & (state.rule.finding != Finding.PASSED) & wanted


def _meets(state: State) -> Array:
    return state.grad_norm <= state.tol


def stall_status(state: State) -> Array:
    """How a solve ends that has stalled."""
    return first_that_holds({Status.NON_FINITE: state.progress.blocked}, Status.STALLED)


def judge(state: State, tests_curvature: bool) -> State:
    """End a running solve if it has converged or stalled, unless a review is due first."""
    converged, decided = _meets(state) & (state.verified | (not tests_curvature)), state.running
    if state.auto_tol is not None:
        converged &= state.rule.finding == Finding.PASSED
        decided &= ~review_is_due(state, tests_curvature)
    status = jnp.where(has_stalled(state), stall_status(state), state.status)
    status = jnp.where(converged, jnp.int32(Status.CONVERGED), status)
    return state._replace(status=jnp.where(decided, status, state.status))
