"""Leaving a critical point along the slack's negative eigenvectors, at a higher rank if need be."""

import numpy as np

from riemannjax.problems.sdp.spectrum import Spectrum

#: A column this much shorter than its block's longest is free for a new direction.
_SPARE = 1e-3
#: The length of a new column, as a share of the root mean square of the old ones.
_STEP = 0.1


def _principal(part: np.ndarray) -> np.ndarray:
    """Each block with orthogonal columns, the longest first. Its VVᵀ stays."""
    left, lengths, _ = np.linalg.svd(part, full_matrices=False)
    return _widened(left * lengths[:, None, :], part.shape[-1])


def _widened(part: np.ndarray, rank: int) -> np.ndarray:
    return np.pad(part, [(0, 0), (0, 0), (0, rank - part.shape[-1])])


def escaped(
    factor: np.ndarray,
    found: list[Spectrum],
    *,
    gradient_norm: float,
    threshold: float,
    max_rank: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray | None, bool]:
    """A factor that has left the saddle or `None`, and whether `max_rank` is in the way.

    For an eigenvector u of the slack S, |λ|·‖Vᵀu‖ <= ‖SV‖. So an inexact solve explains a negative
    eigenvalue up to the gradient norm over V's shortest column. A lower one would outlast a tighter
    solve, and only that is worth leaving for.
    """
    rank = factor.shape[1]
    size = np.linalg.norm(factor) or 1.0
    parts = [_principal(factor[spectrum.rows]) for spectrum in found]
    stuck, used = [], []
    for spectrum, part in zip(found, parts, strict=True):
        lengths = np.linalg.norm(part, axis=1)
        in_use = lengths > _SPARE * np.maximum(lengths[:, :1], _SPARE * size)
        shortest = np.min(lengths, axis=1, where=in_use, initial=size)
        stuck.append(-spectrum.least > np.maximum(threshold, 3 * gradient_norm / shortest))
        used.append(in_use.sum(axis=1))
    needed = max(count[s].max(initial=-1) for count, s in zip(used, stuck, strict=True)) + 1
    if needed == 0 or needed > max_rank:
        return None, needed > max_rank
    # Each rank compiles anew, so the steps are large.
    rank = rank if needed <= rank else min(2 * rank, max_rank)
    result = np.zeros((len(factor), rank))
    for spectrum, part, count, leaves in zip(found, parts, used, stuck, strict=True):
        part = _widened(part, rank)
        if leaves.any():
            values, vectors = spectrum.pairs(rank - count[leaves].min())
            # The lowest eigenvector goes into the last column, which is the first to be free.
            directions = _widened(vectors * (values < 0)[:, None, :], rank)[..., ::-1]
            # A column of zeros would have no gradient, and stay unused.
            directions += 0.01 * rng.standard_normal(part.shape) / part.shape[1] ** 0.5
            free = leaves[:, None] & (np.arange(rank) >= count[:, None])
            length = _STEP * size * (part.shape[1] / factor.size) ** 0.5
            part += length * directions * free[:, None, :]
        result[spectrum.rows] = part
    return result, False
