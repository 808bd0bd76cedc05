"""What a user passes as x0, key and tol: a fresh start, or a state to go on from."""

from typing import Any, NamedTuple

from jax import Array

from riemannjax._base import Point, Real, validate
from riemannjax.engine.method import Method
from riemannjax.engine.state import State
from riemannjax.manifolds import Manifold, as_jit_argument, as_point, pack
from riemannjax.objective import Objective


class Start(NamedTuple):
    #: A point, or a `State`.
    source: Any
    key: Array | None = None
    tol: Real | None = None

    @classmethod
    def checked(
        cls, method: Method, x0: Point | State, key: Array | None, tol: Real | None
    ) -> "Start":
        """Check what `jit` would hide, and drop a key that the solver does not use."""
        solver, objective = method.solver, method.objective
        name = type(solver).__name__
        if not isinstance(objective, Objective):
            raise TypeError(f"Expected an Objective(cost, manifold), got {objective!r}.")
        if objective.functions.preconditioner is not None and not solver.takes_preconditioner:
            raise ValueError(
                f"This {name} takes no preconditioner. Among those that do are TrustRegions and "
                "LBFGS, and ARC, TAGD and PTAGD unless they come from from_theory."
            )
        key = None if key is None else validate.random_key(key)
        tol = validate.real("tol", tol, least=0)
        for assumption, holds in method.assumptions(tol).items():
            if not validate.is_traced(holds) and not holds:
                given = {k: v for k, v in vars(solver).items() if v is not None}
                raise ValueError(f"{name} assumes {assumption}, but has tol={tol} and {given}.")
        if isinstance(x0, State):
            return cls(x0, None, tol)
        if solver.randomized and key is None:
            raise ValueError(f"This {name} is randomized and needs a key: key=jax.random.key(0).")
        x0 = as_jit_argument(objective.manifold, x0, "x0")
        return cls(x0, key if solver.randomized else None, tol)

    @property
    def x(self) -> Point:
        return self.source.x if isinstance(self.source, State) else self.source

    def prepared(self, method: Method) -> tuple[Method, "Start"]:
        """`Method.prepared`, and the start for it. A state stays as the user holds it."""
        method, x = method.prepared(as_point(method.objective.manifold, self.x, "x0"))
        return method, self if isinstance(self.source, State) else self._replace(source=x)

    def packed_x(self, manifold: Manifold) -> Point:
        """The point of a `prepared` start, as the prepared method takes it."""
        return pack(manifold, self.x) if isinstance(self.source, State) else self.x

    def first_state(self, method: Method) -> State:
        if isinstance(self.source, State):
            return method.resumed(self.source, self.tol)
        return method.first_state(self.source, self.key, self.tol)
