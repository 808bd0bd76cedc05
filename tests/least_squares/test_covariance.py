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


def chain(count):
    """Each height is measured from the one before, so the variance of the k-th is k."""
    return rj.Indexed(lambda pair: pair[1] - pair[0] - 1, np.c_[: count - 1, 1:count])


def test_marginals_of_a_random_walk(dtype):
    x, picked = np.arange(300, dtype=dtype), np.array([7, 0, 299, 7])
    found = rj.covariance(chain(300), rj.Euclidean(300), x, fixed=[0], variance=4, of=picked)
    close = {"rtol": by_precision(dtype, 1e-3, 1e-7)}
    np.testing.assert_allclose(found.matrix, 4 * np.minimum.outer(picked, picked), **close)
    np.testing.assert_allclose(found.standard_deviations, 2 * picked**0.5, **close)
    assert found.rank == 2


@pytest.mark.slow
def test_marginals_are_infinite_without_a_frame_and_nan_for_bad_input(dtype):
    @jax.jit
    @jax.vmap
    def marginals(x, of):
        return rj.covariance(chain(50), rj.Euclidean(50), x, variance=1, of=of)

    x = np.arange(50, dtype=dtype) + np.array([[0], [np.nan], [0]], dtype)
    found = marginals(x, np.array([[3, 49], [3, 49], [3, 50]]))
    assert np.isposinf(found.matrix[0]).all() and np.isposinf(found.standard_deviations[0]).all()
    assert np.isnan(found.matrix[1:]).all() and not found.rank.any()


@pytest.mark.slow
def test_marginals_on_a_product_agree_with_the_dense_matrix(x64):
    def misfit(picked, seen):
        return picked["turn"] @ picked["points"] - seen, picked["points"] - seen[::-1]

    indices = {"points": np.arange(12) % 4, "turn": ...}
    residual = rj.Indexed(misfit, indices, (RNG.normal(size=(12, 3)),))
    manifold = rj.Product({"points": rj.Euclidean(4, 3), "turn": rj.SpecialOrthogonal(3)})
    x = manifold.random_point(jax.random.key(0))
    dense = rj.covariance(residual, manifold, x)
    found = rj.covariance(residual, manifold, x, of={"points": [2], "turn": ...})
    assert_close(found.matrix, dense.matrix[np.ix_(*[np.r_[6:9, 12:15]] * 2)], 1e-9)
    expected = dense.standard_deviations
    assert_close(found.standard_deviations, (expected["points"][2], expected["turn"]), 1e-9)


@pytest.mark.parametrize(
    ("residual", "of", "words"),
    [
        (lambda x: x, [0], "of needs a sparse residual"),
        (chain(3), [3], r"of\[0\] is 3, which is out of range"),
        (chain(3), [], "at least one variable"),
    ],
)
def test_bad_marginals_are_named(residual, of, words):
    with pytest.raises(ValueError, match=words):
        rj.covariance(residual, rj.Euclidean(3), np.zeros(3), of=of)
