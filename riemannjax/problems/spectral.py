"""Dominant subspaces and the truncated singular value decomposition."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from riemannjax._base import validate
from riemannjax.manifolds.frames.stiefel import Grassmann, Stiefel
from riemannjax.manifolds.product import Product
from riemannjax.problems import data
from riemannjax.problems.problem import Problem
from riemannjax.problems.quadratic import quadratic_form


def _subspace_cost(x: Array, a: Any) -> Array:
    return -quadratic_form(a, x) / 2


def subspace(a: Any, p: int) -> Problem:
    """The span of the p leading eigenvectors of a symmetric matrix: −tr(XᵀAX)/2 on Grassmann."""
    a = data.symmetric_matrix("a", a)
    return Problem(_subspace_cost, Grassmann(a.shape[0], p), (a,))


def random_subspace(key: Array, *, n: int = 512, p: int = 12) -> Problem:
    """`subspace` for the symmetric part of a Gaussian n×n matrix."""
    b = data.generator(key).standard_normal((validate.size("n", n), n))
    return subspace((b + b.T) / 2, p)


def _svd_cost(frames: tuple[Array, Array], a: Any) -> Array:
    left, right = frames
    weights = jnp.arange(left.shape[1], 0, -1, dtype=left.dtype)
    return -jnp.sum(left * weights[None, :] * (a @ right))


def svd(a: Any, p: int) -> Problem:
    """The p leading pairs of singular vectors, as the point `(U, V)` on two Stiefel manifolds.

    The cost is −tr(UᵀAVN) with N = diag(p, …, 1), which puts the pairs in order.
    """
    a = data.matrix("a", a)
    return Problem(_svd_cost, Product((Stiefel(a.shape[0], p), Stiefel(a.shape[1], p))), (a,))


def random_svd(key: Array, *, m: int = 168, n: int = 240, p: int = 20) -> Problem:
    """`svd` for a Gaussian m×n matrix."""
    shape = validate.size("m", m), validate.size("n", n)
    return svd(data.generator(key).standard_normal(shape), p)
