"""What a user passes as x0, key and tol: a fresh start, or a state to go on from."""

from typing import NamedTuple

from jax import Array

from riemannjax._base import Point, Real, validate
from riemannjax.engine.method import Method
from riemannjax.engine.resumption import resume
from riemannjax.engine.state import State
from riemannjax.engine.stepping import first_state
from riemannjax.manifolds import as_jit_argument
from riemannjax.objective import Objective


class Fresh(NamedTuple):
    x: Point
    key: Array | None
    tol: Real | None

    def first_state(self, method: Method, x: Point) -> State:
        return first_state(method, x, self.key, self.tol)


class Resumed(NamedTuple):
    state: State
    tol: Real | None

    @property
    def x(self) -> Point:
        return self.state.x

    def first_state(self, method: Method, x: Point) -> State:
        return resume(method, self.state, self.tol)


#: Its `first_state` takes x as `Method.prepared` returns it.
Start = Fresh | Resumed


def checked_start(method: Method, x0: Point | State, key: Array | None, tol: Real | None) -> Start:
    """Check what `jit` would hide, and drop a key that the solver does not use."""
    solver, objective = method
    name = type(solver).__name__
    if not isinstance(objective, Objective):
        raise TypeError(f"Expected an Objective(cost, manifold), got {objective!r}.")
    if objective.functions.preconditioner is not None and not solver.takes_preconditioner:
        raise ValueError(f"{name} takes no preconditioner. TrustRegions does.")
    key = None if key is None else validate.random_key(key)
    tol = validate.real("tol", tol, least=0)
    for assumption, holds in method.assumptions(tol).items():
        if not validate.is_traced(holds) and not holds:
            given = {k: v for k, v in vars(solver).items() if v is not None}
            raise ValueError(f"{name} assumes {assumption}, but has tol={tol} and {given}.")
    if isinstance(x0, State):
        return Resumed(x0, tol)
    if solver.randomized and key is None:
        raise ValueError(f"This {name} is randomized and needs a key: key=jax.random.key(0).")
    x0 = as_jit_argument(objective.manifold, x0, "x0")
    return Fresh(x0, key if solver.randomized else None, tol)
