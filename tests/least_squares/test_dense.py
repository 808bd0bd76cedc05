"""Plain residuals, against closed forms and SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import assert_close, by_precision, covering, equations, key, message, names

import riemannjax as rj

RNG = np.random.default_rng(0)
TIMES = np.linspace(0, 4, 25)
SAMPLES = 2.5 * np.exp(-0.8 * TIMES) + 0.5 + RNG.normal(0, 0.05, 25)
START = np.array([1.0, 0.3, 0.1])
SOLVERS = {name: rj.LevenbergMarquardt(name) for name in ("qr", "cg")}
each_linear_solver = covering("solver", SOLVERS)


def decay(b, samples, units=1.0, size=1.0):
    b = b * units
    return size * (b[0] * jnp.exp(-b[1] * TIMES.astype(b.dtype)) + b[2] - samples)


def by_scipy(samples=SAMPLES, start=START, **options):
    def residual(b):
        return b[0] * np.exp(-b[1] * TIMES) + b[2] - samples

    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    return scipy.optimize.least_squares(residual, start, "3-point", **tight, **options)


BEST = by_scipy()


@each_linear_solver
def test_units_do_not_matter(solver, dtype):
    exponents = st.integers(*by_precision(dtype, (-6, 6), (-30, 30)))
    steps = []

    @given(st.lists(exponents, min_size=4, max_size=4))
    def check(powers):
        *units, size = (10.0 ** np.array(powers)).astype(dtype)
        args = SAMPLES.astype(dtype), np.array(units), size
        start = (START / units).astype(dtype)
        found = rj.least_squares(decay, rj.Euclidean(3), start, args=args, solver=solver)
        assert found.converged and found.x.dtype == dtype
        assert_close(found.x * np.array(units), BEST.x, by_precision(dtype, 1e-3, 1e-7))
        assert found.value == pytest.approx(BEST.cost * float(size) ** 2, rel=1e-4)
        steps.append(int(found.stats.steps))

    check()
    assert max(steps) <= 25


@pytest.mark.slow
def test_a_growth_curve_from_a_rate_that_is_far_too_high(dtype):
    """The amplitude first shrinks by up to 80 digits, and the rate's column along with it."""
    times = np.linspace(0, 100, 30, dtype=dtype)

    def growth(b):
        return b[0] * jnp.exp(b[1] * times) - 2 * np.exp(0.03 * times)

    for rate in by_precision(dtype, (0.2, 0.35, 0.4), (0.3, 1, 2)):
        found = rj.least_squares(growth, rj.Euclidean(2), np.array([1, rate], dtype))
        assert_close(found.raise_if_failed().x, [2, 0.03], by_precision(dtype, 1e-4, 1e-10))


@pytest.mark.slow
@pytest.mark.parametrize("linear_solver", ["qr", "cholesky"])
def test_a_chain_of_poses_moves_to_position_fixes_that_are_far_away(linear_solver, x64):
    def link(poses):
        (first, second), (origin, end) = poses
        return 141 * (second - first), 50 * (end - origin - first[:, 0])

    @jax.jit
    def solve(origin, angle):
        fixes = jnp.stack([origin, origin + 10 * jnp.stack([jnp.cos(angle), jnp.sin(angle)])])
        residual = [
            rj.Indexed(link, np.c_[0:10, 1:11]),
            rj.Indexed(lambda pose, fix: pose[1] - fix, [0, 10], (fixes,)),
        ]
        start = np.tile(np.eye(2), (11, 1, 1)), np.c_[0:11, np.zeros(11)]
        solver = rj.LevenbergMarquardt(linear_solver)
        return rj.least_squares(
            residual, rj.Power(rj.SpecialEuclidean(2), 11), start, solver=solver
        )

    # MINPACK takes 22 evaluations on the first.
    for origin, angle, most in (
        ([5e5, 5e6], 1.0, 22),
        ([-3e6, 2e4], -2.0, 50),
        ([4e3, 0.0], 0.5, 22),
    ):
        found = solve(np.array(origin), angle)
        assert found.converged and found.value < 1e-12 and found.stats.steps <= most


def registration(pose, points, targets):
    return points @ pose[0].T + pose[1][None] - targets


@covering("solver", {"qr": None})
def test_registrations_agree_with_kabsch_in_every_sound_lane(solver, dtype):
    points, turns = RNG.normal(size=(16, 10, 3)), Rotation.random(16, 1)
    targets = points @ turns.as_matrix().mT + RNG.normal(5, 0.3, (16, 10, 3))
    targets[3, 7, 1] = np.nan

    def solve(*args):
        start = jnp.eye(3, dtype=dtype), jnp.zeros(3, dtype)
        return rj.least_squares(registration, rj.SpecialEuclidean(3), start, args=args)

    found = jax.device_get(jax.jit(jax.vmap(solve))(points.astype(dtype), targets.astype(dtype)))
    assert names(found.status) == ["CONVERGED"] * 3 + ["NON_FINITE"] + ["CONVERGED"] * 12
    assert "residual[7] is NaN or infinite at the start" in message(found)
    for lane in set(range(16)) - {3}:
        a, b = points[lane], targets[lane]
        turn = Rotation.align_vectors(b - b.mean(0), a - a.mean(0))[0]
        expected = turn.as_matrix(), b.mean(0) - turn.apply(a.mean(0))
        pose = found.x[0][lane], found.x[1][lane]
        assert_close(pose, expected, by_precision(dtype, 1e-4, 1e-8))


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
def test_a_rank_deficient_jacobian_is_ordinary(solver, dtype):
    """A gauge freedom, too few residuals and an idle variable, each in a lane."""
    matrices = np.zeros((3, 6, 4))
    matrices[0] = RNG.normal(size=(6, 2)) @ RNG.normal(size=(2, 4))
    matrices[1, :2], matrices[2, :, 1:] = RNG.normal(size=(2, 4)), RNG.normal(size=(6, 3))
    right = RNG.normal(size=6)

    def linear(x, a):
        return a @ x - right.astype(dtype)

    for a in matrices:
        start, args = np.ones(4, dtype), (a.astype(dtype),)
        found = rj.least_squares(linear, rj.Euclidean(4), start, args=args, solver=solver)
        # No drift along the null space: the step is the shortest one, by the columns' norms.
        units = 1 / np.where(a.any(axis=0), np.linalg.norm(a, axis=0), 1)
        shortest = np.linalg.lstsq(a * units, right - a @ start)[0]
        assert found.converged
        assert np.linalg.norm((found.x - start) / units) < 2 * np.linalg.norm(shortest)
        expected = a @ np.linalg.lstsq(a, right)[0]
        assert_close(a @ found.x, expected, by_precision(dtype, 1e-4, 1e-8))


@pytest.mark.slow
def test_large_residuals_do_not_slow_the_end(x64):
    """Brown and Dennis's function, from Moré, Garbow and Hillstrom."""
    t = np.arange(1, 21) / 5

    def residual(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    found = rj.least_squares(residual, rj.Euclidean(4), [25.0, 5, -5, -1]).raise_if_failed()
    assert 2 * found.value == pytest.approx(85_822.2, abs=0.05) and found.stats.steps <= 50


@pytest.mark.slow
def test_a_kink_does_not_converge(dtype):
    def residual(x):
        return jnp.stack([jnp.abs(x[0] - 1) + 1, (x[1] - 3) / 10])

    found = rj.least_squares(residual, rj.Euclidean(2), np.zeros(2, dtype))
    assert not found.converged or np.allclose(found.x, [1, 3], atol=1e-3)


@pytest.mark.slow
def test_a_large_problem_is_matrix_free(dtype):
    """The nearest orthonormal frame is the polar factor."""
    target = RNG.normal(size=(300, 4))
    manifold = rj.Stiefel(300, 4)

    def solve(x0):
        return rj.least_squares(lambda x: x - target.astype(dtype), manifold, x0)

    x0 = manifold.random_point(key()).astype(dtype)
    left, _, right = np.linalg.svd(target, full_matrices=False)
    assert_close(solve(x0).raise_if_failed().x, left @ right, by_precision(dtype, 1e-4, 1e-8))
    assert max(v.aval.size for e in equations(jax.make_jaxpr(solve)(x0)) for v in e.outvars) <= 4800


@pytest.mark.slow
def test_a_preconditioner_takes_the_place_of_the_diagonal(x64):
    a = np.linalg.qr(RNG.normal(size=(40, 40)))[0] * np.logspace(0, 3, 40)
    a, right = a.T, RNG.normal(size=40)
    inverse = np.linalg.inv(a.T @ a)
    solver = rj.LevenbergMarquardt(initial_damping=1e-14)
    found = rj.least_squares(
        lambda x: a @ x - right,
        rj.Euclidean(40),
        np.zeros(40),
        solver=solver,
        preconditioner=lambda x, v: inverse @ v,
        tol=1e-9,
    )
    assert_close(found.raise_if_failed().x, np.linalg.solve(a, right), 1e-9)
    assert found.stats.hvp_evals <= 4


@pytest.mark.slow
def test_a_tree_of_complex_and_real_residuals_with_aux(dtype):
    def residual(z):
        return {"near": z - (3 + 4j), "real": [z.imag[0], 2.0]}, z.conj()

    start = np.zeros(1, np.result_type(dtype, np.complex64))
    found = rj.least_squares(residual, rj.Euclidean(1, field=complex), start, has_aux=True)
    assert_close((found.raise_if_failed().x, found.aux, found.value), (3 + 2j, 3 - 2j, 6), 1e-5)


@jax.custom_vjp
def reverse_only(b):
    return b


reverse_only.defvjp(lambda b: (b, None), lambda _, cotangent: (cotangent,))


def forward_only(b):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1] * 1), (0, b))[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("through", "solver"), [(reverse_only, "qr"), (reverse_only, "cg"), (forward_only, "qr")]
)
def test_one_mode_of_differentiation_is_enough(through, solver, x64):
    def residual(b):
        return decay(through(b), SAMPLES)

    found = rj.least_squares(residual, rj.Euclidean(3), START, solver=SOLVERS[solver])
    assert_close(found.raise_if_failed().x, BEST.x, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, rj.LBFGS(), rj.PRGD()], ids=["default", "lbfgs", "prgd"])
def test_a_fixed_parameter_stays_under_any_solver(solver, x64):
    start = np.array([1.0, 0.8, 0.1])
    options = {"args": (SAMPLES,), "fixed": [1], "solver": solver, "key": key(), "tol": 1e-8}
    found = rj.least_squares(decay, rj.Euclidean(3), start, **options).raise_if_failed()
    design = np.stack([np.exp(-0.8 * TIMES), np.ones(25)], axis=1)
    assert found.x[1] == 0.8
    assert_close(found.x[::2], np.linalg.lstsq(design, SAMPLES)[0], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
def test_derivatives_are_exact_where_gauss_newton_is_not(solver, dtype):
    """The point of the sphere nearest to y is y/‖y‖. Gauss–Newton would miss the 1/‖y‖ = 1/3."""
    y = np.array([1.0, 2, 2], dtype)

    def nearest(y):
        x0 = jnp.array([1, 0, 0], dtype)
        return rj.least_squares(jnp.subtract, rj.Sphere(3), x0, args=(y,), solver=solver).x

    mode = jax.jacrev if solver.linear_solver == "qr" else jax.jacfwd
    expected = (np.eye(3) - np.outer(y, y) / 9) / 3
    assert_close(jax.jit(mode(nearest))(y), expected, by_precision(dtype, 1e-4, 1e-9))


@pytest.mark.slow
def test_derivatives_of_ill_conditioned_regressions(dtype):
    def first(y, a):
        return rj.least_squares(lambda x: a @ x - y, rj.Euclidean(6), jnp.zeros(6, dtype)).x[0]

    slope, rng = jax.jit(jax.grad(first)), np.random.default_rng(1)
    for digits in np.linspace(0, by_precision(dtype, 3, 6), 30):
        left, right = (np.linalg.qr(rng.normal(size=(rows, 6)))[0] for rows in (40, 6))
        a = (left * np.logspace(0, -digits, 6) @ right).astype(dtype)
        y = rng.normal(a @ rng.normal(size=6), 0.01).astype(dtype)
        expected = np.linalg.pinv(a.astype(float))[0]
        error = np.linalg.norm(slope(y, a) - expected) / np.linalg.norm(expected)
        assert error < by_precision(dtype, 1e-3, 1e-7)


@pytest.mark.slow
def test_derivatives_with_respect_to_a_fixed_variable(x64):
    """The free direction lies halfway between the fixed one and e₀, so it turns half as fast."""

    def angles(angle):
        x0 = jnp.array([[jnp.cos(angle), jnp.sin(angle)], [0.0, 1.0]])
        found = rj.least_squares(
            lambda x: (x[1] - x[0], x[1] - np.eye(2)[0]), rj.Power(rj.Sphere(2), 2), x0, fixed=[0]
        )
        return jnp.arctan2(found.x[:, 1], found.x[:, 0]), found.value

    turns, slope = jax.jit(jax.jacrev(angles))(1.0)
    # The least cost is 2 − 2·cos(angle/2).
    assert_close((turns, slope), ([1, 0.5], np.sin(0.5)), 1e-9)


@pytest.mark.slow
def test_derivatives_in_unlike_units(x64):
    units, direction = np.array([1e-9, 1e7, 1.0]), RNG.normal(size=25)

    def fitted(t):
        args = SAMPLES + t * direction, units
        return units * rj.least_squares(decay, rj.Euclidean(3), START / units, args=args).x

    ends = [by_scipy(SAMPLES + t * direction).x for t in (-1e-3, 1e-3)]
    assert_close(jax.jacfwd(fitted)(0.0), (ends[1] - ends[0]) / 2e-3, 1e-4)


@pytest.mark.slow
def test_a_stored_state_and_single_steps_go_on_as_one_run(x64):
    cost, solver, space = rj.sum_of_squares(decay), rj.LevenbergMarquardt(), rj.Euclidean(3)

    def solve(start, steps):
        return rj.least_squares(decay, space, start, args=(SAMPLES,), max_steps=steps, tol=1e-12)

    whole, half = solve(START, 6), pickle.loads(pickle.dumps(solve(START, 1)))
    assert_close(solve(half.state, 5).x, whole.x, 1e-12)
    objective = rj.Objective(cost, space, args=(SAMPLES,))
    state = solver.init(objective, START, tol=1e-12)
    assert jax.tree.structure(state) == jax.tree.structure(half.state)
    for _ in range(6):
        state = solver.step(objective, state)
    assert_close(state.x, whole.x, 1e-12)
    assert np.abs(whole.x - half.x).max() > 1e-3


LOSSES = {"huber": rj.losses.Huber, "cauchy": rj.losses.Cauchy}


@covering("name", {name: name for name in LOSSES})
def test_losses_agree_with_scipy(name, dtype):
    samples = SAMPLES + 3 * (np.arange(25) % 6 == 2)
    best = by_scipy(samples, BEST.x, loss=name, f_scale=0.1)
    start, args = BEST.x.astype(dtype), (samples.astype(dtype),)
    found = rj.least_squares(decay, rj.Euclidean(3), start, args=args, loss=LOSSES[name](0.1))
    assert_close(found.raise_if_failed().x, best.x, by_precision(dtype, 1e-3, 1e-6))
    assert found.value == pytest.approx(best.cost, rel=1e-5)


def test_a_loss_acts_along_the_last_axis_or_on_each_entry():
    cost = rj.sum_of_squares(lambda x: x, loss=rj.losses.GemanMcClure(5.0))
    assert cost(jnp.array([[3.0, 4.0]])) == pytest.approx(25 / 2 / 2)
    assert cost(jnp.array([3.0, 4.0])) == pytest.approx((9 / (1 + 9 / 25) + 16 / (1 + 16 / 25)) / 2)


@pytest.mark.parametrize("kind", [rj.losses.Huber, rj.losses.Cauchy, rj.losses.GemanMcClure])
def test_a_loss_is_the_square_near_zero(kind):
    assert jax.value_and_grad(kind(2.0))(0.0) == (0, 1)
    with pytest.raises(ValueError, match="scale must be finite and > 0, got 0"):
        kind(0)


@pytest.mark.slow
def test_stages_lead_past_a_local_minimum(dtype):
    samples = np.r_[np.linspace(9.9, 10.1, 20), 0.1, -0.1, 0].astype(dtype)

    def solve(**options):
        loss, start = rj.losses.GemanMcClure(0.5), np.zeros((), dtype)
        found = rj.least_squares(
            jnp.subtract, rj.Euclidean(), start, args=(samples,), loss=loss, **options
        )
        return found.raise_if_failed()

    plain, staged = solve(), solve(stages=(32, 8, 2))
    assert abs(plain.x) < 0.01 and abs(staged.x - 10) < 0.01
    assert staged.value < plain.value and staged.stats.steps > 3


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"residual": 3}, TypeError, "residual must be a function, an Indexed"),
        ({"residual": lambda b, y: None}, TypeError, "at least one array"),
        ({"residual": lambda b, y: np.exp(b)}, TypeError, "hands a traced array to NumPy"),
        ({"loss": "huber"}, TypeError, r"such as rj.losses.Huber\(1.0\)"),
        ({"stages": (4,)}, ValueError, "there is no loss"),
        ({"stages": (0,), "loss": rj.losses.Huber()}, ValueError, "stages must be finite and > 0"),
        ({"fixed": [3]}, ValueError, r"fixed\[0\] is 3, which is out of range"),
        ({"fixed": [0.5]}, TypeError, "fixed must hold integers"),
        ({"has_aux": True}, TypeError, r"pair \(residual, aux\)"),
        ({"min_decrease": -1}, ValueError, "min_decrease must be finite and >= 0"),
        ({"solver": rj.LevenbergMarquardt("cholesky")}, ValueError, "see rj.Indexed"),
        ({"solver": SOLVERS["qr"], "preconditioner": lambda x, v, y: v}, ValueError, '"cg"'),
    ],
)
def test_bad_arguments(options, error, words):
    arguments = {"residual": decay, "manifold": rj.Euclidean(3), "x0": START, "args": (SAMPLES,)}
    with pytest.raises(error, match=words):
        rj.least_squares(**arguments | options)


def test_a_numpy_residual_is_named():
    with pytest.raises(TypeError, match=r"cannot trace the residual.*jax\.pure_callback"):
        rj.least_squares(np.exp, rj.Euclidean(3), START)


def test_a_plain_cost_is_refused():
    with pytest.raises(TypeError, match=r"Call rj\.least_squares"):
        rj.minimize(jnp.sum, rj.Euclidean(3), START, solver=rj.LevenbergMarquardt())
