"""Many solves of one problem, in bounded memory."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from riemannjax._base import (
    Cost,
    Frozen,
    Point,
    describe,
    in_containers_of,
    jit_by_trace,
    seal,
    unseal,
    validate,
)
from riemannjax.engine import Status
from riemannjax.engine.solution import Solution
from riemannjax.linalg import vectors
from riemannjax.manifolds import Manifold, point_shapes, require_manifold
from riemannjax.minimize import minimize
from riemannjax.objective.sparse_args import args_for
from riemannjax.solvers.constrained.given import GivenTerms


class Multistart(Frozen):
    """The result of `multistart`.

    Attributes:
        best: the `Solution` of least cost among those whose point is valid and finite. With
            constraints it must have converged too; if none has, the least violation wins.
        index: which run that was.
        values, statuses: the final cost and the `Status` of every run.
    """

    best: Solution
    index: Array
    values: Array
    statuses: Array

    def __repr__(self) -> str:
        return describe(
            "Multistart", statuses=(self.statuses, Status), values=self.values, best=self.best
        )


def multistart(
    cost: Cost,
    manifold: Manifold,
    x0: Point | None = None,
    *,
    runs: int | None = None,
    key: Array | None = None,
    chunk_size: int = 64,
    mesh: Mesh | None = None,
    **options: Any,
) -> Multistart:
    """Solve from many starts or with many keys, and keep the best.

    Runs go `chunk_size` at a time under `vmap`, so memory holds one chunk and the best so far.

    Args:
        x0: starts, stacked along a leading axis; or one start for every run; or `None`, for random
            points in JAX's default precision.
        runs: how many. Needed unless x0 is a stack.
        key: split into one key for each run. Needed for random starts and randomized solvers.
        mesh: spread each chunk over all devices of this mesh. `chunk_size` then counts per device.
        options: any other keyword of `minimize`.

    >>> import jax, jax.numpy as jnp, riemannjax as rj
    >>> cost = lambda x: jnp.sin(5 * x[0]) + x[0] ** 2 / 10
    >>> found = rj.multistart(cost, rj.Euclidean(1), runs=20, key=jax.random.key(0))
    >>> found.values.shape, round(float(found.best.value), 2)
    ((20,), -0.99)
    """
    require_manifold(manifold)
    stacked = False
    if x0 is not None:
        template = point_shapes(manifold)
        x0 = jax.tree.map(
            lambda _, part: jnp.asarray(part), template, in_containers_of(template, x0)
        )
        first, model = (jax.tree.leaves(tree)[0] for tree in (x0, template))
        stacked = first.ndim == model.ndim + 1
        if stacked and runs not in (None, len(first)):
            raise ValueError(f"x0 holds {len(first)} starts, but runs={runs}.")
        runs = len(first) if stacked else runs
    if runs is None or (key is None and not stacked):
        raise ValueError("multistart needs a stack of starts, or else both runs and key.")
    runs = validate.size("runs", runs)
    devices, spread = 1, None
    if mesh is not None:
        axis_types = (AxisType.Auto,) * len(mesh.axis_names)
        automatic = Mesh(mesh.devices, mesh.axis_names, axis_types=axis_types)
        devices, spread = mesh.size, NamedSharding(automatic, PartitionSpec(mesh.axis_names))
    chunk_size = devices * min(validate.size("chunk_size", chunk_size), -(-runs // devices))
    key = None if key is None else validate.random_key(key)
    # A history's length must stay concrete.
    fixed: Any = ()
    if (options.get("history") or options.get("record")) and "max_steps" in options:
        fixed = (("max_steps", options.pop("max_steps")),)
    if "args" in options:
        options["args"] = args_for(cost, manifold, options["args"])
    validate.real("tol", options.get("tol"), least=0)
    validate.real("min_decrease", options.get("min_decrease"), least=0)
    # The checks that need values, which are traced from here on.
    GivenTerms.checked(None, None, options.get("bounds"), None)
    validate.count("max_steps", options.get("max_steps"), least=0)
    return _multistart(
        seal((cost, options)),
        manifold,
        x0,
        key,
        runs=runs,
        chunk_size=chunk_size,
        stacked=stacked,
        fixed=fixed,
        spread=spread,
    )


def _rank(solution: Solution) -> Array:
    unusable = jnp.array([Status.INVALID_START, Status.INVALID_SETTING], "int32")
    usable = jnp.isfinite(solution.value) & ~jnp.isin(solution.status, unusable)
    return jnp.where(usable, solution.value, jnp.inf)


def _infeasibility(solution: Solution) -> Array:
    """It counts before the cost, which is lower outside the constraints."""
    assert solution.violation is not None
    violation = jnp.where(solution.converged, 0, solution.violation)
    return jnp.where(jnp.isfinite(_rank(solution) + violation), violation, jnp.inf)


def _best_lane(solutions: Solution) -> Array:
    if solutions.violation is None:
        return jnp.argmin(_rank(solutions))
    return jnp.lexsort((_rank(solutions), _infeasibility(solutions)))[0]


def _is_better(new: Solution, old: Solution) -> Array:
    lower = _rank(new) < _rank(old)
    if new.violation is None:
        return lower
    now, before = _infeasibility(new), _infeasibility(old)
    return (now < before) | ((now == before) & lower)


@jit_by_trace
def _multistart(
    sealed: Any,
    manifold: Manifold,
    x0: Point | None,
    key: Array | None,
    *,
    runs: int,
    chunk_size: int,
    stacked: bool,
    fixed: tuple[tuple[str, Any], ...],
    spread: NamedSharding | None,
) -> Multistart:
    cost, options = unseal(sealed)

    def solve(index: Array) -> Solution:
        start, solver_key = x0, None
        if key is not None:
            start_key, solver_key = jax.random.split(jax.random.fold_in(key, index))
            start = manifold.random_point(start_key) if x0 is None else x0
        if stacked:
            start = jax.tree.map(lambda leaf: leaf[index], x0)
        return minimize(cost, manifold, start, key=solver_key, **options, **dict(fixed))

    def shard(column: Array) -> Array:
        even = spread is not None and len(column) % spread.num_devices == 0
        return lax.with_sharding_constraint(column, spread) if even else column

    def solve_chunk(carry: Any, indices: Array) -> Any:
        solutions = jax.vmap(solve)(shard(indices))
        lane = _best_lane(solutions)
        winner = jax.tree.map(lambda leaf: leaf[lane], (solutions, indices))
        better = (carry[1] < 0) | _is_better(winner[0], carry[0])
        return vectors.select(better, winner, carry), (solutions.value, solutions.status)

    # The last chunk is filled up with repeats of the last run, so that all have one shape.
    chunks = -(-runs // chunk_size)
    indices = jnp.minimum(jnp.arange(chunks * chunk_size, dtype="int32"), runs - 1)
    nothing = vectors.zeros_like(jax.eval_shape(solve, indices[0])), jnp.int32(-1)
    (best, index), every = lax.scan(solve_chunk, nothing, indices.reshape(chunks, chunk_size))
    values, statuses = (shard(column.reshape(-1)[:runs]) for column in every)
    return Multistart(best, index, values, statuses)
