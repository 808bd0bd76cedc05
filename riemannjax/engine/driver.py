"""A whole solve as one compiled program: prepare, run the loop, and attach derivatives."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import entry_point
from riemannjax.engine.chunking import in_chunks
from riemannjax.engine.implicit.derivatives import aux_with_derivatives
from riemannjax.engine.loop import run
from riemannjax.engine.machine import Machine
from riemannjax.engine.progress import ProgressBar
from riemannjax.engine.solution import Solution, blank_history
from riemannjax.engine.start import Start
from riemannjax.engine.state import Stats, Status
from riemannjax.engine.watch import Watch
from riemannjax.linalg import first_that_holds
from riemannjax.manifolds import as_point, unpack
from riemannjax.objective.squares.cost import non_finite_rows


class Reporting(NamedTuple):
    """What a solve shows of its course. These are static."""

    #: The length of the history, or 0 for none.
    entries: int
    #: Whether to keep NaN out of the history's padding, as `jax_debug_nans` requires.
    avoids_nan: bool
    progress: bool


@entry_point(lambda machine, start, *_: start.x)
def solve(
    machine: Machine, start: Start, max_steps: Array, watch: Watch, *, reporting: Reporting
) -> Solution:
    """Solve with checked arguments."""
    given = machine.method.objective.functions
    machine, x = machine.prepared(as_point(machine.method.objective.manifold, start.x, "x0"))
    solver, objective = machine.method
    # The loop is never differentiated: derivatives come from the optimality of its result.
    frozen, start, x = lax.stop_gradient((machine, start, x))
    frozen = frozen.for_the_loop(x)
    max_steps = jnp.minimum(max_steps, jnp.iinfo("int32").max).astype("int32")
    if watch.min_decrease is not None:
        max_steps = jnp.where(watch.is_valid, max_steps, -1)
    state, manifold = frozen.first_state(start, x), frozen.method.objective.manifold
    watch = watch.traced(manifold, given.args, frozen.at_rest(state))
    history = blank_history(state, watch.record, reporting.entries, reporting.avoids_nan)
    bar = ProgressBar(type(solver).__name__) if reporting.progress else None
    loop = functools.partial(run, frozen, state, max_steps, watch, history, bar)
    state, history, stopped = in_chunks(loop, sum(leaf.size for leaf in jax.tree.leaves(x)))

    endings = {Status.INVALID_SETTING: max_steps < 0, Status.STOPPED: stopped}
    status = jnp.where(state.running, first_that_holds(endings, Status.MAX_STEPS), state.status)
    x, value, others, work = machine.answer(state, status)
    aux, stats = None, state.stats if work is None else state.stats + work
    if (of_x := objective.functions.aux) is not None:
        aux, stats = aux_with_derivatives(of_x, x), stats + Stats(cost_evals=1)
    x, state = unpack(manifold, (x, state))
    bad_start = (status == Status.NON_FINITE) & (state.stats.steps == 0)
    if (bad_rows := non_finite_rows(given, state.x, bad_start)) is not None:
        stats += Stats(cost_evals=bad_start)
    return Solution(
        x, value, state.grad_norm, status, state.tol, stats, history, state, aux, bad_rows, **others
    )
