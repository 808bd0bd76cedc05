"""Evaluating the start in the loop's first pass, so that the cost compiles at one place less.

That pass runs the solver's `advance` with its inner loops off, and with the start as its trial.
Optimistix starts in the same way (Rader, Lyons and Kidger, "Optimistix: modular optimisation in JAX
and Equinox").
"""

import jax
from jax import Array

from riemannjax._base import Point, Real
from riemannjax.engine.method import Method
from riemannjax.engine.state import State, is_unevaluated, only_if
from riemannjax.linalg import vectors
from riemannjax.objective import Iterate, Objective


class _Pinned(Objective):
    """An objective that evaluates `x` in place of any other point, while `pins` is true."""

    plain: Objective
    pins: Array
    x: Point

    def evaluate(self, x: Point) -> Iterate:
        return self.plain.evaluate(vectors.select(self.pins, self.x, x))


class WithStepZero(Method):
    """For a fresh start of a method that `can_take_step_zero`."""

    def first_state(self, x0: Point, key: Array | None, tol: Real | None) -> State:
        return self.unevaluated(x0, key, tol)

    def at_work(self, state: State) -> State:
        """With zeros for what step zero will derive."""
        shapes = jax.eval_shape(lambda: Method.at_work(self, state).memory)
        return state._replace(memory=self.at_work_from(state, vectors.zeros_like(shapes)).memory)

    def awaits_step_zero(self, state: State) -> Array:
        return is_unevaluated(state)

    def step(self, state: State) -> State:
        is_zero, objective = self.awaits_step_zero(state), self.objective
        pinned = _Pinned(objective.manifold, objective.functions, objective, is_zero, state.x)
        idle = only_if(state, ~is_zero)
        step = self.solver.advance(pinned, idle)
        first = self.evaluated(state, step.trial.with_data_of(state.iterate))
        return vectors.select(
            is_zero, self.at_work_from(first, step.memory), self.after(idle, step)
        )
