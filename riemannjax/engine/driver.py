"""A whole solve as one compiled program: prepare, run the loop, and attach derivatives."""

import functools
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Traced, entry_point, is_tracing
from riemannjax.engine.chunking import in_chunks
from riemannjax.engine.implicit.derivatives import aux_with_derivatives
from riemannjax.engine.interruption import interruptible
from riemannjax.engine.loop import run
from riemannjax.engine.method import Method
from riemannjax.engine.progress import ProgressBar
from riemannjax.engine.solution import Solution, blank_history
from riemannjax.engine.start import Start
from riemannjax.engine.state import State, Stats, Status
from riemannjax.engine.step_zero import WithStepZero
from riemannjax.engine.watch import Watch
from riemannjax.linalg import first_that_holds, when
from riemannjax.manifolds import unpack
from riemannjax.objective.squares.cost import non_finite_rows


class Reporting(NamedTuple):
    """What a solve shows of its course. These are static."""

    #: The length of the history, or 0 for none.
    entries: int
    #: Whether to keep NaN out of the history's padding, as `jax_debug_nans` requires.
    avoids_nan: bool
    progress: bool
    #: Whether to say so when the solve has to be compiled.
    announces: bool = False


def solve(
    method: Method, start: Start, max_steps: Array | int, watch: Watch, reporting: Reporting
) -> Solution:
    """Solve with checked arguments."""
    inputs = method, start, max_steps, watch
    if reporting.progress and not is_tracing():
        reporting = reporting._replace(announces=True)
    return interruptible(lambda switch: _solve(*inputs, switch, reporting=reporting))


def _prepared(
    method: Method, start: Start, max_steps: Array, watch: Watch, switch: Any, reporting: Reporting
) -> tuple[Any, ...]:
    """The arguments with each of the user's functions traced."""
    given = method.objective.functions
    method, start = start.prepared(method)
    manifold = method.objective.manifold
    x = start.packed_x(manifold)
    watch = watch.traced(manifold, given.args, x, lambda: method.at_rest(start.first_state(method)))
    find_bad_rows = non_finite_rows(given, jax.eval_shape(lambda: unpack(manifold, x)))
    return method, start, max_steps, watch, switch, find_bad_rows


@entry_point(_prepared, lambda method, start, *_: start.x)
def _solve(
    method: Method,
    start: Start,
    max_steps: Array,
    watch: Watch,
    switch: Array | None,
    find_bad_rows: Traced | None,
    reporting: Reporting,
) -> Solution:
    title = type(method.solver).__name__
    if reporting.announces:
        print(f"{title}: compiling...", file=sys.stderr, flush=True)
    # The loop is never differentiated: derivatives come from the optimality of its result.
    frozen, start, watch, find_bad_rows = lax.stop_gradient((method, start, watch, find_bad_rows))
    manifold = frozen.objective.manifold
    x = start.packed_x(manifold)
    frozen = frozen.for_the_loop(x)
    if frozen.can_take_step_zero and not isinstance(start.source, State):
        frozen = WithStepZero(frozen.solver, frozen.objective)
    max_steps = jnp.minimum(max_steps, jnp.iinfo("int32").max).astype("int32")
    if watch.min_decrease is not None:
        max_steps = jnp.where(watch.is_valid, max_steps, -1)
    state = start.first_state(frozen)
    history = blank_history(state, watch.record, reporting.entries, reporting.avoids_nan)
    bar = ProgressBar(title) if reporting.progress else None
    loop = functools.partial(run, frozen, state, max_steps, watch, history, bar, switch)
    state, history, stopped = in_chunks(loop, sum(leaf.size for leaf in jax.tree.leaves(x)))

    endings = {Status.INVALID_SETTING: max_steps < 0, Status.STOPPED: stopped}
    status = jnp.where(state.running, first_that_holds(endings, Status.MAX_STEPS), state.status)
    x, value, others, work = method.answer(state, status)
    aux, stats = None, state.stats if work is None else state.stats + work
    if (of_x := method.objective.functions.aux) is not None:
        aux, stats = aux_with_derivatives(of_x, x), stats + Stats(cost_evals=1)
    x, state = unpack(manifold, (x, state))
    bad_rows = None
    if find_bad_rows is not None:
        bad_start = (status == Status.NON_FINITE) & (state.stats.steps == 0)
        none = jax.tree.map(
            lambda _: jnp.int32(-1), jax.eval_shape(find_bad_rows.__call__, state.x)
        )
        bad_rows = when(bad_start, lambda _: find_bad_rows(state.x), none)
        stats += Stats(cost_evals=bad_start)
    return Solution(
        x, value, state.grad_norm, status, state.tol, stats, history, state, aux, bad_rows, **others
    )
