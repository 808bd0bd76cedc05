"""The internal interface between the engine and a solver."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Frozen, Operator, Point, Real
from riemannjax.engine.settings import settings_in_range
from riemannjax.engine.state import State, Stats
from riemannjax.engine.stopping.stalls import Patience
from riemannjax.linalg import vectors
from riemannjax.objective import Iterate, Objective, preconditioner_at, prepared

if TYPE_CHECKING:
    from riemannjax.engine.solver import Solver


class Hooks(Frozen):
    """What this package's solvers may override, beyond the public members of `Solver`.

    The underscores keep clear of the names in users' subclasses. The engine goes through `Method`.
    """

    _uses_hessian: ClassVar[bool] = False
    _patience: ClassVar[Patience] = Patience(negligible=20, drowned=400, other=400)

    @property
    def _has_boundary(self) -> bool:
        """Whether the solver constrains x further, so that `grad_norm` is not the gradient's."""
        return False

    @property
    def _leaves_saddles(self) -> bool:
        """Whether the default rule searches for negative curvature too."""
        return False

    @property
    def _is_generic(self) -> bool:
        """Whether the method works on a packed point. A user's own may know the point's tree."""
        methods = type(self).init_memory, type(self).advance  # type: ignore[attr-defined]
        return all(method.__module__.startswith("riemannjax.") for method in methods)

    @property
    def _linear_solver(self) -> str | None:
        """How the method solves with the Gauss–Newton model, if it needs one."""
        return None

    def _preconditioner(self, objective: Objective, state: State) -> Operator | None:
        """An approximation of the inverse Hessian at the state's point, for the stopping rule."""
        return preconditioner_at(objective, state.x)

    def _working_memory(self, objective: Objective, memory: Any) -> tuple[Any, Stats] | None:
        """The memory with what can be derived from it and so need not be stored; and the work."""
        return None

    def _stored_memory(self, memory: Any) -> Any:
        """Undo `_working_memory`."""
        return memory

    def _settings_are_valid(self) -> Array:
        """The constructor's checks again, for settings that were traced when it ran."""
        return settings_in_range(self)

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

    def _started_anew(
        self, objective: Objective, state: State, at: Iterate
    ) -> tuple[Iterate, Any] | None:
        """The iterate and the memory to go on from `at`, where `init_memory` would not do."""
        return None

    def _unconstrained(
        self, objective: Objective, state: State
    ) -> tuple[Objective, Iterate, Stats]:
        """An objective that is critical at this solver's solutions, its iterate, and the work."""
        return objective, state.iterate, Stats()


class Method(NamedTuple):
    """A solver with its objective. Past the entry points it is always `prepared`."""

    solver: "Solver"
    objective: Objective

    def prepared(self, x: Point) -> tuple["Method", Point]:
        """Both in the precision of x, with the user's functions traced; and x as they take it."""
        solver = vectors.cast_floats(self.solver, vectors.real_dtype(x))
        objective, x = prepared(
            self.objective, x, packs=solver._is_generic, linear_solver=solver._linear_solver
        )
        return Method(solver, objective), x

    def for_the_loop(self, x: Point) -> "Method":
        """With the data laid out, and iterates ready for Hessian products if any are taken."""
        functions = self.objective.functions
        # A user's own method might differentiate the gradient in reverse, as fast products forbid.
        if self.solver._is_generic:
            functions = functions.with_fast_products(x)
        if self.uses_hessian:
            functions = functions.keeping_linearization(x)
        return self._replace(objective=self.objective._replace(functions=functions))

    @property
    def uses_hessian(self) -> bool:
        return self.solver._uses_hessian

    @property
    def leaves_saddles(self) -> bool:
        return self.solver._leaves_saddles

    @property
    def patience(self) -> Patience:
        return self.solver._patience

    @property
    def has_boundary(self) -> bool:
        return self.solver._has_boundary

    def at_work(self, state: State) -> State:
        """The state as `advance` and the stopping rule take it."""
        if (found := self.solver._working_memory(self.objective, state.memory)) is None:
            return state
        stats = vectors.select(state.running, state.stats + found[1], state.stats)
        return state._replace(memory=found[0], stats=stats)

    def at_rest(self, state: State) -> State:
        """The state as users see and store it."""
        memory = self.solver._stored_memory(state.memory)
        stored = None if state.auto_tol is None else state.rule.stored()
        return state._replace(
            iterate=state.iterate.linearized(None), memory=memory, auto_tol=stored
        )

    def preconditioner(self, state: State) -> Operator | None:
        return self.solver._preconditioner(self.objective, state)

    def settings_are_valid(self) -> Array:
        return self.solver._settings_are_valid()

    def assumptions(self, tol: Real | None) -> dict[str, Any]:
        return self.solver._assumptions(self.objective, tol)

    def next_step_is_long(self, state: State) -> Array | bool:
        return self.solver._next_step_is_long(self.objective, state)

    def promised_steps(self) -> Array | None:
        return self.solver._promised_steps(self.objective)

    def unconstrained(self, state: State) -> tuple[Objective, Iterate, Stats]:
        return self.solver._unconstrained(self.objective, state)

    def started_anew(self, state: State, at: Iterate) -> tuple[Iterate, Any]:
        """The iterate and the memory with which to go on from `at`, if no step led there."""
        if (own := self.solver._started_anew(self.objective, state, at)) is not None:
            return own
        memory = self.solver.init_memory(self.objective, at)
        return at, jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), memory, state.memory)
