"""A whole solve as one compiled program: prepare, run the loop, and attach derivatives."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import full_precision_products
from riemannjax._base.sharding import left_to_the_compiler
from riemannjax.engine.implicit import with_derivatives
from riemannjax.engine.loop import run
from riemannjax.engine.method import Method
from riemannjax.engine.progress import ProgressBar
from riemannjax.engine.solution import Solution
from riemannjax.engine.start import Start
from riemannjax.engine.state import Status
from riemannjax.manifolds import as_point


@functools.partial(jax.jit, static_argnames=("entries", "progress"))
def solve(
    method: Method, start: Start, max_steps: int | Array, *, entries: int, progress: bool
) -> Solution:
    """Solve with checked arguments. `entries` is the length of the history, or 0 for none."""
    program = functools.partial(_solve, entries=entries, progress=progress)
    return left_to_the_compiler(program, method, start, max_steps, like=start.x)


@full_precision_products()
def _solve(
    method: Method, start: Start, max_steps: Array, entries: int, progress: bool
) -> Solution:
    x = as_point(method.objective.manifold, start.x, "x0")
    method = method.prepared(x)
    # The loop is never differentiated: derivatives come from the optimality of its result.
    frozen, start, x = lax.stop_gradient((method, start, x))
    frozen = frozen.keeping_linearization(x)
    max_steps = jnp.minimum(max_steps, jnp.iinfo("int32").max).astype("int32")
    bar = ProgressBar(type(method.solver).__name__) if progress else None
    state, history = run(frozen, start.first_state(frozen, x), max_steps, entries, bar)

    unfinished = jnp.where(max_steps < 0, Status.INVALID_SETTING, Status.MAX_STEPS).astype("int32")
    status = jnp.where(state.running, unfinished, state.status)
    x, value = with_derivatives(method.has_boundary, method.objective, state.iterate, status)
    return Solution(x, value, state.grad_norm, status, state.tol, state.stats, history, state)
