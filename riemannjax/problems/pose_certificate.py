"""The dual certificate of Rosen, Carlone, Bandeira and Leonard, "SE-Sync", in NumPy and SciPy.

Stack R₀ᵀ, R₁ᵀ, … and then t₁ᵀ, t₂ᵀ, … into X, in a frame where t₀ = 0. The cost is tr(XᵀMX). Let Λ
be zero but for a symmetric block at each rotation. Rotations are orthogonal, so at every point

    cost = tr Λ + tr(Xᵀ(M − Λ)X).

So if M − Λ is positive semidefinite, no point costs less than tr Λ. That holds for any such Λ. The
point to be certified only suggests one, and a poor point cannot make the bound false.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse

from riemannjax._base import Point, validate
from riemannjax.linalg.sparse.cholesky import symmetric_lu

# The share of each diagonal entry that is set aside for round-off in forming and factoring M − Λ.
_MARGIN = 8 * np.finfo(float).eps


@dataclasses.dataclass(frozen=True)
class PoseCertificate:
    """The result of a pose graph's `certify`. It is true if `is_global` is.

    Attributes:
        is_global: whether x is proved to be a global minimum, within the tolerance.
        lower_bound: no point costs less. It is 0 if nothing better was proved.
        value: the cost at x, in float64.
    """

    is_global: bool
    lower_bound: float
    value: float

    def __bool__(self) -> bool:
        return self.is_global


def certify_poses(edges: Any, x: Point, tol: float) -> PoseCertificate:
    """`edges` has the fields of a `PoseGraph`, and is connected."""
    tol = validate.required_real("tol", tol, above=0, below=1)
    (count, dimension), poses = edges.translations.shape, int(np.asarray(edges.ends).max()) + 1
    given, rounded = _stacked(x, poses, dimension)
    misfit, weights = _misfit_matrix(edges, poses)
    # Rotations that are slightly off can lower the cost or raise it, so the higher cost counts.
    squares = [np.sum((misfit @ point) ** 2, axis=1) for point in (given, rounded)]
    value = float(max(weights @ square for square in squares))

    turns = poses * dimension
    matrix = (misfit.T @ (misfit * weights[:, None])).tocsc()
    # Multipliers from the best translations make tr Λ the least cost that these rotations allow.
    best = symmetric_lu(matrix[turns:, turns:]).solve(-matrix[turns:, :turns] @ rounded[:turns])
    bound = _lower_bound(matrix, np.vstack([rounded[:turns], best]), turns, tol)

    # An optimum of 0 allows no relative tolerance, so x also passes if its misfits are round-off.
    # They are judged unweighted, or one heavy edge would excuse all the others.
    is_single = any(np.asarray(a).dtype == np.float32 for a in (*x, edges.translations))
    sizes = np.repeat([1, np.abs(best).max()], [count * dimension, count])
    fits = np.all(np.sqrt(squares) <= (2e-6 if is_single else 1e-10) * sizes)
    return PoseCertificate(bool(fits or bound >= (1 - tol) * value), bound, value)


def _misfit_matrix(edges: Any, poses: int) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The map from X to all (Rⱼ − RᵢR̃ᵢⱼ)ᵀ and then (tⱼ − tᵢ − Rᵢt̃ᵢⱼ)ᵀ, and each row's weight."""
    first, second = np.asarray(edges.ends).T
    rotations, translations = (np.asarray(a, float) for a in (edges.rotations, edges.translations))
    count, dimension = translations.shape

    def placed(blocks: np.ndarray, columns: np.ndarray) -> scipy.sparse.bsr_array:
        """A row of blocks for each edge, with one block in it."""
        _, height, width = blocks.shape
        layout = np.ascontiguousarray(blocks), columns, np.arange(count + 1)
        return scipy.sparse.bsr_array(layout, shape=(count * height, poses * width))

    ones = np.ones((count, 1, 1))
    turn = placed(ones * np.eye(dimension), second) - placed(rotations.mT, first)
    shift = (placed(ones, second) - placed(ones, first)).tocsc()[:, 1:]
    parts = [[turn, None], [placed(-translations[:, None], first), shift]]
    weights = np.repeat(np.asarray(edges.rotation_weights), dimension), edges.translation_weights
    return scipy.sparse.block_array(parts, format="csr"), np.concatenate(weights, dtype=float)


def _stacked(x: Point, poses: int, dimension: int) -> list[np.ndarray]:
    """X as it is given, and with the nearest exact rotations."""
    shapes = [(poses, dimension, dimension), (poses, dimension)]
    found = [np.shape(part) for part in x] if isinstance(x, tuple | list) else type(x).__name__
    if found != shapes:
        raise ValueError(f"x must be rotations and translations of shapes {shapes}, got {found}.")
    if not all(np.isrealobj(part) and np.isfinite(np.asarray(part)).all() for part in x):
        raise ValueError("x must be real and finite.")
    rotations, translations = (np.asarray(part, float) for part in x)
    left, stretches, right = np.linalg.svd(rotations)
    is_off = (abs(stretches - 1).max(axis=1) > 1e-4) | (np.linalg.det(left @ right) < 0)
    if is_off.any():
        raise ValueError(f"x is off the manifold: pose {is_off.argmax()} has no rotation matrix.")
    shifts = translations[1:] - translations[0]
    return [np.vstack([r.mT.reshape(-1, dimension), shifts]) for r in (rotations, left @ right)]


def _lower_bound(matrix: Any, point: np.ndarray, turns: int, tol: float) -> float:
    """tr Λ at X, lowered until it is proved a bound. X has rotations in its first `turns` rows."""
    dimension = point.shape[1]
    pulls, frames = (a[:turns].reshape(-1, dimension, dimension) for a in (matrix @ point, point))
    blocks = (pulls @ frames.mT + frames @ pulls.mT) / 2
    layout = blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)
    multipliers = scipy.sparse.bsr_array(layout).tocsc()
    multipliers.resize(matrix.shape)
    trace = multipliers.trace()
    margins = _MARGIN * (matrix.diagonal() + abs(multipliers.diagonal()))
    # At an optimum M − Λ is singular, with the columns of X as null vectors. Lowering tr Λ makes
    # it definite, if that outweighs the margins along each of them.
    slack = max(tol / 2 * trace, 2 * dimension * np.max(margins @ point**2))
    is_turn = np.arange(len(point)) < turns
    while 0 < slack < trace:
        shift = scipy.sparse.diags_array(slack / turns * is_turn - margins)
        if _is_definite(matrix - multipliers + shift):
            return float(trace - slack)
        slack *= 10
    return 0.0


def _is_definite(matrix: Any) -> bool:
    """The pivots of a symmetric matrix have its eigenvalues' signs, if they are on the diagonal."""
    try:
        factors = symmetric_lu(matrix)
    except RuntimeError:  # the matrix is singular
        return False
    return np.array_equal(factors.perm_r, factors.perm_c) and bool(factors.U.diagonal().min() > 0)
