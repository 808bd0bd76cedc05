import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from support import (
    assert_close,
    by_precision,
    covering,
    key,
    keys,
    names,
    one_by_one,
    rayleigh,
    stack,
    symmetric_with,
)

import riemannjax as rj

A, BASIS = symmetric_with([1, 2, 3, 5, 8])
SPHERE = rj.Sphere(5)
X0 = np.ones(5) / np.sqrt(5)


def solve(**options):
    return rj.minimize(rayleigh, SPHERE, options.pop("x0", X0), args=(A,), **options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"x0": np.ones(4)}, ValueError, r"x0 has shape \(4,\), but Sphere expects \(5,\)"),
        ({"x0": {"a": X0}}, TypeError, "x0 does not fit Sphere"),
        ({"x0": X0 + 0j}, TypeError, "complex64, but Sphere expects real"),
        ({"x0": X0.astype("float16")}, TypeError, "float32 or all float64, got float16"),
        ({"tol": -1}, ValueError, "tol must be finite and >= 0, got -1"),
        ({"tol": np.nan}, ValueError, "tol must be finite"),
        ({"max_steps": -1}, ValueError, "max_steps must be at least 0"),
        ({"max_steps": 2.5}, TypeError, "max_steps must be a concrete integer"),
        ({"x0": np.ones((7, 5))}, ValueError, "stack of starts, use rj.multistart"),
        ({"solver": optax.adam(0.1)}, TypeError, r"got an optax optimizer\..* rj.optim\.$"),
        ({"solver": rj.TrustRegions}, TypeError, "must be an instance"),
        ({"solver": rj.ARC(second_order=True)}, ValueError, "ARC is randomized and needs a key"),
        ({"key": 0}, TypeError, "key must be a single key"),
        ({"solver": rj.RAGD(), "preconditioner": max}, ValueError, "RAGD takes no preconditioner"),
        ({"solver": rj.ARC.from_theory(), "preconditioner": max}, ValueError, "from from_theory"),
        ({"grad": max, "euclidean_grad": max}, ValueError, "not both"),
        ({"grad": lambda x, a: x[:2]}, ValueError, r"grad must return arrays of shape \(5,\)"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        solve(**options)


@pytest.mark.parametrize(
    "cost", [lambda x: x, lambda x: 1j * x[0], lambda x: (x[0], x), lambda x: None]
)
def test_the_cost_must_be_a_real_scalar(cost):
    with pytest.raises(TypeError, match="cost must return a real scalar, got"):
        rj.minimize(cost, SPHERE, X0)


@pytest.mark.parametrize(
    "build",
    [
        lambda: rj.TrustRegions(initial_radius=0),
        lambda: rj.TrustRegions(max_inner_steps=0),
        lambda: rj.TrustRegions(curvature_tol=-1),
        lambda: rj.ARC("newton"),
        lambda: rj.ARC.from_theory(initial_regularization=1e-12),
        lambda: rj.GradientDescent(step_size=-1),
        lambda: rj.LBFGS(memory=0),
    ],
)
def test_bad_settings(build):
    with pytest.raises(ValueError, match=r"must be .*, got"):
        build()


@pytest.mark.slow
def test_settings_are_leaves_and_a_bad_one_ends_its_own_lane():
    sizes = jnp.array([0.1, 0.2, -0.1])
    runs = jax.vmap(lambda size: solve(solver=rj.GradientDescent(step_size=size)))(sizes)
    assert names(runs.status) == ["CONVERGED", "CONVERGED", "INVALID_SETTING"]
    assert runs.stats.steps[0] > 1.5 * runs.stats.steps[1]
    assert "2 CONVERGED + 1 INVALID_SETTING" in repr(runs)
    with pytest.raises(
        rj.ConvergenceError, match=r"1 of 3 solves failed. Solve \[2\] ended INVALID_S"
    ):
        runs.raise_if_failed()


@pytest.mark.parametrize("entry", [rj.minimize, rj.least_squares, rj.multistart])
def test_a_point_in_the_place_of_the_manifold(entry):
    with pytest.raises(
        TypeError, match=r"got an array of shape \(5,\)\. The manifold comes before"
    ):
        entry(rayleigh, X0, SPHERE)


def test_an_index_picks_solves_of_a_batch():
    def run(target):
        options = {"solver": rj.GradientDescent(step_size=0.5), "tol": 1e-3, "history": True}
        return rj.minimize(
            lambda x: jnp.sum((x - target) ** 2), rj.Euclidean(2), [0, 0], max_steps=3, **options
        )

    targets = np.arange(12, dtype="float32").reshape(2, 3, 2)
    runs = jax.tree.map(
        lambda a: a.reshape(2, 3, *a.shape[1:]), one_by_one(run)(targets.reshape(6, 2))
    )
    for index in (1, (1, -1), np.s_[..., 1], runs.value == 0):
        lanes = np.arange(6).reshape(2, 3)[index]
        np.testing.assert_array_equal(runs[index].x, targets.reshape(6, 2)[lanes])
        assert runs[index].history.value.shape == (*lanes.shape, 4)
    assert_close(jax.jit(lambda runs, i: runs[i, 0].x)(runs, 1), targets[1, 0], 0)
    assert [lane.x[0] for lane in runs[0]] == [0, 2, 4]
    with pytest.raises(TypeError, match="holds one solve"):
        runs[0, 0][0]


def test_results_explain_themselves():
    good = solve()
    assert good.raise_if_failed() is good and good.history is None
    assert repr(good).startswith("Solution(status=CONVERGED, value=0.5")
    with pytest.raises(rj.ConvergenceError, match=r"MAX_STEPS after 1 steps.*Raise max_steps"):
        solve(max_steps=1).raise_if_failed()
    with pytest.raises(rj.ConvergenceError, match=r"manifold.nearest\(x0\)"):
        solve(x0=3 * X0).raise_if_failed()
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda: solve().raise_if_failed())


def test_lists_and_integers_are_starts():
    assert_close(solve(x0=[0, 1, 0, 0, 0]).value, 0.5, 1e-6)
    assert_close(solve(x0=np.array([0, 1, 0, 0, 0])).value, 0.5, 1e-6)


def test_float32_stays_float32_beside_float64_data(x64):
    space = rj.Hyperbolic(2, curvature=np.float64(-1))
    target = space.nearest([0, 1, 2])
    solution = rj.minimize(
        lambda x: space.squared_dist(x, target), space, np.float32([1, 0, 0]), tol=np.float64(1e-4)
    )
    assert solution.x.dtype == solution.value.dtype == np.float32
    assert_close(solution.x, target, 1e-4)


def test_costs_and_arguments_that_jit_cannot_trace():
    @dataclasses.dataclass
    class Unhashable:
        a: np.ndarray

        def __call__(self, x, sign, finish):
            return finish({"plus": 1, "minus": -1}[sign] * rayleigh(x, self.a))

    solution = rj.minimize(Unhashable(A), SPHERE, X0, args=("minus", jnp.exp))
    assert_close(solution.value, np.exp(-4), 1e-6)


def test_closures_over_traced_values_inside_scan():
    def solve_shifted(x, shift):
        solution = rj.minimize(lambda x: rayleigh(x, A + shift * jnp.eye(5)), SPHERE, x)
        return solution.x, solution.value

    _, values = jax.lax.scan(solve_shifted, jnp.asarray(X0), jnp.arange(3.0))
    assert_close(values, [0.5, 1, 1.5], 1e-6)


@pytest.mark.slow
def test_stepping_by_hand_is_minimize():
    solver, objective = rj.LBFGS(), rj.Objective(rayleigh, SPHERE, args=(A,))
    solution, state = solve(solver=solver), solver.init(objective, X0)
    for _ in range(int(solution.stats.steps) + 5):
        state = solver.step(objective, state)
    assert state.status == rj.Status.CONVERGED and state.stats == solution.stats
    assert_close(state.x, solution.x, 1e-6)


def test_steps_of_a_fixed_size_have_a_gradient():
    """Two steps of size 1/4 on (x − a)² lead from 0 to 3a/4."""

    def after_two_steps(a):
        objective = rj.Objective(lambda x: jnp.sum((x - a) ** 2), rj.Euclidean(1))
        solver = rj.GradientDescent(step_size=0.25)
        state = solver.init(objective, [0.0], tol=1e-6)
        return solver.step(objective, solver.step(objective, state)).x[0]

    assert_close(jax.jit(jax.grad(after_two_steps))(2.0), 0.75, 1e-6)


def test_hand_written_derivatives_replace_autodiff(x64):
    def opaque(x, a):
        return jax.lax.stop_gradient(rayleigh(x, a))

    def grad(x, a):
        return a @ x - (x @ a @ x) * x

    def hvp(x, v, a):
        return a @ v - (x @ a @ v) * x - (x @ a @ x) * v

    automatic = solve(tol=1e-10)
    for given in (
        {"euclidean_grad": lambda x, a: a @ x},
        {"euclidean_grad": lambda x, a: a @ x, "euclidean_hvp": lambda x, v, a: a @ v},
        {"grad": grad, "hvp": hvp},
    ):
        solution = rj.minimize(opaque, SPHERE, X0, args=(A,), tol=1e-10, **given)
        assert solution.converged and solution.stats.hvp_evals == automatic.stats.hvp_evals
        assert_close(abs(solution.x @ BASIS[:, 0]), 1, 1e-14)


def test_a_wrong_gradient_is_not_called_converged():
    assert names(solve(euclidean_grad=lambda x, a: -a @ x).status) == ["STALLED"]


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@covering(
    "solver",
    {
        "newton": rj.TrustRegions(),
        "lbfgs": rj.LBFGS(),
        "cg": rj.ConjugateGradient(),
        "arc": rj.ARC(),
    },
)
def test_the_default_tolerance_does_not_depend_on_the_start(solver, dtype):
    starts = jnp.array([[-1.2, 1], [0, 0], [300, -300], [1, 1]])
    runs = stack([rj.minimize(rosenbrock, rj.Euclidean(2), x0, solver=solver) for x0 in starts])
    assert scipy.optimize.rosen(np.ones(2)) == 0 and runs.converged.all()
    assert_close(runs.x, np.ones((4, 2)), by_precision(dtype, 2e-2, 1e-6))


def test_the_default_tolerance_follows_the_size_of_x():
    def run(target, x0):
        return rj.minimize(lambda x: jnp.sum((x - target) ** 2), rj.Euclidean(3), x0)

    sizes = np.array([1e-8, 1e6, 0, 0])
    runs = one_by_one(run)(
        sizes[:, None] * np.array([1, 2, 3]), np.outer([0, 0, 1, 0], [3.0, 1, 2])
    )
    assert runs.converged.all()
    np.testing.assert_allclose(runs.x[:2] / sizes[:2, None], [[1, 2, 3]] * 2, 1e-5)
    assert_close(runs.x[2:], np.zeros((2, 3)), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [rj.TrustRegions(), rj.ARC("cg"), rj.LBFGS()])
def test_an_unbounded_cost_never_converges(solver):
    solution = rj.minimize(lambda x: x[0] - x[1] ** 2, rj.Euclidean(2), [0, 1], solver=solver)
    assert solution.status in (rj.Status.NON_FINITE, rj.Status.MAX_STEPS)
    assert np.isfinite(solution.value) and solution.value < -1e6


def test_rows_stay_unit_far_past_convergence(dtype):
    a, _ = symmetric_with(np.arange(20))
    oblique = rj.Oblique(20, 2)
    runs = one_by_one(
        lambda k: rj.minimize(rayleigh, oblique, oblique.random_point(k), args=(a,), tol=0)
    )(keys(8))
    assert names(runs.status) == ["STALLED"] * 8 and runs.stats.steps.max() < 60
    assert_close(np.linalg.norm(runs.x, axis=2), np.ones((8, 20)), 3 * np.finfo(dtype).eps)


def test_importing_changes_no_setting():
    script = (
        "import jax; before = dict(jax.config.values); import riemannjax; "
        "assert all(jax.config.values[name] == value for name, value in before.items()); "
        "from jax._src import xla_bridge; assert not xla_bridge.backends_are_initialized()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_keys_may_be_raw():
    solver = rj.TrustRegions(second_order=True)
    raw = jax.eval_shape(lambda: solve(solver=solver, key=jax.random.PRNGKey(0)))
    assert raw.x.shape == jax.eval_shape(lambda: solve(solver=solver, key=key())).x.shape == (5,)


@pytest.mark.slow
def test_the_default_tolerance_on_tiny_matrices():
    def cost(x):
        return 1e8 * jnp.trace(x) - jnp.linalg.slogdet(x)[1]

    assert_close(1e8 * rj.minimize(cost, rj.SPD(3), np.eye(3)).raise_if_failed().x, np.eye(3), 1e-4)


def test_a_stiff_variable_does_not_hide_the_others():
    features = np.c_[np.random.default_rng(0).standard_normal((50, 2)) * [1e4, 1], np.ones(50)]

    def cost(w):
        return jnp.mean((features @ w - features @ [1, 2, 3]) ** 2)

    assert_close(rj.minimize(cost, rj.Euclidean(3), np.zeros(3)).x, [1, 2, 3], 0.02)


def test_soft_variables_are_found_for_any_data():
    """The condition number, 1e8, is beyond float32. Ignoring them would leave errors of 2 or 3."""
    features = np.random.default_rng(0).standard_normal((20, 50, 3)) * [1e4, 1, 0] + [0, 0, 1]

    def cost(w, features):
        return jnp.mean((features @ w - features @ jnp.array([1.0, 2, 3])) ** 2)

    runs = stack([rj.minimize(cost, rj.Euclidean(3), np.zeros(3), args=(f,)) for f in features])
    assert np.abs(runs.x - np.array([1, 2, 3])).max() < 0.3


@pytest.mark.parametrize(
    "build",
    [
        lambda: rj.Hyperbolic(2, curvature=None),
        lambda: rj.PoincareBall(2, curvature=None),
        lambda: rj.GradientDescent.from_theory(smoothness=None),
        lambda: rj.RAGD.from_theory(smoothness=1, strong_convexity=None),
        lambda: rj.TAGD.from_theory(smoothness=None, hessian_lipschitz=1),
        lambda: rj.GeodesicMapAGD.from_theory(smoothness=1, radius=None, accuracy=1),
        lambda: rj.Restarted(smoothness=1, strong_convexity=1, radius=1, accuracy=None),
        lambda: rj.theory.tagd_parameters(smoothness=1, hessian_lipschitz=1, tol=None),
        lambda: rj.problems.completion(np.eye(2), 1, regularization=None),
    ],
)
def test_none_for_a_needed_number_is_named(build):
    with pytest.raises(TypeError, match="must be a real scalar, got None"):
        build()


def test_a_start_is_repaired_by_a_subclass_that_has_its_own_nearest():
    class Hemisphere(rj.Sphere):
        def nearest(self, y):
            return super().nearest(y) * jnp.sign(y[0])

    manifold = rj.Product([Hemisphere(2), rj.Stiefel(2, 1)])
    start = [jnp.array([-0.603, 0.804]), jnp.array([[-0.603], [0.804]])]
    state = rj.GradientDescent().init(rj.Objective(lambda x: x[0][0], manifold), start, tol=1e-3)
    np.testing.assert_allclose(state.x[0], [0.6, -0.8], atol=1e-6)
    np.testing.assert_allclose(state.x[1], [[-0.6], [0.8]], atol=1e-6)


@pytest.mark.slow
def test_stepping_by_hand_leaves_a_saddle_as_minimize_does():
    solver, axis, a = rj.TrustRegions(), np.eye(5)[2], np.diag([1.0, 2, 3, 5, 8])
    objective = rj.Objective(rayleigh, SPHERE, args=(a,))
    state, kinds = solver.init(objective, axis), []
    while state.running:
        state = solver.step(objective, state)
        kinds.append(state.kind)
    assert kinds[0] == rj.StepKind.NEGATIVE_CURVATURE and state.stats.steps == len(kinds)
    assert state.status == rj.Status.CONVERGED and state.value == pytest.approx(0.5)
