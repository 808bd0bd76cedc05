"""The one loop that runs every solver."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax.engine import stopping
from riemannjax.engine.method import Method
from riemannjax.engine.progress import ProgressBar
from riemannjax.engine.review import review
from riemannjax.engine.solution import History, history_entry, history_padding
from riemannjax.engine.state import State, Status, only_if
from riemannjax.engine.stepping import take_step
from riemannjax.linalg import any_lane, vectors
from riemannjax.objective import Iterate


class _Carry(NamedTuple):
    state: State
    history: History | None
    #: The iterate of least cost. Only the default stopping rule keeps it.
    best: Iterate | None
    passes: Array


def run(
    method: Method, state: State, max_steps: Array, entries: int, bar: ProgressBar | None
) -> tuple[State, History | None]:
    """Step until the solve ends or has taken `max_steps` more steps.

    All lanes of a `vmap` pay for an inner loop that any lane runs, so they wait to run theirs
    together. The predicates are unbatched, which spares a masked copy of the history at every step.
    """
    first_step = jnp.asarray(state.stats.steps)

    def can_step(state: State) -> Array:
        allowed = state.running & (state.stats.steps - first_step < max_steps)
        return allowed if state.auto_tol is None else allowed & ~stopping.review_is_due(state)

    def needs_tolerance(state: State) -> Array:
        return stopping.review_is_due(state) & ~stopping.may_end(state)

    def arrive(c: _Carry, state: State) -> _Carry:
        history, best, index = c.history, c.best, state.stats.steps - first_step
        if history is not None:
            history = jax.tree.map(lambda a, b: a.at[index].set(b), history, history_entry(state))
        if best is not None:
            best = vectors.select(state.value < best.value, state.iterate.linearized(None), best)
        return _Carry(state, history, best, c.passes)

    def advance(c: _Carry) -> _Carry:
        steps, long = can_step(c.state), method.next_step_is_long(c.state)
        if long is not False:
            steps &= ~(long & any_lane(steps & ~jnp.asarray(long)))
        stepped = take_step(method, only_if(c.state, steps))
        stepped = stepped._replace(status=jnp.where(steps, stepped.status, c.state.status))
        if bar is not None:
            bar.update(c.passes, stepped.stats.steps - first_step, max_steps, stepped)
        return arrive(c, stepped)._replace(passes=c.passes + 1)

    def steps_on(c: _Carry) -> Array:
        stepping = any_lane(can_step(c.state))
        return stepping if c.best is None else stepping & ~any_lane(needs_tolerance(c.state))

    def review_and_step(c: _Carry) -> _Carry:
        wanted = needs_tolerance(c.state) | ~any_lane(can_step(c.state))
        return lax.while_loop(steps_on, advance, arrive(c, review(method, c.state, wanted)))

    def unfinished(c: _Carry) -> Array:
        return any_lane(can_step(c.state) | stopping.review_is_due(c.state))

    padding = history_padding(state) if entries else None
    blank = jax.tree.map(lambda a: jnp.full(entries, a), padding)
    best = None if state.auto_tol is None else state.iterate.linearized(None)
    first = arrive(_Carry(state, blank, best, jnp.int32(0)), state)
    if state.auto_tol is None:
        last = lax.while_loop(steps_on, advance, first)
    else:
        last = lax.while_loop(unfinished, review_and_step, first)
    state = last.state._replace(iterate=last.state.iterate.linearized(None))
    if last.best is not None:
        state = _at_best(state, last.best)
    if bar is not None:
        bar.close(state.stats.steps - first_step, state)
    return state, last.history


def _at_best(state: State, best: Iterate) -> State:
    """A solve that has failed for good goes back to its best point, if that is clearly better."""
    failed = (state.status == Status.STALLED) | (state.status == Status.NON_FINITE)
    noise = 20 * vectors.epsilon(best.x) * jnp.abs(best.value)
    better = failed & (best.value < state.value - noise)
    tol = jnp.where(better, jnp.minimum(state.tol, best.grad_norm / 4), state.tol)
    return state._replace(iterate=vectors.select(better, best, state.iterate), tol=tol)
