"""Units in which a program's data are near 1, and a constant diagonal or trace is exactly 1."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, triu
from scipy.sparse.linalg import cg

from riemannjax.problems.sdp.program import Program


class Units(NamedTuple):
    """The user's units of V's rows, of each constraint, and of the objective."""

    rows: np.ndarray
    constraints: np.ndarray
    objective: float


def _greatest(size: int, index: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The greatest absolute value at each index, or 0."""
    greatest = np.zeros(size)
    np.maximum.at(greatest, index, abs(values))
    return greatest


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)


def _norms(size: int, index: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The Euclidean norm at each index, or 1 for none. No square overflows."""
    unit = _or_one(_greatest(size, index, values))
    return unit * _or_one(np.sqrt(np.bincount(index, (values / unit[index]) ** 2, size)))


def _normalizing(program: Program) -> tuple[np.ndarray, np.ndarray] | None:
    """The constraints that fix the diagonal or else a weighted trace, and the units of V's rows."""
    entries, n, c = program.weights.tocoo(), program.n, program.right_side
    row = program.rows[entries.col]
    positive = (row == program.columns[entries.col]) & (entries.data * np.sign(c[entries.row]) > 0)
    counts = np.bincount(entries.row, minlength=len(c))
    is_diagonal = np.bincount(entries.row[positive], minlength=len(c)) == counts
    single = np.flatnonzero((is_diagonal & (counts == 1))[entries.row])
    traces = np.flatnonzero(is_diagonal & (counts == n))
    for chosen in (single, np.flatnonzero(np.isin(entries.row, traces[:1]))):
        covered, first = np.unique(row[chosen], return_index=True)
        if len(covered) == n:
            owners = entries.row[chosen[first]]
            units = np.sqrt(c[owners] / entries.data[chosen[first]])
            return (owners if chosen is single else owners[:1]), units
    return None


def _equilibrating(program: Program) -> np.ndarray:
    """Units of V's rows that bring the data's logarithms near 0, after Curtis and Reid.

    The fit has an unknown for each row of V, each constraint and the objective. So the result does
    not depend on the units that the program came in.
    """
    entries, goal = program.weights.tocoo(), triu(program.objective, format="coo")
    n, m, sides = program.n, len(program.right_side), np.flatnonzero(program.right_side)
    row, column = program.rows[entries.col], program.columns[entries.col]
    values = np.r_[entries.data / np.where(row == column, 1, 2), goal.data]
    logs = np.log(abs(np.r_[values, program.right_side[sides]]))
    equations = np.r_[np.arange(len(values)), np.arange(len(values)), np.arange(len(logs))]
    owners = np.r_[entries.row, np.full(goal.nnz, m), sides]
    unknowns = np.r_[row, goal.row, column, goal.col, n + owners]
    design = csr_array((np.ones(len(unknowns)), (equations, unknowns)), (len(logs), n + m + 1))
    fit, trust = np.zeros(n + m + 1), np.ones(len(logs))
    for _ in range(10):
        normal = design.T @ diags_array(trust) @ design
        jacobi = diags_array(1 / _or_one(normal.diagonal()))
        fit, _ = cg(normal, -design.T @ (trust * logs), fit, rtol=1e-8, maxiter=200, M=jacobi)
        # An entry far below its neighbours may be round-off, and should not set a unit.
        trust = 1 / (1 + np.minimum(design @ fit + logs, 0) ** 2)
    units = np.exp(fit[:n])
    norms = _norms(m, entries.row, entries.data * units[row] * units[column])
    return units * np.sqrt(abs(program.right_side / norms).max() or 1.0)


def scaled(program: Program) -> tuple[Program, Units, np.ndarray]:
    """The program in new units, those units, and the constraints that a manifold can keep.

    Those are none, one for a unit trace, or one for each row of a unit diagonal, in their order.
    """
    kept, rows = _normalizing(program) or (np.zeros(0, int), _equilibrating(program))
    weights = program.weights @ diags_array(rows[program.rows] * rows[program.columns])
    entries = weights.tocoo()
    constraints = _norms(weights.shape[0], entries.row, entries.data)
    constraints[kept] = program.right_side[kept]
    objective = csr_array(diags_array(rows) @ program.objective @ diags_array(rows))
    unit = float(_norms(1, np.zeros(objective.nnz, int), objective.data)[0])
    program = program._replace(
        objective=objective / unit,
        weights=csr_array(diags_array(1 / constraints) @ weights),
        right_side=program.right_side / constraints,
    )
    return program, Units(rows, constraints, unit), kept
