import jax
import numpy as np
import pytest
from support import assert_close, by_precision, symmetric_with

from riemannjax.linalg import vectors
from riemannjax.linalg.krylov.minres import minres


@jax.jit
def solve(matrix, right, max_steps=200):
    space = vectors.Space(vectors.dot, lambda v: v, len(right))
    return minres(space, matrix.dot, right, uncertainty=0.0, max_steps=max_steps, active=True)


@pytest.mark.parametrize(
    "eigenvalues", [[-3, -1, -0.1, 0.2, 1, 5], [-1, -1, -1, 1, 1, 1], [-2, 0, 0, 1, 2, 3]]
)
def test_an_indefinite_system_has_its_least_solution(dtype, eigenvalues):
    matrix, basis = symmetric_with(eigenvalues)
    # For the second matrix ⟨b, Hb⟩ = 0, where conjugate residuals break down.
    right = basis @ (np.array(eigenvalues) != 0)
    found = solve(matrix.astype(dtype), right.astype(dtype))
    assert_close(found, np.linalg.pinv(matrix, 1e-10) @ right, by_precision(dtype, 1e-4, 1e-11))


def test_an_unfinished_solve_is_nan():
    matrix, basis = symmetric_with([-3, -1, -0.1, 0.2, 1, 5])
    assert np.isnan(solve(matrix, basis.sum(axis=1), 2)).all()
