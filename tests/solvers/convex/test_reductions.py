import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convex_references import Space
from support import assert_close, by_precision, key, names

import riemannjax as rj
from riemannjax.solvers.convex.penalty import penalized

POLE = np.eye(3)[0]
MANIFOLDS = {1: rj.Sphere(3), -1: rj.Hyperbolic(2)}
slow = pytest.mark.slow


def printed_ragd(stage):
    return rj.RAGD.from_theory(smoothness=stage.smoothness, strong_convexity=stage.strong_convexity)


def fixed_steps(stage):
    return rj.GradientDescent.from_theory(smoothness=stage.smoothness)


def power_of_distance(x, manifold, target, power):
    return manifold.squared_dist(x, target) ** (power // 2) / power


def run(solver, sign, distance, power):
    manifold = MANIFOLDS[sign]
    target = jnp.asarray(Space(sign).exp(POLE, distance * np.array([0, 0.6, 0.8])))
    stages = int(solver.guaranteed_steps(manifold))
    found = rj.minimize(
        lambda x: power_of_distance(x, manifold, target, power),
        manifold,
        POLE,
        solver=solver,
        tol=0,
        max_steps=stages,
        history=True,
    )
    return jax.device_get(found), stages


@pytest.mark.parametrize(
    ("sign", "options", "dtype"),
    [
        (1, {}, "float32"),
        pytest.param(-1, {}, "float64", marks=slow),
        pytest.param(1, {"inner": fixed_steps}, "float64", marks=slow),
    ],
    indirect=["dtype"],
)
def test_restarts_halve_the_gap_in_every_stage(sign, options, dtype):
    accuracy = by_precision(dtype, 1e-6, 1e-14)
    solver = rj.Restarted(
        smoothness=3, strong_convexity=0.5, radius=1, accuracy=accuracy, **options
    )
    found, stages = run(solver, sign, 0.9, 2)
    assert stages == np.ceil(np.log2(0.5 / accuracy) - 1) == found.stats.steps
    assert np.all(found.history.value[1:] <= 0.5 / 4 / 2.0 ** np.arange(stages))
    assert found.value <= accuracy and found.stats.inner_limit_hits == 0


@slow
@pytest.mark.parametrize(
    ("sign", "options", "dtype"),
    [
        (1, {"inner": printed_ragd}, "float32"),
        (-1, {}, "float64"),
        (1, {"inner": rj.TrustRegions()}, "float32"),
    ],
    indirect=["dtype"],
)
def test_regularization_on_a_cost_that_is_flat_at_its_minimizer(sign, options, dtype):
    solver = rj.Regularized(smoothness=6, radius=0.7, cost_gap=0.06, accuracy=1e-6, **options)
    found, stages = run(solver, sign, 0.69, 4)
    assert stages == 17 == found.stats.steps
    # The bound that closes the proof of Theorem 3.3, for each number of stages.
    done = np.arange(stages + 1)
    assert np.all(found.history.value <= 0.06 / 4.0**done + 1.5 * 0.06 / 2.0**done)
    assert found.value <= 1e-6 and found.stats.inner_limit_hits == 0


def test_the_printed_number_of_stages_is_too_small_and_counts_are_true(x64):
    calls = []

    def cost(x):
        jax.debug.callback(lambda: calls.append(None))
        return 1e-4 * (x - 1) ** 2 / 2

    solver = rj.Regularized(smoothness=1e-4, radius=1, cost_gap=1, accuracy=1e-8, inner=rj.RAGD())
    stages = int(solver.guaranteed_steps(rj.Euclidean()))
    found = rj.minimize(cost, rj.Euclidean(), 0.0, solver=solver, max_steps=stages, history=True)
    printed = int(np.ceil(np.log2(1e8) / 2)) + 1
    assert found.history.value[printed] > 100 * 1e-8 and found.value < 1e-8
    jax.effects_barrier()
    assert found.stats.cost_evals == len(calls)


@slow
def test_a_batch_with_traced_constants_and_a_randomized_inner_solver():
    def solve(convexity):
        inner = rj.TrustRegions(second_order=True)
        constants = {"smoothness": 2.0, "radius": 2.0, "accuracy": 1e-3}
        solver = rj.Restarted(strong_convexity=convexity, inner=inner, **constants)
        return rj.minimize(lambda x: jnp.cosh(x - 1), rj.Euclidean(), 0.0, solver=solver, key=key())

    found = jax.jit(jax.vmap(solve))(np.array([1.0, 0.1, 3.0, -1.0]))
    assert names(found.status) == ["CONVERGED"] * 2 + ["INVALID_SETTING"] * 2
    assert_close(found.x[:2], [1, 1], 1e-4)


@slow
def test_too_small_a_radius_is_no_convergence():
    solver = rj.Restarted(smoothness=1, strong_convexity=1, radius=1, accuracy=1e-3)
    problem = lambda x: (x - 10) ** 2 / 2, rj.Euclidean(), 0.0
    found = rj.minimize(*problem, solver=solver, tol=1e-3)
    assert names(found.status) == ["STALLED"] and found.grad_norm > 6
    # Without a tol, the default rule takes its Newton step from there.
    assert_close(rj.minimize(*problem, solver=solver).raise_if_failed().x, 10, 1e-6)


@pytest.mark.parametrize("prefix", ["", "euclidean_"])
def test_the_penalty_keeps_handwritten_derivatives(prefix):
    derivatives = {f"{prefix}grad": lambda x: 3 * x, f"{prefix}hvp": lambda x, v: 3 * v}
    opaque = rj.Objective(
        lambda x: jax.lax.stop_gradient(1.5 * x**2), rj.Euclidean(), **derivatives
    )
    objective, x = penalized(opaque, jnp.float32(1), jnp.float32(4)), jnp.float32(2)
    found = objective.evaluate(x)
    assert_close((found.value, found.grad, objective.hessian(x)(x)), (8, 10, 14), 1e-6)


def test_bad_settings():
    constants = {"smoothness": 1, "accuracy": 1e-3}
    with pytest.raises(ValueError, match="at most smoothness, got 2 and 1"):
        rj.Restarted(strong_convexity=2, radius=1, **constants)
    with pytest.raises(TypeError, match="inner must be a solver"):
        rj.Regularized(radius=1, inner=rj.RAGD, **constants)
    with pytest.raises(ValueError, match="cost_gap must be finite and > 0"):
        rj.Regularized(radius=1, cost_gap=-1, **constants)
    refusals = {
        "within a hemisphere": rj.Restarted(strong_convexity=1, radius=2, **constants),
        "penalty that is strongly convex": rj.Regularized(radius=0.8, **constants),
    }
    for message, solver in refusals.items():
        with pytest.raises(ValueError, match=message):
            rj.minimize(jnp.sum, rj.Sphere(3), POLE, solver=solver)
    with pytest.raises(ValueError, match="needs constant curvature"):
        rj.minimize(jnp.sum, rj.SPD(2), np.eye(2), solver=rj.Regularized(radius=1, **constants))
