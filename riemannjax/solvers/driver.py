"""`minimize`: checks its arguments, runs the loop and attaches derivatives to the result."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax import _validate
from riemannjax._precision import full_precision_products
from riemannjax._sharding import left_to_the_compiler
from riemannjax._types import Ambient, Cost, Point, Real, Tangent
from riemannjax.linalg import vectors
from riemannjax.manifolds.conform import as_point
from riemannjax.manifolds.manifold import Manifold
from riemannjax.objective import Objective
from riemannjax.solvers.implicit import with_derivatives
from riemannjax.solvers.loop import run
from riemannjax.solvers.progress import ProgressBar
from riemannjax.solvers.solution import Solution
from riemannjax.solvers.solver import Solver, start
from riemannjax.solvers.state import State, Status
from riemannjax.solvers.trust_regions import TrustRegions


def minimize(
    cost: Cost,
    manifold: Manifold,
    x0: Point | State,
    *,
    args: tuple[Any, ...] = (),
    solver: Solver | None = None,
    tol: Real | None = None,
    max_steps: int | Array | None = None,
    key: Array | None = None,
    history: bool = False,
    progress: bool = False,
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

    `jax.grad` and `jax.jvp` reach the solution's `x` and `value` by the implicit function theorem,
    with respect to `args`, values that the cost closes over, and the manifold's parameters.

    Args:
        cost: a smooth JAX function that returns a real scalar. At a kink the solve stalls.
        x0: the start. Its precision is that of the solve. If rounding has moved it off the manifold
            it is repaired; if it is far off, the status is `INVALID_START`. Or the `state` of an
            earlier solution, to go on for `max_steps` more steps; its key and `tol` carry over.
            If the cost or its data have changed, the solve starts anew from the state's x.
        args: further arguments of the cost and of the functions below.
        solver: `TrustRegions()` by default.
        tol: the bound on the Riemannian gradient norm. Without one, the solve converges only
            where a Newton step promises no more decrease than round-off explains, whatever the
            scale of the cost and the units of each variable.
        max_steps: the limit on outer steps; `solver.default_max_steps` by default.
        key: a random key, which randomized solvers need.
        history: whether to record every step. `max_steps` must then be concrete.
        progress: whether to show a bar with the cost and the gradient norm.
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
    _validate.choice("progress", progress, (False, True))
    entries = _validate.size("With history=True, max_steps", limit, least=0) + 1 if history else 0
    x0, key, tol = solver._start_arguments(objective, x0, key, tol)
    return _solve_anywhere(
        solver, objective, x0, key, tol, limit, entries=entries, progress=progress
    )


@functools.partial(jax.jit, static_argnames=("entries", "progress"))
def _solve_anywhere(
    solver: Solver, objective: Objective, x0: Point | State, *rest: Any, **options: Any
) -> Solution:
    solve, x = functools.partial(_solve, **options), x0.x if isinstance(x0, State) else x0
    return left_to_the_compiler(solve, solver, objective, x0, *rest, like=x)


@full_precision_products()
def _solve(
    solver: Solver,
    objective: Objective,
    x0: Point | State,
    key: Array | None,
    tol: Real | None,
    max_steps: Array,
    entries: int,
    progress: bool,
) -> Solution:
    x = as_point(objective.manifold, x0.x if isinstance(x0, State) else x0, "x0")
    objective = objective._in_precision_of(x)._without_closures(x)
    # The loop is never differentiated: derivatives come from the optimality of its result.
    solver, frozen, x0, tol = lax.stop_gradient(
        (vectors.cast_floats(solver, vectors.real_dtype(x)), objective, x0, tol)
    )
    if solver._uses_hessian:
        frozen = frozen._keeping_linearization(x)
    max_steps = jnp.minimum(max_steps, jnp.iinfo("int32").max).astype("int32")
    bar = ProgressBar(type(solver).__name__) if progress else None
    state, history = run(
        solver, frozen, start(solver, frozen, x0, key, tol), max_steps, entries, bar
    )

    unfinished = jnp.where(max_steps < 0, Status.INVALID_SETTING, Status.MAX_STEPS).astype("int32")
    status = jnp.where(state.running, unfinished, state.status)
    x, value = with_derivatives(solver._has_boundary, objective, state.iterate, status)
    return Solution(x, value, state.grad_norm, status, state.tol, state.stats, history, state)
