"""The low end of a dual slack's spectrum, block by block.

This runs on the host in float64. So it compiles nothing, and checks a float32 solve exactly.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph
from scipy.sparse import coo_array, csr_array

from riemannjax.problems.sdp.program import Program

_LARGEST_DENSE = 1000
_MAX_LANCZOS_STEPS = 100_000


class Spectrum(NamedTuple):
    """What is known of some blocks of one size."""

    #: The rows of each block, with shape (blocks, size).
    rows: np.ndarray
    #: Each block's least eigenvalue. From Lanczos it is the Ritz value less its residual.
    least: np.ndarray
    #: Gives, for a count, at most so many of the lowest eigenvalues with shape (blocks, count), and
    #: their eigenvectors with shape (blocks, size, count).
    pairs: Callable[[int], tuple[np.ndarray, np.ndarray]]


def blocks_of(program: Program) -> list[np.ndarray]:
    """The sets of rows that no entry joins. Small ones of one size are stacked."""
    read = np.ones(len(program.rows)), (program.rows, program.columns)
    pattern = abs(program.objective) + coo_array(read, shape=program.objective.shape)
    _, labels = scipy.sparse.csgraph.connected_components(pattern.astype(bool), directed=False)
    order = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)[labels[order]]
    stacks = [order[sizes == size].reshape(-1, size) for size in np.unique(sizes)]
    return [
        part
        for stack in stacks
        for part in np.split(stack, len(stack) if stack.shape[1] > _LARGEST_DENSE else 1)
    ]


def _dense(matrix: csr_array, rows: np.ndarray) -> Spectrum:
    count, size = rows.shape
    entries = matrix.tocoo()
    stack = np.zeros((count * size, size))
    stack[entries.row, entries.col % size] = entries.data
    stack = stack.reshape(count, size, size)

    def pairs(wanted: int) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eigh(stack)
        return values[:, :wanted], vectors[:, :, :wanted]

    return Spectrum(rows, np.linalg.eigvalsh(stack)[:, 0], pairs)


def _lanczos(matrix: csr_array, start: np.ndarray) -> Iterator[tuple[np.ndarray, float, float]]:
    """Each basis vector with its column of the tridiagonal matrix. None is stored."""
    dot = functools.partial(np.einsum, "i,i")  # BLAS would wake its threads for each
    vector, previous, beta = start / np.linalg.norm(start), 0 * start, 0.0
    while True:
        image = matrix @ vector - beta * previous
        alpha = float(dot(vector, image))
        image -= alpha * vector
        beta = float(dot(image, image)) ** 0.5
        yield vector, alpha, beta
        previous, vector = vector, image / beta


def _sparse(
    matrix: csr_array, rows: np.ndarray, accuracy: float, share: float, start: np.ndarray
) -> Spectrum:
    alphas: list[float] = []
    betas: list[float] = []

    def ritz(count: int) -> tuple[np.ndarray, np.ndarray]:
        wanted = 0, min(count, len(alphas)) - 1
        return scipy.linalg.eigh_tridiagonal(alphas, betas[:-1], select="i", select_range=wanted)

    due = 50
    for _, alpha, beta in _lanczos(matrix, start):
        alphas.append(alpha)
        betas.append(beta)
        if len(alphas) >= due or beta <= accuracy:
            (value,), coordinates = ritz(1)
            residual = beta * abs(coordinates[-1, 0])
            if residual <= max(accuracy, -share * value) or due >= _MAX_LANCZOS_STEPS:
                break
            due += 10 + due // 20

    def pairs(wanted: int) -> tuple[np.ndarray, np.ndarray]:
        _, coordinates = ritz(wanted)
        vectors = np.zeros((len(start), coordinates.shape[1]))
        basis = (vector for vector, _, _ in _lanczos(matrix, start))
        for part in np.array_split(coordinates, 1 + len(coordinates) // 64):
            vectors += np.array(list(itertools.islice(basis, len(part)))).T @ part
        # Without reorthogonalization, Ritz vectors repeat.
        vectors = scipy.linalg.orth(vectors, rcond=1e-6)
        values, rotation = np.linalg.eigh(vectors.T @ (matrix @ vectors))
        return values[None], (vectors @ rotation)[None]

    return Spectrum(rows, np.array([value - residual]), pairs)


def spectra(
    slack: csr_array,
    blocks: list[np.ndarray],
    accuracy: float,
    share: float,
    rng: np.random.Generator,
) -> list[Spectrum]:
    """One for each stack of blocks.

    Lanczos ends at a residual of `accuracy`, or of this `share` of a negative eigenvalue.
    """

    def spectrum(rows: np.ndarray) -> Spectrum:
        matrix = slack[rows.ravel()][:, rows.ravel()]
        if rows.shape[1] <= _LARGEST_DENSE:
            return _dense(matrix, rows)
        attainable = 1e-14 * abs(matrix).sum(axis=1).max()
        return _sparse(
            matrix, rows, max(accuracy, attainable), share, rng.standard_normal(rows.size)
        )

    return [spectrum(rows) for rows in blocks]


def least_of(found: list[Spectrum]) -> float:
    return float(min(spectrum.least.min() for spectrum in found))
