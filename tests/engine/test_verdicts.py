"""Small problems on which a rule that mixes units goes wrong, in one direction or the other."""

import jax
import jax.numpy as jnp
import nist
import numpy as np
import pytest
import scipy.optimize
from scipy.spatial.transform import Rotation
from support import (
    assert_close,
    by_precision,
    covering,
    key,
    keys,
    names,
    one_by_one,
    shared_data,
)
from verdict_trials import ESCAPING

import riemannjax as rj
from riemannjax.engine.stopping.frame import Frame

slow = pytest.mark.slow
E = rj.Euclidean
DRAWS = 256


def all_converged(found):
    return set(names(found.status)) == {"CONVERGED"}


# Right answers


def test_the_mean_of_centred_data(dtype):
    points = np.random.default_rng(0).standard_normal((DRAWS, 100, 3))
    points = (points - points.mean(1, keepdims=True)).astype(dtype)
    solve = one_by_one(lambda m, y: rj.minimize(lambda m: jnp.sum((y - m) ** 2), E(3), m))
    found = solve(np.zeros((DRAWS, 3), dtype), points)
    assert all_converged(found) and all_converged(solve(found.x, points))
    assert_close(found.x, np.zeros((DRAWS, 3)), 10 * np.finfo(dtype).eps)


@slow
def test_a_regression_on_residuals(dtype):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((DRAWS, 100, 3)), rng.standard_normal((DRAWS, 100, 1))
    b = (b - a @ np.linalg.pinv(a) @ b)[..., 0]
    solve = one_by_one(lambda a, b: rj.least_squares(lambda w: a @ w - b, E(3), jnp.zeros(3)))
    found = solve(a.astype(dtype), b.astype(dtype))
    assert all_converged(found)
    assert_close(found.x, np.zeros((DRAWS, 3)), 100 * np.finfo(dtype).eps)


@slow
def test_procrustes_far_from_the_origin():
    rng = np.random.default_rng(0)
    points = (rng.standard_normal((DRAWS, 20, 3)) + 1e3).astype("float32")
    images = points @ Rotation.random(DRAWS, rng).as_matrix() + rng.normal(0, 0.01, points.shape)
    images = images.astype("float32")

    def solve(p, q):
        return rj.minimize(
            lambda x: jnp.sum((p @ x.T - q) ** 2), rj.SpecialOrthogonal(3), np.eye(3)
        )

    found = one_by_one(solve)(points, images)
    assert all_converged(found)
    for x, p, q in zip(found.x, points.astype(float), images.astype(float), strict=True):
        # An ulp of the data is a hundredth of the noise, and an ulp of x moves them as far.
        assert np.sum((p @ x.T - q) ** 2) < 1.1 * np.sum(
            (Rotation.align_vectors(q, p)[0].apply(p) - q) ** 2
        )


@slow
def test_logistic_regression_on_raw_features():
    rng = np.random.default_rng(0)
    features = rng.normal([1, 40, 5e4, 2010], [0, 10, 2e4, 5], (DRAWS, 200, 4)).astype("float32")
    signs = np.sign(rng.standard_normal((DRAWS, 200)) + (features[..., 1] - 40) / 10)
    signed = (signs[..., None] * features).astype("float32")

    def solve(a):
        return rj.minimize(lambda w: jnp.sum(jax.nn.softplus(-a @ w)), E(4), jnp.zeros(4))

    found = one_by_one(solve)(signed)
    assert all_converged(found)
    for w, a in zip(found.x[:32], signed.astype(float), strict=False):
        basis = np.linalg.qr(a)[0]
        least = scipy.optimize.minimize(
            lambda z, q=basis: np.logaddexp(0, -q @ z).sum(), np.zeros(4)
        )
        assert np.logaddexp(0, -a @ w).sum() < least.fun * (1 + 1e-4)


@slow
def test_a_polynomial_of_degree_seven():
    t = np.linspace(0, 1, 40)
    powers = np.vander(t, 8).astype("float32")
    targets = np.random.default_rng(0).normal(np.sin(3 * t), 0.01, (DRAWS, 40)).astype("float32")

    def solve(y):
        return rj.minimize(lambda c: jnp.sum((powers @ c - y) ** 2), E(8), jnp.zeros(8))

    found = one_by_one(solve)(targets)
    assert all_converged(found)
    a, y = powers.astype(float), targets.astype(float).T
    best, least = np.linalg.lstsq(a, y)[:2]
    errors = 4 * np.finfo("float32").eps * (a @ abs(best))
    explained = np.sum(2 * abs(a @ best - y) * errors, axis=0)
    assert np.all(np.sum((a @ found.x.T - y) ** 2, axis=0) - least < 10 * explained)


@slow
@pytest.mark.parametrize(
    "manifold", [rj.Tucker((6, 6, 6), (3, 3, 3)), rj.TensorTrain((6, 6, 6), (3, 3))], ids=repr
)
def test_an_exact_fit_of_lower_rank(manifold):
    v = np.arange(1.0, 7)
    target = np.einsum("i,j,k", v, v, v)

    def solve(key):
        x0 = manifold.random_point(key)
        found = rj.minimize(lambda x: jnp.sum((manifold.to_dense(x) - target) ** 2), manifold, x0)
        return found.status, manifold.contains(found.x), manifold.to_dense(found.x)

    status, inside, dense = one_by_one(lambda k: solve(jax.random.key(k)))(np.arange(32))
    assert names(status) == ["CONVERGED"] * 32 and inside.all()
    # Reaching the manifold's rank may take 200 ulps of the norm.
    errors = np.linalg.norm((dense - target).reshape(32, -1), axis=1)
    assert errors.max() < 200 * np.finfo("float32").eps * np.linalg.norm(target)


# Points with a decrease left


def test_a_large_variable_hides_no_soft_one():
    found = rj.minimize(lambda x: (x[0] - 1e6) ** 2 + (x[1] - 1) ** 2 / 100, E(2), [1e6, 0])
    assert found.converged
    np.testing.assert_allclose(found.x, [1e6, 1], 1e-6)


@slow
@pytest.mark.parametrize("solver", [rj.TrustRegions(), rj.LevenbergMarquardt()], ids=repr)
def test_rosenbrock_beside_a_large_variable(solver, dtype):
    c = by_precision(dtype, 1e7, 1.7e15)
    cost = rj.sum_of_squares(lambda x: jnp.array([x[0] - c, 10 * (x[2] - x[1] ** 2), 1 - x[1]]))
    starts = np.random.default_rng(0).normal([c, 0, 0], 1, (128, 3)).astype(dtype)
    found = one_by_one(lambda x0: rj.minimize(cost, E(3), x0, solver=solver))(starts)
    assert all_converged(found)
    np.testing.assert_allclose(found.x, np.tile([c, 1, 1], (128, 1)), 1e-4)


@slow
@pytest.mark.parametrize("solver", [rj.TrustRegions(), rj.LBFGS()], ids=repr)
def test_a_line_whose_columns_have_unlike_units(solver):
    t = np.arange(1.0, 7)
    y = 2 + 3 * t + np.array([0.1, -0.1, 0, 0.1, -0.1, 0])
    least = np.linalg.lstsq(np.c_[t**0, t], y)[1][0] / 2

    def cost(w, a):
        return jnp.sum((a @ w - y) ** 2) / 2

    for power in 0, 5, 10:
        a = np.c_[t**0 * 10.0**-power, t * 10.0**power]
        found = rj.minimize(cost, E(2), np.zeros(2), args=(a,), solver=solver)
        assert found.converged and found.value == pytest.approx(least, rel=1e-3)
    if isinstance(solver, rj.TrustRegions):
        through_zero = [0, t @ y / (t @ t) * 1e-10]
        verdicts = [
            rj.certify(cost, E(2), x, args=(a,), key=key()).verdict for x in (through_zero, found.x)
        ]
        assert verdicts == [rj.Verdict.NOT_CRITICAL, rj.Verdict.MINIMUM]


@slow
def test_the_plateau_of_eckerle4_passes_only_if_no_gain_is_within_reach(x64):
    """The manual names this plateau: the model is 0 at all data but one."""
    fit = nist.read("Eckerle4", shared_data("nist"))
    found = fit.solve(fit.starts[0], "float64")
    assert not found.converged or nist.excess(fit, found.x, "float64") <= 1


@slow
@pytest.mark.parametrize("name", ["BoxBOD", "Lanczos3"], ids=["a wall", "a soft valley"])
def test_differences_in_float32_pass_no_poor_fit(name, x64):
    fit = nist.read(name, shared_data("nist"))
    found = fit.solve(fit.starts[1], "float32", solver=rj.LBFGS())
    assert not found.converged or nist.excess(fit, found.x, "float32") <= 1


@slow
@pytest.mark.parametrize("solver", [rj.TrustRegions(), rj.LBFGS()], ids=repr)
def test_a_kink_along_a_valley(solver, dtype):
    def cost(x):
        return jnp.abs(x[0] - x[1]) + (x[0] + x[1] - 6) ** 2 / 100 + 1

    starts = np.random.default_rng(0).standard_normal((32, 2)).astype(dtype)
    found = one_by_one(lambda x0: rj.minimize(cost, E(2), x0, solver=solver))(starts)
    assert np.all(found.value[found.converged] < 1 + 1000 * np.finfo(dtype).eps)


@slow
def test_a_hessian_that_is_not_finite_hides_no_slope():
    def cost(x):
        return jnp.abs(x[0]) ** 1.5 + (x[1] - 1e6) ** 2 + (x[2] - 1) ** 2 / 100

    found = rj.minimize(cost, E(3), [0, 1e6, 0])
    assert not found.converged or found.value < 1e-8


@pytest.mark.parametrize("beyond", [np.nan, np.inf])
def test_no_difference_of_gradients_is_taken_across_the_edge_of_the_domain(beyond):
    """Such a difference once let one solve in thousands pass at the edge, by chance of rounding."""
    objective = rj.Objective(lambda x: jnp.where(x[0] >= 0, (x[0] + 1) ** 2, beyond), E(1))
    frame = Frame(objective, objective.evaluate(jnp.zeros(1)), 1.0)
    assert_close(frame.grad_change_over(jnp.array([0.25])), [0.5], 1e-6)
    assert np.isnan(frame.grad_change_over(jnp.array([-0.25]))).all()


# Saddles and maxima


@slow
def test_half_turns_are_left(dtype):
    rng = np.random.default_rng(0)
    axes = rng.standard_normal((128, 3))
    in_space = Rotation.from_rotvec(np.pi * axes / np.linalg.norm(axes, axis=1)[:, None])
    for turns in np.tile(-np.eye(2), (8, 1, 1)), in_space.as_matrix():
        count, n, _ = turns.shape
        # Whitened points make the identity critical.
        points = np.linalg.qr(rng.standard_normal((count, 20, n)))[0]

        def solve(p, q, n=n):
            return rj.least_squares(lambda x: p @ x.T - q, rj.SpecialOrthogonal(n), jnp.eye(n))

        found = one_by_one(solve)(points.astype(dtype), (points @ turns).astype(dtype))
        assert all_converged(found)
        assert_close(found.x, turns, 1e-5)


@covering("solver", {"trust-regions": rj.TrustRegions(), "arc": rj.ARC()})
def test_a_factorization_leaves_zero_without_a_key(solver, dtype):
    a = np.random.default_rng(0).standard_normal((5, 4)).astype(dtype)

    def cost(x):
        return jnp.sum((x[:5] @ x[5:].T - a) ** 2)

    found = rj.minimize(cost, E(9, 2), np.zeros((9, 2), dtype), solver=solver, history=True)
    assert found.converged and found.history.kind[1] == rj.StepKind.NEGATIVE_CURVATURE
    assert_close(found.value, np.sum(np.linalg.svd(a)[1][2:] ** 2), 100 * np.finfo(dtype).eps)


@slow
def test_a_rayleigh_quotient_leaves_each_axis_unless_steps_run_out():
    def solve(x0, max_steps):
        return rj.minimize(
            lambda x: jnp.arange(1.0, 9) @ x**2, rj.Sphere(8), x0, max_steps=max_steps
        )

    for x0 in np.eye(8)[1:]:
        whole, held = solve(x0, 100), solve(x0, 0)
        assert whole.converged and whole.value == pytest.approx(1)
        assert held.status == rj.Status.MAX_STEPS and np.array_equal(held.x, x0)
    resumed = solve(held.state, 100)
    assert np.array_equal(resumed.x, whole.x) and resumed.stats.steps == whole.stats.steps


@pytest.mark.parametrize("tol", [None, pytest.param(1e-3, marks=slow)])
def test_certify_sees_a_saddle_beside_a_stiff_variable(tol):
    found = rj.certify(lambda x: 1e6 * x[0] ** 2 - x[1] ** 2, E(2), [0, 0], key=key(), tol=tol)
    assert found.verdict == rj.Verdict.SADDLE and found.min_eigenvalue < -found.curvature_tol
    assert_close(abs(found.eigenvector[1]), 1, 1e-3)


@slow
@pytest.mark.parametrize("label", ESCAPING)
@pytest.mark.parametrize(
    ("dtype", "stiff", "tol"),
    [
        ("float32", 1e4, None),
        pytest.param("float64", 1e6, None, marks=pytest.mark.exhaustive),
        ("float64", 1e4, 1e-3),
    ],
)
def test_a_double_well_beside_a_stiff_variable_or_far_away(label, dtype, stiff, tol):
    cases = np.repeat([(stiff, 0), (0.5, 100), (0.5, 300), (0.5, 1e4)], 32, axis=0).astype(dtype)

    def solve(k, c, seed):
        def cost(x):
            return k * (x[0] - c) ** 2 + ((x[1] - c) ** 2 - 1) ** 2 / 4

        options = {"solver": ESCAPING[label], "tol": tol, "key": jax.random.key(seed)}
        return rj.minimize(cost, E(2), jnp.array([c, c]), **options)

    found = one_by_one(solve)(*cases.T, np.arange(len(cases)))
    assert all_converged(found) and found.value.max() < 1e-4


@slow
def test_principal_components_of_unscaled_data():
    from sklearn.datasets import load_wine

    covariance = np.cov(load_wine().data.T)
    leading, manifold = np.linalg.eigh(covariance)[1][:, -5:], rj.Grassmann(13, 5)

    def solve(key):
        solver, x0 = rj.TrustRegions(second_order=True), manifold.random_point(key)
        return rj.minimize(
            lambda x: -jnp.vdot(x, covariance @ x), manifold, x0, solver=solver, key=key
        )

    found = one_by_one(lambda k: solve(jax.random.wrap_key_data(k)))(jax.random.key_data(keys(64)))
    cosines = np.linalg.svd(leading.T @ found.x)[1].min(1)
    assert found.converged.sum() > 48 and cosines[found.converged].min() > 0.9


@slow
def test_a_cost_that_depends_on_the_basis_fails_its_check():
    manifold = rj.Grassmann(50, 3)
    x, a = manifold.random_point(key(0)), manifold.random_point(key(1))
    check = rj.check_gradient(lambda x: jnp.sum((x - a) ** 2), manifold, x, key=key(2))
    assert not check and "must not depend on the basis" in repr(check)
    assert rj.check_gradient(lambda x: jnp.sum((x.T @ a) ** 2), manifold, x, key=key(2))
