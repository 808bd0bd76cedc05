"""How RAGD and the geodesic-map method find the step size 1/L without being told L."""

import jax.numpy as jnp
from jax import Array

from riemannjax.linalg import vectors
from riemannjax.objective import Iterate, Objective

# Slow, since momentum amplifies whatever a step that is too long leaves behind.
_GROWTH = 1.1


def first(objective: Objective, start: Iterate) -> Array:
    """A step size that moves x by a fraction of the manifold's typical distance."""
    return objective.manifold.typical_distance(start.x) / 8 * vectors.reciprocal(start.grad_norm)


def following(step_size: Array, strain: Array) -> Array:
    """The step size to try next.

    `strain` is the step size times the smoothness that the step revealed. Above 1 the step was too
    long, and it is infinite or NaN after a non-finite cost.
    """
    shrunk = jnp.where(jnp.isfinite(strain), jnp.clip(0.9 / strain, 0.1, 0.5), 0.25)
    grown = 0.9 / jnp.maximum(strain, 0.9 / _GROWTH)
    return step_size * jnp.where(strain <= 1, grown, shrunk)
