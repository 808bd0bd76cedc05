"""The sparse linear fits behind the starts of pose graphs and maps, in NumPy and SciPy."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from riemannjax.linalg.sparse.cholesky import symmetric_lu
from riemannjax.problems.data import parts_of

# Adding this share of the diagonal leaves unknowns that no edge determines at their guess. It also
# biases the others a little, so the solve is repeated on the misfit that remains.
_DAMPING, _REFINEMENTS = 1e-14, 3


def fit(
    ends: np.ndarray,
    maps: np.ndarray,
    offsets: np.ndarray,
    roots: np.ndarray,
    guess: np.ndarray,
    held: np.ndarray,
) -> np.ndarray:
    """The matrices zᵢ that minimize Σ‖root·(zⱼ − map·zᵢ − offset)‖², but for those held."""
    (count, height, size), free = roots.shape, np.repeat(~held, guess.shape[1])
    if not (count and free.any()):
        return guess
    blocks = np.stack([-roots @ maps, roots], axis=1).reshape(-1, height, size)
    layout = blocks, ends.ravel(), 2 * np.arange(count + 1)
    matrix = scipy.sparse.bsr_array(layout, shape=(count * height, len(free))).tocsc()
    right = (roots @ offsets).reshape(count * height, -1)
    found = guess.reshape(len(free), -1).copy()
    columns = matrix[:, free]
    normal = columns.T @ columns
    shift = np.where(normal.diagonal() > 0, _DAMPING * normal.diagonal(), 1)
    factors = symmetric_lu(normal + scipy.sparse.diags_array(shift))
    for _ in range(_REFINEMENTS):
        found[free] += factors.solve(columns.T @ (right - matrix @ found))
    return found.reshape(guess.shape)


def fit_rotations(
    ends: np.ndarray, turns: np.ndarray, weights: np.ndarray, guess: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """Fit Rⱼ = Rᵢ·turn by matrices that need not be rotations, and round them."""
    # In a part with nothing held, the best matrices would be 0.
    held = held | firsts_of_loose_parts(ends[weights > 0], held)
    roots = np.sqrt(weights)[:, None, None] * np.eye(guess.shape[1])
    return nearest_rotations(fit(ends, turns.mT, np.zeros_like(turns), roots, guess.mT, held).mT)


def nearest_rotations(matrices: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrices)
    left[:, :, -1] *= np.sign(np.linalg.det(left @ right))[:, None]
    return left @ right


def firsts_of_loose_parts(ends: np.ndarray, held: np.ndarray) -> np.ndarray:
    """True for the first node of each connected part in which no node is held."""
    parts, marked = parts_of(ends, len(held)), np.zeros_like(held)
    marked[np.unique(parts, return_index=True)[1]] = True
    return marked & ~np.isin(parts, parts[held])


def odometry(ends: np.ndarray, count: int) -> np.ndarray:
    """The edges of a spanning forest that prefers those between near nodes, and then the first."""
    pairs, first = np.unique(np.sort(ends), axis=0, return_index=True)
    order = np.lexsort((first, pairs[:, 1] - pairs[:, 0]))
    ranks = np.arange(1.0, len(order) + 1), tuple(pairs[order].T)
    tree = minimum_spanning_tree(scipy.sparse.csr_matrix(ranks, shape=(count, count)))
    return first[order[tree.data.astype(int) - 1]]
