"""Points with a small or a jumping gradient that are no minimizers, and what a solve says there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.transform import Rotation
from support import assert_close, batched_if, by_precision, key, message, names, one_by_one

import riemannjax as rj

slow = pytest.mark.slow
with_and_without_the_hessian = pytest.mark.parametrize(
    "solver", [rj.TrustRegions(), pytest.param(rj.LBFGS(), marks=slow)], ids=["newton", "lbfgs"]
)
A, B = np.array([[2, 1], [1, 2.0]]), np.array([[1, -0.5], [-0.5, 3]])


def geometric_mean(a, b):
    return a @ scipy.linalg.sqrtm(np.linalg.solve(a, b))


def log_mean(a, b):
    """In closed form, since an eigensolver would lose the small channel."""

    def apply(function, m):
        trace = np.trace(m)
        large = (trace + np.sign(trace) * np.hypot(m[0, 0] - m[1, 1], 2 * m[0, 1])) / 2
        low, high = sorted([large, np.linalg.det(m) / large])
        slope = (function(high) - function(low)) / (high - low)
        return function(low) * np.eye(2) + slope * (m - low * np.eye(2))

    return apply(np.exp, (apply(np.log, a) + apply(np.log, b)) / 2)


def transport_mean(a, b):
    # √M = (M + √det·I)/√(tr M + 2√det) for a 2×2 matrix.
    root = np.sqrt(np.linalg.det(a) * np.linalg.det(b))
    cross = (a @ b + root * np.eye(2)) / np.sqrt(np.trace(a @ b) + 2 * root)
    return (a + b + cross + cross.T) / 4


@slow
@pytest.mark.parametrize(
    ("metric", "midpoint"),
    [
        ("affine-invariant", geometric_mean),
        ("log-euclidean", log_mean),
        ("bures-wasserstein", transport_mean),
    ],
)
def test_a_mean_of_covariances_whose_channels_have_different_units(metric, midpoint, dtype):
    units = np.outer(*[[1, by_precision(dtype, 1e-4, 1e-6)]] * 2)
    spd = rj.SPD(2, metric=metric)
    problem = rj.problems.frechet_mean(spd, np.array([A * units, B * units], dtype))
    found = problem.solve(problem.start)
    assert found.converged
    assert_close(found.x / units, midpoint(A * units, B * units) / units, 1e-3)
    if metric == "affine-invariant":
        verdicts = [
            rj.certify(problem.cost, spd, x, args=problem.args, key=key()).verdict
            for x in (problem.args[1][0], found.x)
        ]
        assert verdicts == [rj.Verdict.NOT_CRITICAL, rj.Verdict.MINIMUM]


@slow
@pytest.mark.parametrize("solver", [rj.TrustRegions(), rj.LBFGS()], ids=["newton", "lbfgs"])
def test_a_registration_far_from_the_origin(solver):
    """The Hessian's condition number is 1e12, so float32 need not reach Kabsch's answer."""
    rng, centre = np.random.default_rng(0), np.array([1000, 700, 0])

    def cost(x, points, images):
        return jnp.sum((points @ x[0].T + x[1] - images) ** 2)

    for pivot in [0 * centre, centre] * 5:
        points, turn = rng.normal(centre, 1, (50, 3)), Rotation.from_rotvec(rng.normal(0, 0.5, 3))
        args, x0 = (points, turn.apply(points - pivot) + pivot + 1), (np.eye(3), np.zeros(3))
        found = rj.minimize(cost, rj.SpecialEuclidean(3), x0, args=args, solver=solver)
        error = Rotation.from_matrix(np.array(found.x[0])) * turn.inv()
        # Turning the cloud by 0.1° about its centre moves its points by about 20 ulps.
        assert (
            np.degrees(error.magnitude()) < 0.1 if found.converged else "scaling" in message(found)
        )


@slow
@with_and_without_the_hessian
def test_a_steep_wall(solver):
    def cost(x):
        return jnp.array([3, 1, 2]) @ x**2 + jax.nn.softplus(1e8 * (0.6 - x[0]))

    found = rj.minimize(cost, rj.Sphere(3), np.ones(3) / np.sqrt(3), solver=solver)
    assert abs(found.value - 1.72) < 1e-4 if found.converged else "kink" in message(found)


@with_and_without_the_hessian
def test_a_kink(solver, dtype):
    def cost(x):
        return jnp.abs(x[0] - 1) + (x[1] - 3) ** 2 / 20

    plane = rj.Euclidean(2)
    found = rj.minimize(cost, plane, np.zeros(2, dtype), solver=solver)
    assert not found.converged and "The gradient jumps" in message(found)
    certificate = rj.certify(cost, plane, np.array([1, 0.715], dtype), key=key())
    assert certificate.verdict == rj.Verdict.NOT_CRITICAL


@slow
@with_and_without_the_hessian
def test_a_likelihood_without_a_maximum(solver, dtype):
    def cost(x):
        return jnp.linalg.slogdet(x)[1] + jnp.trace(
            jnp.linalg.solve(x, jnp.array([[1, 2], [2, 4]]))
        )

    found = rj.minimize(cost, rj.SPD(2), np.eye(2, dtype=dtype), solver=solver)
    assert not found.converged and "unbounded" in message(found)
    assert found.value <= 5


@with_and_without_the_hessian
def test_a_face_of_the_simplex_is_left_unless_it_is_optimal(solver, dtype):
    def solve(target):
        x0, args = np.array([0.6, 0.4, 1e-30], dtype), (np.array(target, dtype),)
        return rj.minimize(distance_squared, rj.Simplex(3), x0, args=args, solver=solver)

    for target, nearest in ([0.5, 0.3, 0.2], [0.5, 0.3, 0.2]), ([0.7, 0.5, -0.2], [0.6, 0.4, 0]):
        found = solve(target)
        assert found.converged
        assert_close(found.x, nearest, 1e-3)


@slow
def test_a_slope_that_underflows_next_to_a_face_is_still_seen():
    manifold = rj.Product([rj.Positive(2), rj.Simplex(3), rj.DoublyStochastic(2)])
    targets = [np.array([1.0, 2]), np.array([0.5, 0.3, 0.2]), np.array([[0.7, 0.3], [0.3, 0.7]])]
    faces = [np.array([1, 1e-30]), np.array([0.6, 0.4, 1e-30]), np.eye(2) + 1e-30]

    def cost(x):
        return 1e-10 * sum(map(distance_squared, x, targets))

    for k in range(3):
        start = [*targets[:k], faces[k], *targets[k + 1 :]]
        assert_close(rj.minimize(cost, manifold, start).raise_if_failed().x, targets, 1e-3)


@slow
def test_a_cost_that_is_constant_on_correlation_matrices_ends_at_once():
    found = rj.minimize(lambda x: jnp.trace(x) - 2, rj.Correlation(2), [[1, 0.5], [0.5, 1]])
    assert found.converged and found.stats.steps == 0


def distance_squared(x, target):
    return jnp.sum((x - target) ** 2)


@slow
def test_mixture_weights_meet_their_conditions_of_optimality(dtype):
    rng = np.random.default_rng(0)
    samples = rng.choice([-3, 0, 4], 300, p=[0.5, 0.3, 0.2]) + rng.standard_normal(300)
    densities = np.exp(-((samples[:, None] - np.array([-3, 0, 4, 9])) ** 2) / 2).astype(dtype)
    starts = rng.dirichlet(np.full(4, 0.05), 16) + 1e-25

    def solve(x0):
        return rj.minimize(lambda w: -jnp.mean(jnp.log(densities @ w)), rj.Simplex(4), x0)

    found = batched_if(dtype == "float32", solve)(starts.astype(dtype))
    assert names(found.status) == ["CONVERGED"] * 16
    # The cost is convex, and is within max(slopes) − 1 of its least value.
    slopes = (1 / (found.x @ densities.T)) @ densities / 300
    assert slopes.max() < 1 + 1e-3


@slow
def test_the_plateau_of_a_logistic_curve_is_no_fit(dtype):
    """There the model is a constant, and the slopes in two variables are about exp(−depth).

    At the greatest depth they are below the third one's round-off. Much deeper, a plateau can pass.
    """
    times = np.arange(1, 16, dtype=dtype)
    sizes = 700 / (1 + 2 ** (6 - times))

    def cost(b):
        return jnp.sum((b[0] / (1 + jnp.exp(b[1] - b[2] * times)) - sizes) ** 2)

    rng, depths = np.random.default_rng(0), np.linspace(10, by_precision(dtype, 23, 40), 100)
    starts = np.c_[rng.uniform(300, 600, 100), -depths, rng.uniform(0.1, 0.4, 100)].astype(dtype)
    found = one_by_one(lambda b: rj.minimize(cost, rj.Euclidean(3), b))(starts)
    misfit_of_a_constant = len(sizes) * np.var(sizes)
    assert found.converged.any() and found.value[found.converged].max() < misfit_of_a_constant / 2


@with_and_without_the_hessian
def test_a_variable_that_shrinks_a_long_way_has_not_vanished(solver, dtype):
    """The cost is least at x = 1/steepness, which is far below where a square would count as 0."""
    steepness = np.array(by_precision(dtype, 1e17, 1e40), dtype)

    def cost(x):
        return jnp.sum((steepness * x - 1) ** 2)

    starts = np.linspace(0.5, 1, 20, dtype=dtype)[:, None]
    found = one_by_one(lambda x: rj.minimize(cost, rj.Euclidean(1), x, solver=solver))(starts)
    assert found.converged.any() and found.value[found.converged].max() < 1e-10


@slow
def test_certify_takes_hand_written_derivatives():
    a = np.diag([1.0, 2.0, 4.0])

    def cost(x):
        return jax.lax.stop_gradient(x @ a @ x / 2)

    derivatives = {"euclidean_grad": lambda x: a @ x, "euclidean_hvp": lambda x, v: a @ v}
    points = np.array([[1, 0, 0], [0, 1, 0], [0.6, 0.8, 0]])
    found = jax.vmap(lambda x: rj.certify(cost, rj.Sphere(3), x, key=key(), **derivatives))(points)
    assert [rj.Verdict(v).name for v in found.verdict] == ["MINIMUM", "SADDLE", "NOT_CRITICAL"]
    assert_close(found.min_eigenvalue[:2], [1, -1], 1e-5)
