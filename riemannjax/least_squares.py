"""`least_squares`: makes a cost of the residual, and hands it to `minimize`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Point, Real, jit_by_trace, seal, unseal, validate
from riemannjax.engine import Solver, State, Stats
from riemannjax.engine.solution import Solution
from riemannjax.linalg import vectors
from riemannjax.losses import Loss, widened
from riemannjax.manifolds import Manifold, as_jit_argument, as_point
from riemannjax.minimize import minimize
from riemannjax.objective.sparse_args import args_for
from riemannjax.objective.squares.cost import Residual, SumOfSquares, checked_problem
from riemannjax.solvers.newton.levenberg_marquardt import LevenbergMarquardt

# A stage only has to reach the basin of the next.
_STAGE_DECREASE, _STAGE_STEPS = 1e-4, 50
_FOR_STAGES = (
    *("has_aux", "solver", "key", "preconditioner"),
    *("equalities", "inequalities", "bounds", "penalty"),
)


def least_squares(
    residual: Residual,
    manifold: Manifold,
    x0: Point | State,
    *,
    args: tuple[Any, ...] = (),
    loss: Loss | None = None,
    stages: Sequence[Real] = (),
    fixed: Any = None,
    solver: Solver | None = None,
    has_aux: bool = False,
    **options: Any,
) -> Solution:
    """Minimize half the squared norm of `residual(x, *args)` over a manifold.

    It compiles, batches and resumes as `minimize` does. Derivatives of the answer come from the
    true Hessian, and not from the Gauss–Newton matrix.

    Args:
        residual: a JAX function that returns any pytree of real or complex arrays. For a sparse
            problem, an `Indexed` or a list of them.
        loss: one of `riemannjax.losses`. It acts on the norm along the last axis of each array, or
            on each entry of an array with one axis.
        stages: multiples of the loss's scale, such as `(16, 4)`. The solve goes through them
            before it takes the scale itself, which can lead a poor start past local minima. They
            count in `stats`. The history, `stop` and `max_steps` apply after them.
        fixed: the indices of variables that stay as they are in x0, in the form that `Indexed`
            takes: `[0]`, or `{"cameras": [0, 1]}` for a `Product`. The answer has derivatives
            with respect to their values.
        solver: `LevenbergMarquardt()` by default. Any other sees the sum alone.
        has_aux: whether the function returns a pair `(residual, aux)`.
        options: any other keyword of `minimize`.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> points = jnp.array([[1.0, 0.0], [0.0, 2.0], [3.0, 1.0]])
    >>> turned = points @ jnp.array([[0.0, 1.0], [-1.0, 0.0]])
    >>> misfit = lambda rotation, a, b: a @ rotation.T - b
    >>> start = jnp.eye(2)
    >>> solution = rj.least_squares(misfit, rj.SpecialOrthogonal(2), start, args=(points, turned))
    >>> bool(solution.converged), round(float(solution.x[1, 0]), 4)
    (True, 1.0)
    """
    x = x0.x if isinstance(x0, State) else x0
    cost, manifold = checked_problem(residual, manifold, x, loss, fixed, has_aux)
    options |= {"args": args, "has_aux": has_aux, "solver": solver or LevenbergMarquardt()}
    factors = _checked_stages(cost, stages)
    if not factors or isinstance(x0, State):
        return minimize(cost, manifold, x0, **options)

    shared: dict[str, Any] = {name: options[name] for name in _FOR_STAGES if name in options}
    shared["args"] = args_for(cost, manifold, args)
    x0, work = _through_stages(
        seal((cost, shared)), manifold, as_jit_argument(manifold, x0), factors
    )
    solution = minimize(cost, manifold, x0, **options)
    state = solution.state._replace(stats=solution.state.stats + work)
    return solution._replace(stats=solution.stats + work, state=state)


def _checked_stages(cost: SumOfSquares, stages: Any) -> list[Real]:
    if not hasattr(stages, "__len__"):
        raise TypeError(f"stages must be a sequence such as (16, 4), got {stages!r}.")
    if len(stages) and not any(cost.losses(1)):
        raise ValueError("stages are multiples of a loss's scale, but there is no loss.")
    return [validate.required_real("Each of stages", factor, above=0) for factor in stages]


@jit_by_trace
def _through_stages(
    sealed: Any, manifold: Manifold, x0: Point, factors: list[Real]
) -> tuple[Point, Stats]:
    cost, options = unseal(sealed)

    def is_loss(node: Any) -> bool:
        return isinstance(node, Loss)

    def stage(x: Point, factor: Array) -> tuple[Point, Stats]:
        wide = jax.tree.map(
            lambda n: widened(n, factor) if is_loss(n) else n, cost, is_leaf=is_loss
        )
        found = minimize(
            wide,
            manifold,
            x,
            tol=0,
            min_decrease=_STAGE_DECREASE,
            max_steps=_STAGE_STEPS,
            **options,
        )
        return lax.stop_gradient(found.x), found.stats

    x0 = as_point(manifold, x0, "x0")
    x, stats = lax.scan(stage, x0, jnp.array(factors, vectors.real_dtype(x0)))
    return x, jax.tree.map(lambda counts: jnp.sum(counts, dtype="int32"), stats)
