import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from convex_references import Space
from support import assert_close, batched_if, by_precision, names

import riemannjax as rj

frechet_mean = rj.problems.frechet_mean


@pytest.mark.parametrize("solver", [rj.RAGD(), rj.GeodesicMapAGD()], ids=["ragd", "geodesic-map"])
@pytest.mark.slow
def test_hyperbolic_mean_at_distance_five(solver, dtype):
    """The points lie in opposite pairs about the mean. Each lane has its own curvature."""
    space, pole = Space(-1), np.eye(4)[0]
    centre = space.exp(pole, 5 * np.array([0, 0.6, 0.8, 0]))
    aims = np.array([[0, 0, 0, 1], [0, 1.6, -1.2, 0], space.log(centre, pole) / 4])
    points = np.array([space.exp(centre, sign * v) for v in aims for sign in (1, -1)])

    def solve(unit):
        manifold = rj.Hyperbolic(3, curvature=-1 / unit**2)
        problem = frechet_mean(manifold, unit * points.astype(dtype), [1, 1, 2, 2, 3, 3])
        return problem.solve(unit * pole.astype(dtype), solver=solver)

    units = np.array([1, 0.1, 30], dtype)
    batched = isinstance(solver, rj.RAGD) == (dtype == "float32")
    found = jax.device_get(batched_if(batched, solve)(units))
    assert names(found.status) == ["CONVERGED"] * 3 and found.x.dtype == dtype
    for x, unit in zip(found.x.astype(float), units.astype(float), strict=True):
        x = np.r_[np.hypot(1, np.linalg.norm(x[1:] / unit)), x[1:] / unit]
        assert space.dist(centre, x) < by_precision(dtype, 1e-3, 1e-7)


@pytest.mark.slow
def test_two_matrices_in_a_product():
    a, b = np.array([[2.0, 1], [1, 3]]), np.array([[50.0, -4], [-4, 0.5]])
    manifold = rj.Product({"shape": rj.SPD(2), "place": rj.Euclidean(2)})
    problem = frechet_mean(manifold, {"shape": [a, b], "place": [[0, 4], [8, 0]]}, [3, 1])
    found = problem.solve(problem.start, solver=rj.RAGD())
    between = a @ scipy.linalg.fractional_matrix_power(np.linalg.solve(a, b), 0.25)
    assert found.converged
    assert_close(found.x, {"shape": between, "place": [2, 3]}, 1e-4)


def test_the_cost_is_differentiable_in_all_its_data(x64):
    """On the hyperbola the distance from the pole is arcsinh(s·√−K)/√−K."""

    def cost(spaces, weights, curvature):
        manifold = rj.Hyperbolic(1, curvature=curvature)
        points = jax.vmap(manifold.nearest)(jnp.stack([spaces, spaces], axis=1))
        problem = frechet_mean(manifold, points, weights)
        return problem.cost(manifold.nearest(jnp.zeros(2)), *problem.args)

    def closed_form(spaces, weights, curvature):
        squares = jnp.arcsinh(spaces * jnp.sqrt(-curvature)) ** 2 / -curvature
        return weights @ squares / (2 * weights.sum())

    data = np.array([0.0, 1.0, -3.0]), np.array([1.0, 0.0, 2.0]), -0.7
    found, expected = (
        jax.jit(jax.value_and_grad(f, (0, 1, 2)))(*data) for f in (cost, closed_form)
    )
    assert_close(found, expected, 1e-12)


@pytest.mark.parametrize(
    ("points", "weights", "message"),
    [
        ([1.0, 0], None, r"shape \(count, \*\(2,\)\).*got \(2,\)"),
        (np.zeros((0, 2)), None, "count >= 1"),
        ([[1.0, 0], [0, 2]], None, "Point 1 is not on the Sphere"),
        ([[np.nan, 0], [0, 1]], None, "Point 0"),
        (np.eye(2), [1, 2, 3], r"weights must have shape \(2\)"),
        (np.eye(2), [2, -1], "the least is -1"),
        (np.eye(2), [0, 0], "not all 0"),
    ],
)
def test_bad_data(points, weights, message):
    with pytest.raises(ValueError, match=message):
        frechet_mean(rj.Sphere(2), points, weights)


def test_a_manifold_without_a_distance():
    with pytest.raises(TypeError, match="Elliptope has no dist"):
        frechet_mean(rj.Elliptope(2, 2), [np.eye(2)])


def test_traced_bad_weights_make_the_cost_nan():
    def cost(weights):
        problem = frechet_mean(rj.Euclidean(), [0.0, 2.0], weights)
        return problem.cost(0.0, *problem.args)

    found = jax.jit(jax.vmap(cost))(np.array([[1.0, 1], [2, -1], [0, 0]]))
    np.testing.assert_array_equal(found, [1, np.nan, np.nan])


def covariances(seed, count, n, spread):
    """About the identity, in opposite pairs, so that it is their mean."""
    logs = np.random.default_rng(seed).standard_normal((count // 2, n, n)) * spread
    return np.array([scipy.linalg.expm(sign * (a + a.T) / 2) for a in logs for sign in (1, -1)])


def test_the_start_among_covariances():
    """Opposite pairs cancel in it, whatever their sizes and the channels' units."""
    units = np.outer(*[[1e-8, 1, 1e4]] * 2)
    sizes = np.array([8, 1, 1 / 2, 1 / 4, 1e3, 1])[:, None, None]
    points = (sizes * covariances(0, 6, 3, 0.5) * units).astype("float32")

    def start(weights):
        return frechet_mean(rj.SPD(3), points, weights).start

    paired, single = jax.jit(jax.vmap(start))(np.array([[1.0, 1, 1, 1, 0, 0], [0, 0, 0, 1, 0, 0]]))
    assert_close(paired / units, np.eye(3), 1e-5)
    assert_close(single / units, points[3] / units, 1e-5)


@pytest.mark.slow
def test_the_start_between_two_hermitian_matrices(dtype):
    a, b = np.array([[2, 1j], [-1j, 1]]), np.array([[1, 1 + 1j], [1 - 1j, 3]])
    points = np.array([a, b], np.result_type(dtype, np.complex64))
    start = frechet_mean(rj.UnitDeterminantSPD(2, field=complex), points).start
    assert start.dtype == points.dtype
    assert_close(start, a @ scipy.linalg.sqrtm(np.linalg.solve(a, b)), 1e-5)


@pytest.mark.slow
def test_an_outlier_does_not_drag_the_start(x64):
    points = covariances(1, 200, 3, 0.3)
    points[7] = np.diag([1, 1, 1e-10])
    start = frechet_mean(rj.SPD(3), points).start
    # The mean itself moves by about log(1e10)/200 = 0.12.
    assert np.linalg.norm(np.log(np.linalg.eigvalsh(start))) < 0.2


@pytest.mark.slow
def test_a_start_that_overflows_gives_way_to_the_heaviest_point():
    points = np.array([np.diag([1e30, 1e-30]), np.diag([1e-30, 1e30])], "float32")
    np.testing.assert_array_equal(frechet_mean(rj.SPD(2), points, [1, 2]).start, points[1])


@pytest.mark.slow
def test_a_mean_with_a_nearly_dead_channel_converges(dtype):
    """Round-off in the small eigenvalues must not hide the cost's decrease."""
    for seed in range(10):
        points = covariances(seed, 8, 5, 0.4)
        points[seed % 8] *= np.outer(*[[1e-2, 1, 1, 1, 1]] * 2)
        mixing = np.linalg.qr(np.random.default_rng(seed).standard_normal((5, 5)))[0]
        problem = frechet_mean(rj.SPD(5), (mixing @ points @ mixing.T).astype(dtype))
        found = problem.solve(problem.start, solver=rj.LBFGS())
        assert found.converged
        assert_close(np.linalg.slogdet(found.x)[1], np.log(1e-4) / 8, 1e-3)
