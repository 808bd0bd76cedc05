"""Leaving a saddle point by a random perturbation, with gradients alone."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Tangent
from riemannjax.engine import State, Stats, Step, StepKind, evaluations, roundoff
from riemannjax.engine.state import only_if
from riemannjax.linalg import first_that_holds, vectors
from riemannjax.manifolds import TangentSpace
from riemannjax.objective import Objective
from riemannjax.solvers.nonconvex.amplification import amplify
from riemannjax.solvers.nonconvex.perturbation import Perturbed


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

    def tolerance(smoothness: Array) -> Array:
        given = solver.curvature_tol
        return jnp.asarray(relative_curvature_tol * smoothness if given is None else given)

    critical = state.grad_norm <= state.tol
    descent = descend(only_if(state, ~critical))
    escape = _escape(objective, only_if(state, critical), tolerance, accelerated)
    fresh = solver.init_memory(objective, state.iterate)
    escape = escape._replace(memory=vectors.select(escape.verified, descent.memory, fresh))
    return vectors.select(critical, escape, descent)._replace(work=escape.work + descent.work)


def _escape(
    objective: Objective, state: State, tolerance: Callable[[Array], Array], accelerated: bool
) -> Step:
    """Perturb, amplify any negative curvature, and follow it. If nothing is gained, x is verified.

    The step has no memory.
    """
    manifold, old = objective.manifold, state.iterate
    space = TangentSpace(manifold, old.x)
    typical = jnp.asarray(manifold.typical_distance(old.x), old.value.dtype)
    # Long enough for differences of gradients to clear round-off, and no longer.
    radius = typical * (1e-3 if vectors.is_single(old.x) else 1e-7)
    noise = 2 * roundoff.gradient_noise(objective, old)

    def response(v: Tangent) -> Tangent:
        pulled = objective.evaluate_pullback(old.x, vectors.scale(radius, v))
        return vectors.scale(1 / radius, vectors.subtract(pulled.grad, old.grad))

    found = amplify(
        space,
        response,
        manifold.random_tangent(state.key, old.x),
        tolerance=tolerance,
        noise=noise / radius,
        accelerated=accelerated,
        active=state.running,
    )
    direction = vectors.scale(
        jnp.where(space.inner(old.grad, found.probed) > 0, -1, 1), found.probed
    )

    def try_length(carry: Any) -> Any:
        _, length, _, count = carry
        trial, change, _ = roundoff.try_step(
            objective, old, vectors.scale(length, direction), state.start_scale
        )
        # A quarter of what the curvature promises, beyond what noisy slopes could feign.
        fell = change < length**2 * found.curvature / 8 - jnp.abs(length) * noise
        # Each length is tried both ways, since a cubic term or an undefined cost may bar one.
        return trial, jnp.where(length > 0, -length, -length / 4), fell, count + 1

    def unfinished(carry: Any) -> Array:
        _, length, fell, _ = carry
        return found.negative & ~fell & (jnp.abs(length) >= radius)

    carry = old, typical / 4, jnp.bool_(False), jnp.int32(0)
    trial, _, fell, trials = lax.while_loop(unfinished, try_length, carry)
    work = evaluations(found.evaluations + trials) + Stats(inner_limit_hits=found.hit_limit)
    undefined = ~jnp.isfinite(found.smoothness)
    kind = first_that_holds(
        {StepKind.PERTURBATION: fell, StepKind.REJECTED: undefined}, StepKind.NONE
    )
    return Step(trial, None, work, kind, undefined, verified=~(fell | undefined | found.hit_limit))
