"""Solves on the complex, generalized and positive manifolds, against answers in closed form."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from manifold_cases import CASES, projector
from support import (
    assert_close,
    by_precision,
    covering,
    key,
    keys,
    names,
    rayleigh,
    stack,
    symmetric_with,
)

import riemannjax as rj

slow = pytest.mark.slow


def complex_normal(*shape, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return real + 1j * imaginary


@functools.partial(jax.jit, static_argnums=0)
def from_a_random_start(cost, manifold, args, solver, key):
    return rj.minimize(cost, manifold, manifold.random_point(key), args=args, solver=solver)


def solve(cost, manifold, *args, solver=None, batched=None):
    """The minimizers from random starts, all of which must converge.

    Unless `batched` says otherwise they run under vmap in float32, and one by one in float64.
    """
    run = functools.partial(from_a_random_start, cost, manifold, args, solver)
    if batched is None:
        batched = not jax.config.jax_enable_x64
    solutions = jax.vmap(run)(keys(8)) if batched else stack(map(run, keys(8)))
    assert set(names(solutions.status)) == {"CONVERGED"}
    return np.asarray(solutions.x)


def assert_all_close(found, expected, dtype):
    for one in found:
        assert_close(one, expected, by_precision(np.dtype(dtype), 2e-4, 1e-8))


def squared_gap(x, target):
    return jnp.vdot(x - target, x - target).real


@slow
def test_unitary_procrustes(dtype):
    a, b = complex_normal(2, 9, 4)
    found = solve(lambda u, a, b: squared_gap(a @ u, b), rj.Unitary(4), a, b)
    assert_all_close(found, scipy.linalg.polar(a.conj().T @ b)[0], dtype)


@pytest.mark.slow
def test_hermitian_eigenspace(dtype):
    basis, _ = np.linalg.qr(complex_normal(8, 8))
    a = (basis * np.arange(8)) @ basis.conj().T
    found = solve(rayleigh, rj.Grassmann(8, 3, field=complex), a)
    assert_all_close(map(projector, found), projector(basis[:, :3]), dtype)


@pytest.mark.slow
def test_generalized_eigenspace(dtype):
    (a, _), (b, _) = symmetric_with(np.arange(8) - 3), symmetric_with(np.geomspace(1, 30, 8), 1)
    found = solve(rayleigh, rj.GeneralizedGrassmann(b, 3), a)
    assert_all_close(map(projector, found), projector(scipy.linalg.eigh(a, b)[1][:, :3]), dtype)


@slow
def test_generalized_eigenvectors_of_a_hermitian_pair(dtype):
    a, b = (np.asarray(projector(c)) / 6 + np.eye(6) for c in complex_normal(2, 6, 6))
    found = solve(
        lambda x, a: rayleigh(x * jnp.array([2, 1]), a), rj.GeneralizedStiefel(b, 2), a - np.eye(6)
    )
    vectors = scipy.linalg.eigh(a - np.eye(6), b)[1][:, :2]
    assert_all_close(np.abs(vectors.conj().T @ b @ found), np.eye(2), dtype)


@slow
def test_fiedler_vector_of_a_path(dtype):
    incidence = np.diff(np.eye(7), axis=0)
    found = solve(
        rayleigh, rj.SubspaceSphere(np.ones((7, 1)), complement=True), incidence.T @ incidence
    )
    cosines = np.cos(np.pi * (np.arange(7) + 0.5) / 7)
    assert_all_close(map(projector, found[:, :, None]), np.outer(cosines, cosines) / 3.5, dtype)


@slow
@pytest.mark.parametrize(("rank", "dtype"), [(2, "float32"), (4, "float32"), (4, "float64")])
def test_nearest_psd_matrix_also_if_its_rank_is_lower(rank, dtype):
    a, basis = symmetric_with([3, 2, -1, -1, -2, -3])
    found = solve(
        lambda y, a: squared_gap(y @ y.T, a), rj.PSDFixedRank(6, rank), a, batched=rank == 2
    )
    assert_all_close(map(projector, found), (basis[:, :2] * [3, 2]) @ basis[:, :2].T, dtype)


@slow
def test_three_vectors_as_far_apart_as_can_be(dtype):
    found = solve(lambda y: jnp.sum(jnp.exp(y @ y.T)), rj.Elliptope(3, 2))
    assert_all_close(map(projector, found), 1.5 * np.eye(3) - 0.5, dtype)


@slow
def test_correlation_matrix_of_lower_rank_than_asked_for():
    found = solve(lambda y: squared_gap(y @ y.T, 3), rj.Elliptope(6, 4), batched=False)
    assert_all_close(map(projector, found), np.ones((6, 6)), np.float32)


@slow
def test_greatest_entropy(dtype):
    energies = np.array([0, 1, 3, 6, 40.0])
    found = solve(lambda p, e: p @ (e + jnp.log(p)), rj.Simplex(5), energies)
    assert_all_close(found, scipy.special.softmax(-energies), dtype)


@covering("solver", {"newton": rj.TrustRegions(), "lbfgs": rj.LBFGS(), "arc": rj.ARC()})
def test_minimizer_on_the_boundary_of_the_simplex(solver, dtype):
    for target, expected in (
        ([0.7, 0.5, 0, -3, -0.4], [0.6, 0.4, 0, 0, 0]),
        ([0.7, 3, 0, -3, -0.4], [0, 1, 0, 0, 0]),
    ):
        found = solve(squared_gap, rj.Simplex(5), np.array(target), solver=solver, batched=False)
        assert_all_close(found, np.array(expected), dtype)


@slow
def test_a_line_search_is_not_stranded_on_a_face_of_the_simplex():
    for target in np.random.default_rng(0).dirichlet(np.ones(6), 20):
        found = solve(
            squared_gap, rj.Simplex(6), target, solver=rj.ConjugateGradient(), batched=False
        )
        assert_all_close(found, target, np.float32)


@slow
def test_positive_entries_of_very_different_sizes(dtype):
    rates = np.array([1e-6, 1, 1e6])
    found = solve(lambda x, r: jnp.sum(x * r + 1 / (x * r)), rj.Power(rj.Positive(3), 1), rates)
    assert_all_close(found * rates, np.ones(3), dtype)


@slow
@pytest.mark.parametrize("metric", ["affine-invariant", "log-euclidean", "bures-wasserstein"])
def test_mean_of_two_matrices(metric, dtype):
    (a, _), (b, _) = symmetric_with([1, 1, 4]), symmetric_with([0.5, 2, 3], 1)
    root = scipy.linalg.sqrtm(a @ b)
    expected = {
        "affine-invariant": a @ scipy.linalg.sqrtm(np.linalg.solve(a, b)),
        "log-euclidean": scipy.linalg.expm((scipy.linalg.logm(a) + scipy.linalg.logm(b)) / 2),
        "bures-wasserstein": (a + b + root + root.T) / 4,
    }
    spd = rj.SPD(3, metric=metric)
    squared_dist = jax.jit(spd.squared_dist)  # its derivatives are then traced once
    found = solve(lambda x: squared_dist(x, a) + squared_dist(x, b), spd)
    assert_all_close(found, expected[metric], dtype)


@slow
def test_shape_of_a_covariance(dtype):
    a, _ = symmetric_with([0.5, 2, 8])
    found = solve(jnp.vdot, rj.UnitDeterminantSPD(3), a)
    assert_all_close(found, 2 * np.linalg.inv(a), dtype)


@slow
@pytest.mark.parametrize("name", ["circle", "poincare"])
def test_a_solve_finds_a_given_point_and_certify_its_hessian(name):
    m = CASES[name].build()
    target = m.random_point(key(1))
    solution = rj.minimize(m.squared_dist, m, m.random_point(key()), args=(target,))
    assert solution.converged
    assert_close(solution.x, target, 1e-4)
    certificate = rj.certify(m.squared_dist, m, solution.x, args=(target,), key=key())
    assert_close(certificate.min_eigenvalue, 2, 1e-3)
