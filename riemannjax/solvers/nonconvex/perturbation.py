"""Perturbing a critical point as the papers do, and telling through round-off if that helped."""

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Point, Real, Tangent
from riemannjax.engine import Solver, State, roundoff, setting
from riemannjax.linalg import vectors
from riemannjax.manifolds import Manifold, TangentSpace
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers.nonconvex.tangent_steps import Trail


class Perturbed(Solver):
    """A method that tests a critical point by perturbing it at random."""

    curvature_tol: Real | None = setting(None, above=0)

    @property
    def randomized(self) -> bool:
        return True

    @property
    def tests_curvature(self) -> bool:
        return True

    @property
    def _leaves_saddles(self) -> bool:
        # A given tolerance says which saddles count.
        return self.curvature_tol is None

    def _next_step_is_long(self, objective: Objective, state: State) -> Array:
        return state.grad_norm <= state.tol


def uniform_in_ball(manifold: Manifold, key: Array, x: Point, radius: Real) -> Tangent:
    """A tangent vector that is uniform in the ball of the manifold's metric and dimension."""
    direction_key, length_key = jax.random.split(key)
    share = jax.random.uniform(length_key, dtype=vectors.real_dtype(x)) ** (
        1 / max(manifold.dim, 1)
    )
    return vectors.scale(radius * share, manifold.random_tangent(direction_key, x))


def draw(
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
    space = TangentSpace(objective.manifold, state.x)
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
