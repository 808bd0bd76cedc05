"""A solver, and stepping it by hand."""

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Point, Real, entry_point
from riemannjax.engine.interface import SolverInterface
from riemannjax.engine.loop import run
from riemannjax.engine.method import Method
from riemannjax.engine.start import Start
from riemannjax.engine.state import State
from riemannjax.engine.stopping.review import review
from riemannjax.engine.watch import Watch
from riemannjax.manifolds import unpack
from riemannjax.objective import Objective


class Solver(SolverInterface):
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

    def init(
        self, objective: Objective, x0: Point, *, key: Array | None = None, tol: Real | None = None
    ) -> State:
        """The state before the first step. The arguments are those of `minimize`."""
        method = Method(self, objective)
        return _init(method, Start.checked(method, x0, key, tol))

    def step(self, objective: Objective, state: State) -> State:
        """The state after one more step. A state that has ended is returned as it is.

        The cost is first evaluated at the state's x. If it or its data have changed, the solver
        forgets its memory and starts anew there, even if the state had ended.
        """
        return _step(Method(self, objective), Start(state))


def _prepared(method: Method, start: Start) -> tuple[Method, Start]:
    return start.prepared(method)


@entry_point(_prepared, lambda method, start: start.x)
def _init(method: Method, start: Start) -> State:
    state = review(method, method.at_work(start.first_state(method)), True, False)
    return unpack(method.objective.manifold, method.at_rest(state))


@entry_point(_prepared, lambda method, start: start.x)
def _step(method: Method, start: Start) -> State:
    state = method.continued(start.source)
    if state.auto_tol is None:
        # Without a loop, `jax.grad` can pass through a step of a fixed size.
        state = method.at_rest(method.step(method.at_work(state)))
    else:
        # The step may be the default rule's own.
        state = run(method, state, jnp.int32(1), Watch())[0]
    return unpack(method.objective.manifold, state)
