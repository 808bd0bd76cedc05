"""Locations from pairwise directions: ShapeFit in its least-squares form."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from riemannjax._base import validate
from riemannjax.manifolds.flat import AffineSubspace
from riemannjax.problems import data
from riemannjax.problems.problem import Problem


def _cost(points: Array, edges: Array, directions: Array) -> Array:
    offsets = points[edges[:, 0]] - points[edges[:, 1]]
    across = offsets - directions * jnp.sum(directions * offsets, axis=1, keepdims=True)
    return jnp.sum(across**2) / 2


def shapefit(edges: Any, directions: Any) -> Problem:
    """n points in d dimensions from the directions vᵢⱼ of their differences tᵢ − tⱼ.

    The cost is Σ‖(I − vvᵀ)(tᵢ − tⱼ)‖²/2. The points are centred, and their scale is such that the
    mean of ⟨tᵢ − tⱼ, vᵢⱼ⟩ is 1.

    Args:
        edges: k×2 indices (i, j) of a connected graph.
        directions: k×d non-zero vectors. Their lengths do not matter.
    """
    pairs, n = data.connected_pairs(edges)
    given = data.real_array("directions", directions, (len(pairs), None))
    lengths = jnp.linalg.norm(given, axis=1, keepdims=True)
    if not lengths.all():
        raise ValueError(f"directions must not be zero, but row {lengths.argmin()} is.")
    units, d = given / lengths, given.shape[1]
    spread = jnp.zeros((n, d), units.dtype).at[pairs[:, 0]].add(units).at[pairs[:, 1]].add(-units)
    centring = jnp.broadcast_to(jnp.eye(d, dtype=units.dtype)[:, None], (d, n, d))
    manifold = AffineSubspace(jnp.concatenate([centring, spread[None]]), [0] * d + [len(pairs)])
    return Problem(_cost, manifold, (jnp.asarray(pairs), units))


def random_shapefit(
    key: Array,
    *,
    n: int = 500,
    d: int = 3,
    edge_probability: float = 0.1,
    noise: float = 0.1,
    outlier_probability: float = 0.3,
) -> Problem:
    """`shapefit` for Gaussian points on a random graph, with Gaussian noise on unit directions."""
    validate.required_real("noise", noise, least=0)
    validate.required_real("outlier_probability", outlier_probability, least=0, most=1)
    rng = data.generator(key)
    pairs = data.random_pairs(rng, validate.size("n", n, least=2), edge_probability)
    points = rng.standard_normal((n, validate.size("d", d)))
    offsets = points[pairs[:, 0]] - points[pairs[:, 1]]
    errors = rng.standard_normal(offsets.shape)
    noisy = offsets / np.linalg.norm(offsets, axis=1, keepdims=True) + noise * errors
    outlier = rng.uniform(size=(len(pairs), 1)) < outlier_probability
    return shapefit(pairs, np.where(outlier, errors, noisy))
