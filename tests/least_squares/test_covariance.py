import jax
import jax.numpy as jnp
import nist
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import assert_close, by_precision, shared_data

import riemannjax as rj

RNG = np.random.default_rng(0)
DESIGN, SAMPLES = RNG.normal(size=(12, 3)) * [1e-4, 1, 1e4], RNG.normal(size=12)


def linear(b, design):
    return design @ b - SAMPLES.astype(b.dtype)


def test_linear_regression(dtype):
    best, (squares,), *_ = np.linalg.lstsq(DESIGN, SAMPLES)
    expected = squares / 9 * np.linalg.inv(DESIGN.T @ DESIGN)
    found = rj.covariance(linear, rj.Euclidean(3), best.astype(dtype), args=(DESIGN.astype(dtype),))
    close = {"rtol": by_precision(dtype, 1e-3, 1e-9)}
    np.testing.assert_allclose(found.matrix, expected, **close)
    np.testing.assert_allclose(found.standard_deviations, np.diag(expected) ** 0.5, **close)
    assert found.rank == 3 and np.array_equal(found.basis, np.eye(3))


@pytest.mark.slow
def test_what_is_undetermined_is_infinite_and_what_is_fixed_is_zero(dtype):
    design = np.c_[DESIGN, 7 * DESIGN[:, 1], RNG.normal(size=12)]
    options = {"args": (design.astype(dtype),), "fixed": [4], "variance": 4.0}
    found = rj.covariance(linear, rj.Euclidean(5), np.zeros(5, dtype), **options)
    a, _, c = 2 * np.diag(np.linalg.inv(DESIGN.T @ DESIGN)) ** 0.5
    np.testing.assert_allclose(found.standard_deviations, [a, np.inf, c, np.inf, 0], 1e-3)
    assert found.rank == 3


@pytest.mark.slow
def test_a_parameter_that_cancels_out_is_undetermined(dtype):
    times = np.linspace(1, 2, 9, dtype=dtype)

    def shares(b):
        return b[0] * (b[1] * times) / jnp.sum(b[1] * times)

    points = np.random.default_rng(1).uniform(0.5, 2, (50, 2)).astype(dtype)
    found = jax.vmap(lambda b: rj.covariance(shares, rj.Euclidean(2), b, variance=1))(points)
    expected = [times.sum() / np.linalg.norm(times), np.inf]
    np.testing.assert_allclose(found.standard_deviations, [expected] * 50, 1e-4)
    assert np.all(found.rank == 1)


@pytest.mark.slow
def test_a_bad_point_has_no_covariance():
    points = np.array([[0.6, 0.8], [5, 1], [-0.6, 0.8]])
    found = jax.vmap(lambda x: rj.covariance(jnp.sqrt, rj.Sphere(2), x, variance=1))(points)
    assert found.rank.tolist() == [1, 0, 0]
    assert np.isnan(found.standard_deviations).tolist() == [[False] * 2, [True] * 2, [True] * 2]


@pytest.mark.slow
def test_a_rotation_under_vmap(dtype):
    """The information on a small turn ω is the inertia tensor, and a turn by θ has length θ√2."""
    points, turns = RNG.normal(size=(8, 3)), Rotation.random(2, 0).as_matrix()

    def at(turn):
        def residual(r):
            return points.astype(dtype) @ r.T

        return rj.covariance(residual, rj.SpecialOrthogonal(3), turn, variance=1.0)

    inertia = np.sum(points**2) * np.eye(3) - points.T @ points
    for matrix in jax.jit(jax.vmap(at))(jnp.asarray(turns, dtype)).matrix:
        assert_close(np.linalg.eigvalsh(matrix), np.sort(2 / np.linalg.eigvalsh(inertia)), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["BoxBOD", "Eckerle4", "Hahn1", "MGH09", "Nelson", "Thurber"])
def test_some_of_nists_certified_fits(name, x64):
    """benchmarks/nist_least_squares.py runs them all."""
    fit = nist.read(name, shared_data("nist"))
    for start in fit.starts:
        found = fit.least_squares(start, "float64")
        assert found.converged and fit.digits(found.x) >= 6
        np.testing.assert_allclose(fit.deviations_at(found.x), fit.deviations, 1e-5)
