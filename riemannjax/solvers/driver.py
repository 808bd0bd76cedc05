"""`minimize`: the one loop that runs every solver."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax import _validate
from riemannjax._types import Ambient, Cost, Point, Real, Tangent
from riemannjax.linalg import vectors
from riemannjax.linalg.loops import any_lane
from riemannjax.manifolds.manifold import Manifold
from riemannjax.objective import Objective
from riemannjax.solvers.solution import History, Solution, history_entry, history_padding
from riemannjax.solvers.solver import Solver, start, take_step
from riemannjax.solvers.state import State, Status
from riemannjax.solvers.trust_regions import TrustRegions


def minimize(
    cost: Cost,
    manifold: Manifold,
    x0: Point,
    *,
    args: tuple[Any, ...] = (),
    solver: Solver | None = None,
    tol: Real | None = None,
    max_steps: int | Array | None = None,
    key: Array | None = None,
    history: bool = False,
    grad: Callable[..., Tangent] | None = None,
    hvp: Callable[..., Tangent] | None = None,
    euclidean_grad: Callable[..., Ambient] | None = None,
    euclidean_hvp: Callable[..., Ambient] | None = None,
    preconditioner: Callable[..., Tangent] | None = None,
) -> Solution:
    """Minimize `cost(x, *args)` over a manifold, in one compiled loop.

    The call works as it is inside `jit`, `vmap` and `scan`. Outside them it compiles once for each
    cost function; as with `jax.jit`, values that the cost closes over are fixed then, so pass data
    that changes through `args`.

    Args:
        cost: a JAX function that returns a real scalar.
        x0: the start. Its precision is that of the solve. If rounding has moved it off the manifold
            it is repaired; if it is far off, the status is `INVALID_START`.
        args: further arguments of the cost and of the functions below.
        solver: `TrustRegions()` by default.
        tol: the bound on the Riemannian gradient norm. The default is the change in the gradient
            that a relative error in x causes, of 2e-6 in float32 and 1e-10 in float64, and so
            follows the cost's scale.
        max_steps: the limit on outer steps; `solver.default_max_steps` by default.
        key: a random key, which randomized solvers need.
        history: whether to record every step. `max_steps` must then be concrete.
        grad, hvp: the Riemannian gradient `grad(x, *args)` and Hessian product `hvp(x, v, *args)`,
            in place of automatic differentiation.
        euclidean_grad, euclidean_hvp: the same for the cost as a function of the ambient arrays.
        preconditioner: `preconditioner(x, v, *args)`, a positive definite approximation of the
            inverse Hessian applied to v.

    >>> import jax, jax.numpy as jnp, riemannjax as rj
    >>> a = jnp.diag(jnp.array([3.0, 1.0, 2.0]))
    >>> sphere = rj.Sphere(3)
    >>> x0 = sphere.random_point(jax.random.key(0))
    >>> solution = rj.minimize(lambda x, a: x @ a @ x, sphere, x0, args=(a,))
    >>> bool(solution.converged), round(float(solution.value), 5)
    (True, 1.0)
    """
    solver = TrustRegions() if solver is None else solver
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as TrustRegions(), got {solver!r}.")
    objective = Objective(
        cost,
        manifold,
        args=args,
        grad=grad,
        hvp=hvp,
        euclidean_grad=euclidean_grad,
        euclidean_hvp=euclidean_hvp,
        preconditioner=preconditioner,
    )
    limit = solver.default_max_steps if max_steps is None else max_steps
    limit = _validate.count("max_steps", limit, least=0)
    _validate.choice("history", history, (False, True))
    entries = _validate.size("With history=True, max_steps", limit, least=0) + 1 if history else 0
    x0, key, tol = solver._start_arguments(objective, x0, key, tol)
    return _solve(solver, objective, x0, key, tol, limit, entries)


@functools.partial(jax.jit, static_argnames="entries")
def _solve(
    solver: Solver,
    objective: Objective,
    x0: Point,
    key: Array | None,
    tol: Real | None,
    max_steps: Array,
    entries: int,
) -> Solution:
    state = start(solver, objective, x0, key, tol)
    state, history = _run(solver, objective, state, max_steps, entries)
    return Solution(
        state.x, state.value, state.grad_norm, state.status, state.tol, state.stats, history
    )


def _run(
    solver: Solver, objective: Objective, state: State, max_steps: Array, entries: int
) -> tuple[State, History | None]:
    first_step = state.stats.steps

    def limited(state: State) -> State:
        end = jnp.where(max_steps < 0, Status.INVALID_SETTING, Status.MAX_STEPS).astype("int32")
        spent = state.running & (state.stats.steps - first_step >= max_steps)
        return state._replace(status=jnp.where(spent, end, state.status))

    def record(history: History | None, state: State) -> History | None:
        if history is None:
            return None
        index = state.stats.steps - first_step
        return jax.tree.map(lambda a, value: a.at[index].set(value), history, history_entry(state))

    def advance(carry: Any) -> Any:
        state, history = carry
        long = solver._next_step_is_long(objective, state)
        if long is False:
            stepped = take_step(solver, objective, state)
        else:
            # All lanes pay for an inner loop that any lane runs, so they run theirs together.
            waits = long & any_lane(state.running & ~jnp.asarray(long))
            stepped = take_step(solver, objective, state.only_if(~waits))
            stepped = stepped._replace(status=jnp.where(waits, state.status, stepped.status))
        return limited(stepped), record(history, stepped)

    objective = objective._in_precision_of(state.x)
    solver = vectors.cast_floats(solver, state.value.dtype)
    max_steps = jnp.minimum(max_steps, jnp.iinfo("int32").max).astype("int32")
    padding = history_padding(state)
    blank = jax.tree.map(lambda value: jnp.full(entries, value), padding) if entries else None
    # An unbatched predicate spares `vmap` a masked copy of the whole history at every step.
    return lax.while_loop(
        lambda carry: any_lane(carry[0].running), advance, (limited(state), record(blank, state))
    )
