"""The semidefinite relaxation of max-cut, in Burer and Monteiro's factored form."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from jax import Array

from riemannjax._base import validate
from riemannjax.manifolds.spheres.sphere import Oblique
from riemannjax.problems import data
from riemannjax.problems.problem import Problem
from riemannjax.problems.quadratic import quadratic_form


def _cost(y: Array, adjacency: Any) -> Array:
    return quadratic_form(adjacency, y) / 2


def maxcut(adjacency: Any, rank: int | None = None) -> Problem:
    """tr(YᵀAY)/2 over n×rank matrices with unit rows, for a symmetric matrix A of edge weights.

    With f the minimum, no cut weighs more than (A.sum()/2 − f)/2. The default rank is ⌈√(2n)⌉, from
    which on local minima are global for almost all weights.
    """
    adjacency = data.symmetric_matrix("adjacency", adjacency)
    n = adjacency.shape[0]
    rank = math.ceil(math.sqrt(2 * n)) if rank is None else validate.size("rank", rank)
    return Problem(_cost, Oblique(n, rank), (adjacency,))


def random_maxcut(
    key: Array, *, n: int = 2000, edge_probability: float = 0.01, rank: int | None = None
) -> Problem:
    """`maxcut` for a random graph with unit weights. The defaults are those of the graph G22."""
    pairs = data.random_pairs(data.generator(key), validate.size("n", n), edge_probability)
    upper = scipy.sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(n, n))
    return maxcut(upper + upper.T, rank)
