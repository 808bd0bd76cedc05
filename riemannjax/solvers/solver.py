"""The interface of a solver."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax import _validate
from riemannjax._precision import full_precision_products
from riemannjax._pytree import Frozen
from riemannjax._types import Point, Real
from riemannjax.linalg import vectors
from riemannjax.linalg.loops import first_that_holds
from riemannjax.manifolds.conform import as_jit_argument, as_point
from riemannjax.manifolds.start import repaired
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers import stopping
from riemannjax.solvers.resumption import resume
from riemannjax.solvers.review import review
from riemannjax.solvers.state import STATE_FORMAT, State, Stats, Status, Step, StepKind, evaluations
from riemannjax.solvers.stopping import Patience


class Solver(Frozen, abc.ABC):
    """A method of minimization, as a frozen pytree whose numeric settings are leaves.

    `minimize` runs a solver to the end. To step one in your own loop:

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> objective = rj.Objective(lambda x: x[0], rj.Sphere(2))
    >>> solver = rj.ConjugateGradient()
    >>> state = solver.init(objective, jnp.array([0.0, 1.0]))
    >>> while state.status == rj.Status.RUNNING:
    ...     state = solver.step(objective, state)
    >>> round(float(state.value), 5)
    -1.0

    A method defines `init_memory` and `advance`. Counting, stopping and the rejection of
    non-finite points are the same for all methods, and are done here.
    """

    default_max_steps: ClassVar[int] = 10_000
    takes_preconditioner: ClassVar[bool] = False
    _uses_hessian: ClassVar[bool] = False
    _patience: ClassVar[Patience] = Patience(negligible=20, drowned=400, other=400)
    #: The range of each real setting, as keywords of `_validate.real`.
    _ranges: ClassVar[Mapping[str, Mapping[str, float]]] = {}

    def __post_init__(self) -> None:
        for name, limits in self._ranges.items():
            label = f"{type(self).__name__}: {name}"
            self._set(**{name: _validate.real(label, getattr(self, name), **limits)})

    @property
    def randomized(self) -> bool:
        """Whether the method needs a key."""
        return False

    @property
    def tests_curvature(self) -> bool:
        """Whether a small gradient counts as convergence only once a step reports `verified`."""
        return False

    @property
    def _has_boundary(self) -> bool:
        """Whether the solver constrains x further, so that `grad_norm` is not the gradient's."""
        return False

    @abc.abstractmethod
    def init_memory(self, objective: Objective, start: Iterate) -> Any:
        """The pytree of arrays that the method carries between steps.

        This is also the place to raise if the method does not suit the manifold.
        """

    @abc.abstractmethod
    def advance(self, objective: Objective, state: State) -> Step:
        """Work out one step from `state.iterate` and `state.memory`."""

    def init(
        self, objective: Objective, x0: Point, *, key: Array | None = None, tol: Real | None = None
    ) -> State:
        """The state before the first step. The arguments are those of `minimize`."""
        return _init(self, objective, *self._start_arguments(objective, x0, key, tol))

    def step(self, objective: Objective, state: State) -> State:
        """The state after one more step. A state that has ended is returned as it is."""
        return _step(self, objective, state)

    def _start_arguments(
        self, objective: Objective, x0: Point, key: Array | None, tol: Real | None
    ) -> tuple[Point, Array | None, Real | None]:
        """Check what `jit` would hide, and drop a key that the method does not use."""
        name = type(self).__name__
        if not isinstance(objective, Objective):
            raise TypeError(f"Expected an Objective(cost, manifold), got {objective!r}.")
        if objective._has_preconditioner and not self.takes_preconditioner:
            raise ValueError(f"{name} takes no preconditioner. TrustRegions does.")
        if key is not None:
            _validate.random_key(key)
        elif self.randomized and not isinstance(x0, State):
            raise ValueError(f"This {name} is randomized and needs a key: key=jax.random.key(0).")
        tol = _validate.real("tol", tol, least=0)
        for assumption, holds in self._assumptions(objective, tol).items():
            if not _validate.is_traced(holds) and not holds:
                given = {k: v for k, v in vars(self).items() if v is not None}
                raise ValueError(f"{name} assumes {assumption}, but has tol={tol} and {given}.")
        if isinstance(x0, State):
            return x0, None, tol
        return as_jit_argument(objective.manifold, x0, "x0"), key if self.randomized else None, tol

    def _assumptions(self, objective: Objective, tol: Real | None) -> dict[str, Any]:
        """Whether each of a paper's assumptions holds, by name. Traced ones give a status."""
        return {}

    def _next_step_is_long(self, objective: Objective, state: State) -> Array | bool:
        """Whether the next step runs an inner loop that other steps of this method skip.

        Under `vmap` the driver holds such a lane back until every lane is ready for one.
        """
        return False

    def _promised_steps(self, objective: Objective) -> Array | None:
        """How many steps a theorem needs for its bound. No stall ends the solve before them."""
        return None

    def _started_anew(self, objective: Objective, state: State, at: Iterate) -> tuple[Iterate, Any]:
        """The iterate and the memory with which to go on from `at`, if no step led there."""
        memory = self.init_memory(objective, at)
        return at, jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), memory, state.memory)

    def _unconstrained(
        self, objective: Objective, state: State
    ) -> tuple[Objective, Iterate, Stats]:
        """An objective that is critical at this solver's solutions, its iterate, and the work."""
        return objective, state.iterate, Stats()

    def _settings_are_valid(self) -> Array:
        """The constructor's checks again, for settings that were traced when it ran."""
        valid = jnp.bool_(True)
        for name, limits in self._ranges.items():
            if getattr(self, name) is not None:
                valid &= _validate.in_range(getattr(self, name), **limits)
        return valid


@jax.jit
@full_precision_products()
def _init(
    solver: Solver, objective: Objective, x0: Point, key: Array | None, tol: Real | None
) -> State:
    return review(solver, objective, start(solver, objective, x0, key, tol))


@jax.jit
@full_precision_products()
def _step(solver: Solver, objective: Objective, state: State) -> State:
    return review(solver, objective, take_step(solver, objective, state))


def start(
    solver: Solver, objective: Objective, x0: Point, key: Array | None, tol: Real | None
) -> State:
    """`Solver.init` up to the `review`, for checked arguments and inside `jit`."""
    if isinstance(x0, State):
        return resume(solver, objective, x0, tol)
    x0 = as_point(objective.manifold, x0, "x0")
    dtype = vectors.real_dtype(x0)
    objective, solver = objective._in_precision_of(x0), vectors.cast_floats(solver, dtype)
    x0, valid = repaired(objective.manifold, x0)
    iterate = objective.evaluate(x0)
    tolerance = jnp.asarray(0 if tol is None else tol, dtype)
    sound = solver._settings_are_valid() & (tolerance >= 0)
    for holds in solver._assumptions(objective, None if tol is None else tolerance).values():
        sound &= holds
    faults = {
        Status.INVALID_SETTING: ~sound,
        Status.INVALID_START: ~valid,
        Status.NON_FINITE: ~iterate.finite,
    }
    state = State(
        iterate=iterate,
        status=first_that_holds(faults, Status.RUNNING),
        stats=Stats() + evaluations(1),
        tol=tolerance,
        kind=jnp.int32(StepKind.NONE),
        memory=solver.init_memory(objective, iterate),
        verified=jnp.bool_(False),
        start_scale=iterate.value_scale,
        progress=stopping.fresh_progress(iterate),
        auto_tol=stopping.fresh_auto_tolerance(iterate) if tol is None else None,
        seed=None if key is None else jax.random.bits(key, (2,), "uint32"),
        format=jnp.int32(STATE_FORMAT),
    )
    # Weakly typed leaves would make the first step compile apart from the others.
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
    return stopping.judge(state, solver.tests_curvature)


def take_step(solver: Solver, objective: Objective, state: State) -> State:
    """`Solver.step` up to the `review`, inside `jit`."""
    objective = objective._in_precision_of(state.x)
    solver = vectors.cast_floats(solver, state.value.dtype)
    step = solver.advance(objective, state)
    kind = jnp.asarray(step.kind, "int32")
    kind = jnp.where(
        step.trial.finite | (kind == StepKind.NONE), kind, jnp.int32(StepKind.REJECTED)
    )
    rejected = kind == StepKind.REJECTED
    moved = ~rejected & (kind != StepKind.NONE)
    iterate = vectors.select(moved, step.trial, state.iterate)
    progress = stopping.track_progress(state, step, iterate, solver._patience)
    if (promised := solver._promised_steps(objective)) is not None:
        waits = (state.stats.steps < promised) & ~progress.blocked
        progress = progress._replace(idleness=jnp.where(waits, 0, progress.idleness))
    stepped = state._replace(
        iterate=iterate,
        stats=state.stats + step.work + Stats(steps=1, rejected_steps=rejected),
        kind=kind,
        memory=step.memory,
        verified=jnp.asarray(step.verified),
        progress=progress,
    )
    stepped = stopping.judge(stepped, solver.tests_curvature)
    stepped = vectors.select(state.running, stepped, state)
    if (kept := stepped.iterate._linearization) is None:
        return stepped
    return stepped._linearized(kept.with_data_of(state.iterate._linearization))
