"""Locations from pairwise directions: ShapeFit in its least-squares form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemannjax._base import validate
from riemannjax.linalg import vectors
from riemannjax.manifolds.flat.euclidean import AffineSubspace
from riemannjax.problems import data
from riemannjax.problems.problem import Problem


def _parts(offsets: Array, units: Array) -> tuple[Array, Array]:
    """Each offset's length along its direction, and its part across it."""
    along = vectors.row_sums(units * offsets)[:, None]
    return along, offsets - along * units


@jax.custom_jvp
def _misfit(offsets: Array, units: Array) -> Array:
    return jnp.sum(_parts(offsets, units)[1] ** 2) / 2


@_misfit.defjvp
def _misfit_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Plain differentiation would project twice, since it cannot know that the rows are units."""
    along, across = _parts(*primals)
    return _misfit(*primals), jnp.sum(across * (tangents[0] - along * tangents[1]))


def _cost(points: Array, edges: Array, directions: Array) -> Array:
    # In the gradient, adding to one point twice in a row is slow. Sorted edges would do so.
    apart = np.argsort(np.arange(len(edges)) % 64, kind="stable").astype("int32")
    edges, directions = edges[apart], directions[apart]
    units = directions * lax.rsqrt(vectors.row_sums(directions**2))[:, None]
    return _misfit(points[edges[:, 0]] - points[edges[:, 1]], units)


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
