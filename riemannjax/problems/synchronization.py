"""Synchronization of rotations by maximum likelihood, after Boumal, Singer and Absil."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
from jax import Array
from scipy.spatial.transform import Rotation

from riemannjax._base import validate
from riemannjax.linalg.matrices import matmul
from riemannjax.manifolds.groups.rotations import SpecialOrthogonal
from riemannjax.manifolds.product import Power
from riemannjax.problems import data
from riemannjax.problems.problem import Problem


def _cost(
    free: Array, edges: Array, measured: Array, concentration: Array, log_weights: Array
) -> Array:
    every = jnp.concatenate([jnp.eye(3, dtype=free.dtype)[None], free])
    agreement = jnp.sum(every[edges[:, 0]] * jax.vmap(matmul)(measured, every[edges[:, 1]]), (1, 2))
    log_inlier = log_weights[0] + concentration * (agreement - 3)
    return -jnp.mean(jnp.logaddexp(log_inlier, log_weights[1]))


def rotations(
    edges: Any, measurements: Any, *, concentration: float = 8.0, inlier_probability: float = 0.85
) -> Problem:
    """Rotations R₀, …, Rₙ₋₁ of space from measurements Hᵢⱼ ≈ RᵢRⱼᵀ, some of them outliers.

    R₀ is fixed at the identity, and a point holds the other n − 1. The cost is the mean negative
    log-likelihood, for noise that is Langevin with the given probability and otherwise uniform. It
    has poor local minima, so the problem comes with a spectral start.

    Args:
        edges: k×2 indices (i, j) of a connected graph.
        measurements: k×3×3.
    """
    pairs, n = data.connected_pairs(edges)
    measured = data.real_array("measurements", measurements, (len(pairs), 3, 3))
    kappa = validate.required_real("concentration", concentration, above=0)
    inliers = validate.required_real("inlier_probability", inlier_probability, above=0, most=1)
    normalizer = scipy.special.i0e(2 * kappa) - scipy.special.i1e(2 * kappa)
    weights = jnp.asarray([inliers / normalizer, 1 - inliers], measured.dtype)
    manifold = Power(SpecialOrthogonal(3), n - 1)
    start = _spectral_start(pairs, measured, n)
    args = jnp.asarray(pairs), measured, jnp.asarray(kappa, measured.dtype), jnp.log(weights)
    return Problem(_cost, manifold, args, start)


def _spectral_start(pairs: np.ndarray, measured: Array, n: int) -> Array:
    """The measurements' three leading eigenvectors, block by block, relative to the first."""
    rows = 3 * pairs[:, 0, None, None] + np.arange(3)[:, None] + np.zeros(3, int)
    columns = 3 * pairs[:, 1, None, None] + np.zeros((3, 1), int) + np.arange(3)
    entries = np.asarray(measured, float).ravel(), (rows.ravel(), columns.ravel())
    blocks = scipy.sparse.csr_array(entries, shape=(3 * n, 3 * n))
    scaling = scipy.sparse.diags_array(np.repeat(np.bincount(pairs.ravel()), 3) ** -0.5)
    normalized = scaling @ (blocks + blocks.T) @ scaling
    # Exact data makes the leading eigenvalue triple, and a Krylov method could miss a copy.
    # Inverse iteration on a block, shifted to just above the spectrum, finds all three.
    solve = scipy.sparse.linalg.splu(
        (1.001 * scipy.sparse.eye_array(3 * n) - normalized).tocsc()
    ).solve
    leading = np.random.default_rng(0).standard_normal((3 * n, 3))
    for _ in range(100):
        leading, _ = np.linalg.qr(solve(leading))
    estimates = leading.reshape(n, 3, 3)
    if np.sum(np.sign(np.linalg.det(estimates))) < 0:
        estimates = -estimates
    rounded = jax.vmap(SpecialOrthogonal(3).nearest)(jnp.asarray(estimates, measured.dtype))
    return jax.vmap(matmul, (0, None))(rounded[1:], rounded[0].T)


def _langevin(rng: np.random.Generator, count: int, concentration: float) -> Rotation:
    """Rotations with density proportional to exp(concentration·trace), by axis and angle."""
    angles = np.linspace(0, min(np.pi, 10 / np.sqrt(concentration)), 4097)
    cumulative = np.cumsum((1 - np.cos(angles)) * np.exp(2 * concentration * (np.cos(angles) - 1)))
    drawn = np.interp(rng.uniform(size=count), cumulative / cumulative[-1], angles)
    axes = rng.standard_normal((count, 3))
    return Rotation.from_rotvec(axes * (drawn / np.linalg.norm(axes, axis=1))[:, None])


def random_rotations(
    key: Array,
    *,
    n: int = 50,
    edge_probability: float = 0.75,
    concentration: float = 8.0,
    inlier_probability: float = 0.85,
) -> Problem:
    """`rotations` for n uniform rotations on a random graph, with noise drawn from the model."""
    validate.required_real("concentration", concentration, above=0)
    rng = data.generator(key)
    pairs = data.random_pairs(rng, validate.size("n", n, least=2), edge_probability)
    truth, outliers = (
        Rotation.from_quat(rng.standard_normal((count, 4))).as_matrix() for count in (n, len(pairs))
    )
    inlier = rng.uniform(size=(len(pairs), 1, 1)) < inlier_probability
    noise = np.where(inlier, _langevin(rng, len(pairs), concentration).as_matrix(), outliers)
    measured = noise @ truth[pairs[:, 0]] @ truth[pairs[:, 1]].transpose(0, 2, 1)
    return rotations(
        pairs, measured, concentration=concentration, inlier_probability=inlier_probability
    )
