"""What the driver runs: a method, by itself or on a sequence of subproblems."""

from typing import Any, ClassVar, NamedTuple, Self

from jax import Array

from riemannjax._base import Frozen, Point
from riemannjax.engine.implicit.derivatives import End, with_derivatives
from riemannjax.engine.method import Method
from riemannjax.engine.start import Start
from riemannjax.engine.state import State, Stats
from riemannjax.engine.stepping import take_step
from riemannjax.engine.stopping.review import review


class Answer(NamedTuple):
    """The parts of a `Solution` that have derivatives."""

    x: Point
    value: Array
    #: Further fields of the solution, by name.
    others: dict[str, Any]
    work: Stats | None = None


class Machine(Frozen):
    """A method on one smooth cost. A subclass may change the cost between steps."""

    method: Method

    #: Whether the values of all steps belong to one cost, so that the least marks the best point.
    has_one_cost: ClassVar[bool] = True

    @property
    def default_max_steps(self) -> int:
        return self.method.solver.default_max_steps

    def prepared(self, x: Point) -> tuple[Self, Point]:
        """See `Method.prepared`."""
        method, x = self.method.prepared(x)
        return self._replace(method=method), x

    def for_the_loop(self, x: Point) -> Self:
        return self._replace(method=self.method.for_the_loop(x))

    def first_state(self, start: Start, x: Point) -> State:
        return start.first_state(self.method, x)

    def at_work(self, state: State) -> State:
        """The first state, as `step` and `review` take it."""
        return self.method.at_work(state)

    def at_rest(self, state: State) -> State:
        """The state as users see and store it."""
        return self.method.at_rest(state)

    def next_step_is_long(self, state: State) -> Array | bool:
        return self.method.next_step_is_long(state)

    def step(self, state: State) -> State:
        return take_step(self.method, state)

    def review(self, state: State, wanted: Array, may_move: Array) -> State:
        return review(self.method, state, wanted, may_move)

    def answer(self, state: State, status: Array) -> Answer:
        """From the last state, at rest, as a function of this machine's leaves."""
        kind = End.IN_A_BALL if self.method.has_boundary else End.MINIMUM
        return Answer(*with_derivatives(kind, self.method.objective, state.iterate, status), {})
