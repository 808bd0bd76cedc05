"""Leaving a saddle point by a random perturbation, with gradients alone."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax import roundoff
from riemannjax._types import Point, Real, Tangent
from riemannjax.linalg import vectors
from riemannjax.linalg.loops import first_that_holds
from riemannjax.manifolds.manifold import Manifold
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers.inner.amplification import amplify
from riemannjax.solvers.inner.tangent_steps import Trail
from riemannjax.solvers.state import State, Stats, Step, StepKind, evaluations


def uniform_in_ball(manifold: Manifold, key: Array, x: Point, radius: Real) -> Tangent:
    """A tangent vector that is uniform in the ball of the manifold's metric and dimension."""
    direction_key, length_key = jax.random.split(key)
    share = jax.random.uniform(length_key, dtype=vectors.real_dtype(x)) ** (
        1 / max(manifold.dim, 1)
    )
    return vectors.scale(radius * share, manifold.random_tangent(direction_key, x))


def printed_perturbation(
    objective: Objective, state: State, radius: Array, failure_probability: Real, longest: Array
) -> Tangent:
    """A paper's perturbation, with a floor under its radius, which `longest` limits.

    Rounding x erases the part along a way out if that is below an ulp. The floor makes this less
    likely than the failure that the user allows.
    """
    manifold = objective.manifold
    ulps = vectors.epsilon(state.x) * manifold.dim**0.5 * manifold.typical_distance(state.x)
    floor = jnp.maximum(10 * ulps, jnp.minimum(ulps / failure_probability, longest))
    return uniform_in_ball(manifold, state.key, state.x, jnp.maximum(radius, floor))


def safe_margin(objective: Objective, state: State, smoothness: Array) -> Array:
    """A bound on the cost's round-off that holds where its terms cancel and it is near 0."""
    terms = smoothness * objective.manifold.typical_distance(state.x) ** 2
    return roundoff.value_noise(state.iterate) + 4 * vectors.epsilon(state.x) * terms


def change_over_run(
    objective: Objective,
    state: State,
    start: Tangent,
    trail: Trail,
    trial: Iterate,
    change: Array,
    margin: Array,
) -> Array:
    """The `change` in the cost from a perturbed run; or, where it drowns, the sum along the run.

    A run that came back toward x is short, and the slopes at its ends are the more accurate.
    """
    space = objective.manifold._tangent_space(state.x)
    drowned = roundoff.is_drowned(state.iterate, trial, state.start_scale)
    drowned |= jnp.abs(trial.value - state.value) <= margin
    left = space.norm(trail.end) > space.norm(start)
    return jnp.where(drowned & left & trial.finite, trail.change, change)


def fell_by(
    objective: Objective, state: State, step: Tangent, change: Array, threshold: Array
) -> Array:
    """Whether the cost fell by a paper's threshold, and by more than noisy slopes could feign."""
    noise = 10 * roundoff.gradient_noise(objective, state.iterate)
    return -change > jnp.maximum(threshold, noise * objective.manifold.norm(state.x, step))


def adaptive_escape(
    objective: Objective,
    state: State,
    *,
    curvature_tol: Real | None,
    relative_curvature_tol: float,
    accelerated: bool,
) -> Step:
    """Perturb, amplify any negative curvature, and follow it. If nothing is gained, x is verified.

    The step has no memory.
    """
    manifold, old = objective.manifold, state.iterate
    space = manifold._tangent_space(old.x)
    typical = jnp.asarray(manifold.typical_distance(old.x), old.value.dtype)
    # Long enough for differences of gradients to clear round-off, and no longer.
    radius = typical * (1e-3 if vectors.is_single(old.x) else 1e-7)
    noise = 2 * roundoff.gradient_noise(objective, old)

    def response(v: Tangent) -> Tangent:
        pulled = objective.evaluate_pullback(old.x, vectors.scale(radius, v))
        return vectors.scale(1 / radius, vectors.subtract(pulled.grad, old.grad))

    def tolerance(smoothness: Array) -> Array:
        return jnp.asarray(
            relative_curvature_tol * smoothness if curvature_tol is None else curvature_tol
        )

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


def either(escaping: Array, escape: Step, descent: Step, memory_after_escape: Any) -> Step:
    """The step of whichever phase a lane is in."""
    escape = escape._replace(
        memory=vectors.select(escape.verified, descent.memory, memory_after_escape)
    )
    return vectors.select(escaping, escape, descent)._replace(work=escape.work + descent.work)
