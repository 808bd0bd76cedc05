"""A solver of each family, `certify` and derivatives, on FixedRank × SE(3) × Submanifold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from solver_cases import SOLVERS
from support import assert_close, key, names, symmetric_with

import riemannjax as rj

pytestmark = pytest.mark.slow

A, BASIS = symmetric_with([3, 3, 1, 0.5])
TURN, SHIFT = Rotation.from_rotvec([0.3, -1, 2]).as_matrix(), np.array([1.0, 2, 2])
LOW_RANK = rj.FixedRank(4, 4, 2)
MANIFOLD = rj.Product((LOW_RANK, rj.SpecialEuclidean(3), rj.Submanifold(lambda x: x @ x - 1, 3)))
TARGET = A, (TURN, SHIFT), SHIFT
NEAREST = 3 * BASIS[:, :2] @ BASIS[:, :2].T, (TURN, SHIFT), SHIFT / 3


def embed(x):
    return LOW_RANK.to_dense(x[0]), *x[1:]


def cost(x, target=TARGET):
    gaps = jax.tree.map(lambda a, b: jnp.sum((a - b) ** 2), embed(x), target)
    return sum(jax.tree.leaves(gaps)) / 2


@pytest.mark.parametrize(
    "name",
    [
        "trust-regions-second-order",
        *(pytest.param(n, marks=pytest.mark.exhaustive) for n in ("arc-lanczos", "lbfgs", "tagd")),
    ],
)
def test_solvers_find_the_nearest_point(name):
    x0 = jax.jit(MANIFOLD.random_point)(key())
    found = rj.minimize(cost, MANIFOLD, x0, solver=SOLVERS[name], key=key())
    assert names(found.status) == ["CONVERGED"]
    assert_close(embed(found.x), NEAREST, 1e-4)


@pytest.mark.exhaustive
def test_certify_tells_the_truncated_svd_from_a_saddle():
    # Keeping the singular value σ and dropping τ gives the eigenvalue 1 − τ/σ.
    for kept, verdict, least in [([0, 1], "MINIMUM", 1 - 1 / 3), ([0, 2], "SADDLE", 1 - 3)]:
        basis = BASIS[:, kept]
        found = rj.certify(
            cost, MANIFOLD, ((basis, basis.T @ A @ basis, basis), *NEAREST[1:]), key=key()
        )
        assert rj.Verdict(found.verdict).name == verdict
        assert found.min_eigenvalue == pytest.approx(least, abs=1e-3)


@pytest.mark.exhaustive
def test_checks_pass_with_slope_three(x64):
    x = jax.jit(MANIFOLD.random_point)(key())
    for check in (
        rj.check_manifold(MANIFOLD, key=key()),
        rj.check_hessian(cost, MANIFOLD, x, key=key()),
    ):
        assert check.raise_if_failed().slope == pytest.approx(3, abs=0.1)


@pytest.mark.exhaustive
def test_derivatives_of_a_solve_at_repeated_singular_values(x64):
    tilt = np.random.default_rng(0).standard_normal((4, 4))

    def solved(t):
        sphere = rj.Submanifold(lambda x, radius: x @ x - radius**2, 3, args=(1 + t,))
        manifold = rj.Product((*MANIFOLD.tree[:2], sphere))
        target = A + t * tilt, (TURN, (1 + t) * SHIFT), SHIFT
        x0 = manifold.random_point(key())
        return embed(rj.minimize(cost, manifold, x0, args=(target,)).x)

    def truncated(t):
        u, s, vt = np.linalg.svd(A + t * tilt)
        return (u[:, :2] * s[:2]) @ vt[:2]

    expected = (truncated(1e-5) - truncated(-1e-5)) / 2e-5, (0 * TURN, SHIFT), SHIFT / 3
    assert_close(jax.jit(jax.jacrev(solved))(0.0), expected, 1e-7)
