"""The one loop that runs every solver."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax.engine.interruption import is_interrupted
from riemannjax.engine.method import Method
from riemannjax.engine.progress import ProgressBar
from riemannjax.engine.solution import History, history_entry
from riemannjax.engine.state import State, Status, only_if
from riemannjax.engine.stopping import status
from riemannjax.engine.stopping.review import review
from riemannjax.engine.watch import Watch
from riemannjax.linalg import any_lane, together, vectors
from riemannjax.manifolds.manifold import lifted_to_rank
from riemannjax.objective import Iterate


class _Carry(NamedTuple):
    state: State
    history: History | None
    #: The iterate of least cost. Only the default stopping rule keeps it.
    best: Iterate | None
    passes: Array
    #: Whether the watch has stopped the solve, if it can.
    stopped: Array | None
    #: Whether the default rule found a step that `max_steps` forbids. `None` under a `tol`.
    held: Any


def run(
    method: Method,
    state: State,
    max_steps: Array,
    watch: Watch,
    history: History | None = None,
    bar: ProgressBar | None = None,
    switch: Array | None = None,
) -> tuple[State, History | None, Array]:
    """Step until the solve ends, has taken `max_steps` more, or is stopped; and say if it was.

    All lanes of a `vmap` pay for an inner loop that any lane runs, so they wait to run theirs
    together. The predicates are unbatched, which spares a masked copy of the history at every step.
    """
    state = method.at_work(state)
    first_step = jnp.asarray(state.stats.steps)
    tests_curvature = method.solver.tests_curvature

    def live(c: _Carry) -> State:
        """The state, but not running once it is stopped."""
        return c.state if c.stopped is None else only_if(c.state, ~c.stopped)

    def may_move(c: _Carry) -> Array:
        moves = live(c).running & (c.state.stats.steps - first_step < max_steps)
        return moves | method.awaits_step_zero(c.state)

    def needs_review(c: _Carry) -> Array:
        is_evaluated = jnp.logical_not(method.awaits_step_zero(c.state))
        return status.review_is_due(live(c), tests_curvature) & is_evaluated

    def can_step(c: _Carry) -> Array:
        return may_move(c) if c.held is None else may_move(c) & ~needs_review(c)

    def needs_tolerance(c: _Carry) -> Array:
        return needs_review(c) & ~c.held & ~status.awaits_verdict(c.state, tests_curvature)

    def arrive(c: _Carry, state: State) -> _Carry:
        history, best, stopped = c.history, c.best, c.stopped
        shown = state if history is None and stopped is None else method.at_rest(state)
        if history is not None:
            index, entry = state.stats.steps - first_step, history_entry(shown, watch.record)
            history = jax.tree.map(lambda a, b: a.at[index].set(b), history, entry)
        if best is not None:
            best = vectors.select(state.value < best.value, state.iterate.linearized(None), best)
        if stopped is not None:
            before = c.state if watch.min_decrease is None else method.at_rest(c.state)
            stopped |= watch.stops(before, shown) & jnp.logical_not(method.awaits_step_zero(state))
        return _Carry(state, history, best, c.passes, stopped, c.held)

    def advance(c: _Carry) -> _Carry:
        smooth, inner = method.subproblem(c.state)
        steps, long = can_step(c), smooth.next_step_is_long(inner)
        if long is not False:
            steps &= ~(long & any_lane(steps & ~jnp.asarray(long)))
        stepped = method.step(only_if(c.state, steps))
        stepped = stepped._replace(status=jnp.where(steps, stepped.status, c.state.status))
        if bar is not None:
            bar.update(
                c.passes, stepped.stats.steps - first_step, max_steps, method.at_rest(stepped)
            )
        return together(arrive(c, stepped), c)._replace(passes=c.passes + 1)

    def goes_on(c: _Carry, has_work: Array) -> Array:
        return any_lane(has_work) & (switch is None or ~is_interrupted(switch, c.passes))

    def steps_on(c: _Carry) -> Array:
        stepping = goes_on(c, can_step(c))
        return stepping if c.state.auto_tol is None else stepping & ~any_lane(needs_tolerance(c))

    def review_and_step(c: _Carry) -> _Carry:
        wanted = needs_tolerance(c) | (needs_review(c) & ~c.held & ~any_lane(can_step(c)))
        inner = review(*method.subproblem(c.state), wanted, may_move(c))
        reviewed = arrive(c, method.after_subproblem(c.state, inner))
        held = c.held | (wanted & ~may_move(c) & needs_review(reviewed))
        return lax.while_loop(steps_on, advance, reviewed._replace(held=held))

    def unfinished(c: _Carry) -> Array:
        return goes_on(c, can_step(c) | (needs_review(c) & ~c.held))

    keeps_best = state.auto_tol is not None and method.has_one_cost
    best = state.iterate.linearized(None) if keeps_best else None
    stopped = jnp.bool_(False) if watch.can_stop else None
    held = None if state.auto_tol is None else jnp.bool_(False)
    first = arrive(_Carry(state, history, best, jnp.int32(0), stopped, held), state)
    if state.auto_tol is None:
        last = lax.while_loop(steps_on, advance, first)
    else:
        last = lax.while_loop(unfinished, review_and_step, first)
    state = method.at_rest(last.state)
    if last.best is not None:
        state = _at_best(state, last.best)
    if state.auto_tol is not None:
        # An answer of lower rank must still be a point of the manifold.
        x = lifted_to_rank(method.objective.manifold, state.x)
        x = vectors.select(state.status == Status.CONVERGED, x, state.x)
        state = state._replace(iterate=state.iterate._replace(x=x))
    if bar is not None:
        bar.close(state.stats.steps - first_step, state)
    return state, last.history, jnp.bool_(False) if last.stopped is None else last.stopped


def _at_best(state: State, best: Iterate) -> State:
    """A solve that has failed for good goes back to its best point, if that is clearly better."""
    failed = (state.status == Status.STALLED) | (state.status == Status.NON_FINITE)
    noise = 20 * vectors.epsilon(best.x) * jnp.abs(best.value)
    better = failed & (best.value < state.value - noise)
    tol = jnp.where(better, jnp.minimum(state.tol, best.grad_norm / 4), state.tol)
    return state._replace(iterate=vectors.select(better, best, state.iterate), tol=tol)
