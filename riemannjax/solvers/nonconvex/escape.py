"""Leaving a saddle point by a random perturbation, with gradients alone."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Tangent
from riemannjax.engine import State, Stats, Step, StepKind, evaluations, roundoff
from riemannjax.engine.state import only_if
from riemannjax.engine.stopping import noise
from riemannjax.engine.stopping.differences import Differences
from riemannjax.engine.stopping.frame import Frame, least_noise, where_defined
from riemannjax.engine.stopping.line import Line, along_curvature
from riemannjax.engine.stopping.units import find_units, rounds
from riemannjax.linalg import first_that_holds, vectors
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers.nonconvex.amplification import amplify
from riemannjax.solvers.nonconvex.perturbation import Perturbed


class _Pullback(Frame):
    """Takes differences of the pullback's gradient, as the papers do."""

    def grad_change_over(self, step: Tangent) -> Tangent:
        there = self.objective.evaluate_pullback(self.at.x, step)
        return where_defined(there.value, vectors.subtract(there.grad, self.at.grad))


def descend_or_escape(
    solver: Perturbed,
    objective: Objective,
    state: State,
    descend: Callable[[State], Step],
    *,
    relative_curvature_tol: float,
    accelerated: bool,
) -> Step:
    """The step of whichever phase a lane is in. After an escape the solver starts anew."""
    critical = state.grad_norm <= state.tol
    descent = descend(only_if(state, ~critical))
    escape = _escape(
        objective, only_if(state, critical), solver, relative_curvature_tol, accelerated
    )
    fresh = solver.init_memory(objective, state.iterate)
    escape = escape._replace(memory=vectors.select(escape.verified, descent.memory, fresh))
    return vectors.select(critical, escape, descent)._replace(work=escape.work + descent.work)


def _escape(
    objective: Objective, state: State, solver: Perturbed, relative_tol: float, accelerated: bool
) -> Step:
    """Perturb, amplify any negative curvature, and follow it. Without any, x is verified.

    The perturbation is short in each variable's units, and the default tolerance is relative to the
    Hessian in those units. The step has no memory.
    """
    manifold, old, given = objective.manifold, state.iterate, solver.curvature_tol
    frame = _Pullback(objective, old, state.start_scale)
    # Curvature that differences cannot resolve; and that of a symmetry while the gradient is not 0.
    floor = roundoff.gradient_noise(objective, old) / vectors.epsilon(old.x) ** 0.5
    floor = (floor + (4 * old.grad_norm if given is None else 0)) / manifold.typical_distance(old.x)
    units = find_units(frame, None, state.running, floor)
    product = Differences(frame, units)

    def scaled(v: Tangent) -> Tangent:
        return units.scaled(frame, v) if given is None else v

    def response(v: Tangent) -> Tangent:
        v = scaled(v)
        return scaled(vectors.add_scaled(product(v), floor, v))

    found = amplify(
        frame.space,
        response,
        manifold.random_tangent(state.key, old.x),
        tolerance=lambda smoothness: jnp.asarray(
            relative_tol * smoothness if given is None else given
        ),
        accelerated=accelerated,
        active=state.running,
    )
    way = scaled(found.probed)
    slope, rounding = frame.space.inner(old.grad, way), noise.extent(frame, units, way)[1]
    factor, line = along_curvature(found.curvature, slope, least_noise(old), rounding)
    trial, fell, trials = _followed(frame, vectors.scale(factor, way), line, found.negative)
    products = product.evaluations * found.evaluations
    work = evaluations(jnp.where(state.running, rounds(old), 0) + products + trials)
    undefined = ~jnp.isfinite(found.smoothness)
    failed = undefined | found.negative
    kind = first_that_holds({StepKind.PERTURBATION: fell, StepKind.REJECTED: failed}, StepKind.NONE)
    work += Stats(inner_limit_hits=found.hit_limit)
    return Step(trial, None, work, kind, undefined, verified=~(failed | found.hit_limit))


def _followed(
    frame: Frame, step: Tangent, line: Line, active: Array
) -> tuple[Iterate, Array, Array]:
    """The last trial along a step, whether it gains, and the number of trials."""
    objective, at, least = frame.objective, frame.at, least_noise(frame.at)

    def try_length(carry: Any) -> Any:
        line = carry[1]
        trial = objective.evaluate(
            objective.manifold.retract(at.x, vectors.scale(line.length, step))
        )
        return trial, *line.after(noise.change_at(frame, trial), least, least)

    trial, line, _ = lax.while_loop(lambda c: ~c[2], try_length, (at, line, ~active))
    return trial, line.gains(least), line.trials
