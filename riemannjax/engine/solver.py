"""The interface of a solver."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Point, Real, entry_point
from riemannjax.engine.loop import run
from riemannjax.engine.machine import Machine
from riemannjax.engine.method import Hooks, Method
from riemannjax.engine.resumption import packed_state
from riemannjax.engine.settings import checked_settings
from riemannjax.engine.start import Start, checked_start
from riemannjax.engine.state import State, Step, with_working_rule
from riemannjax.engine.stepping import take_step
from riemannjax.engine.stopping.review import review
from riemannjax.engine.watch import Watch
from riemannjax.manifolds import as_point, unpack
from riemannjax.objective import Iterate, Objective


class Solver(Hooks, abc.ABC):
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

    #: The `max_steps` of a solve that gives none.
    default_max_steps: ClassVar[int] = 10_000
    takes_preconditioner: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._set(**checked_settings(self))

    @property
    def randomized(self) -> bool:
        """Whether the method needs a key."""
        return False

    @property
    def tests_curvature(self) -> bool:
        """Whether a small gradient counts as convergence only once a step reports `verified`."""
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
        method = Method(self, objective)
        return _init(method, checked_start(method, x0, key, tol))

    def step(self, objective: Objective, state: State) -> State:
        """The state after one more step. A state that has ended is returned as it is."""
        return _step(Method(self, objective), state)


@entry_point(lambda method, start: start.x)
def _init(method: Method, start: Start) -> State:
    method, x = method.prepared(as_point(method.objective.manifold, start.x, "x0"))
    state = review(method, method.at_work(start.first_state(method, x)), True, False)
    return unpack(method.objective.manifold, method.at_rest(state))


@entry_point(lambda method, state: state.x)
def _step(method: Method, state: State) -> State:
    method, x = method.prepared(state.x)
    if x is not state.x:
        state = packed_state(method, state)
    if state.auto_tol is None:
        state = method.at_rest(take_step(method, method.at_work(state)))
    else:
        # The step may be the default rule's own.
        state = run(Machine(method), with_working_rule(state), jnp.int32(1), Watch(), None, None)[0]
    return unpack(method.objective.manifold, state)
