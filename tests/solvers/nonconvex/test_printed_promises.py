"""The printed forms keep their papers' promises where round-off could break them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, by_precision, keys, names, rayleigh, symmetric_with

import riemannjax as rj

#: The papers allow a failure in 2δ of the runs: 0.2 of 1000.
SURE = {"failure_probability": 1e-4}


def valley(z, curvature):
    """ℓ = ρ = 1. There is a saddle at 0, and there are minima at z₁ = ±2·curvature."""
    return z[0] ** 2 / 2 - curvature * z[1] ** 2 / 2 + jnp.abs(z[1]) ** 3 / 6


def from_a_saddle(cost, manifold, saddle, solver, count, tol=1e-3):
    def solve(key):
        return rj.minimize(cost, manifold, saddle, solver=solver, key=key, tol=tol)

    found = jax.vmap(solve)(keys(count))
    assert names(found.status) == ["CONVERGED"] * count
    return found


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_ptagd_at_a_saddle_where_the_cost_cancels_to_zero(dtype):
    a, basis = (m.astype(dtype) for m in symmetric_with([-1, 0, 2]))
    solver = rj.PTAGD.from_theory(smoothness=10, hessian_lipschitz=36, radius=0.3, **SURE)
    found = from_a_saddle(lambda x: x @ a @ x, rj.Sphere(3), basis[:, 1], solver, 200)
    assert_close(found.value, np.full(200, -1), 1e-4)


@pytest.mark.slow
def test_ptagd_where_the_whole_decrease_drowns(dtype):
    offset = by_precision(dtype, 1e3, 5e11)
    solver = rj.PTAGD.from_theory(smoothness=1, hessian_lipschitz=1, radius=10, **SURE)
    found = from_a_saddle(
        lambda z: offset + valley(z, 0.0633), rj.Euclidean(2), np.zeros(2, dtype), solver, 200
    )
    # The least eigenvalue is |z₁| − 0.0633, and the promise is −√(ρε).
    assert np.abs(found.x[:, 1]).min() - 0.0633 >= -(1e-3**0.5)


def test_prgd_where_rounding_could_erase_the_perturbation():
    solver = rj.PRGD.from_theory(smoothness=1, hessian_lipschitz=1, radius=10, **SURE)
    found = from_a_saddle(lambda z: valley(z - 1, 0.25), rj.Euclidean(2), np.ones(2), solver, 1000)
    assert_close(np.abs(found.x[:, 1] - 1), np.full(1000, 0.5), 1e-2)


@pytest.mark.slow
def test_arc_finds_curvature_below_the_root_of_the_tolerance(x64):
    a, solver = np.diag([0, -5e-3, 1, 1e4]), rj.ARC.from_theory(second_order=True)
    found = from_a_saddle(lambda x: rayleigh(x, a), rj.Sphere(4), np.eye(4)[0], solver, 20, 1e-9)
    assert_close(found.value, np.full(20, -2.5e-3), 1e-12)


@pytest.mark.slow
def test_no_stall_ends_a_method_before_its_promised_steps():
    manifold = rj.Hyperbolic(2)
    x0, target = np.array([1.0, 0, 0]), np.array([np.cosh(0.5), np.sinh(0.5), 0])
    solver = rj.GeodesicMapAGD.from_theory(smoothness=6, radius=2.9, accuracy=0.1)
    found = rj.minimize(
        lambda x: 100 + manifold.squared_dist(x, target) / 2,
        manifold,
        x0,
        solver=solver,
        max_steps=solver.guaranteed_steps(manifold),
    )
    assert found.value - 100 <= 0.1


def test_the_budgets_of_theorems_5_1_and_6_1(x64):
    p = rj.theory.tagd_parameters(smoothness=2, hessian_lipschitz=3, tol=1e-3)
    runs = 5 / p.decrease
    assert_close(rj.theory.tagd_total_steps(p, cost_gap=5), runs * p.inner_steps, 1e-14)
    assert_close(rj.theory.ptagd_total_steps(p, cost_gap=5), (2 + 4 * runs) * p.inner_steps, 1e-14)


def test_the_radius_of_theorem_11():
    constants = {"smoothness": 81, "strong_convexity": 1}
    assert_close(rj.theory.ragd_radius(rj.Hyperbolic(2), **constants), 1 / 540, 1e-8)
    assert rj.theory.ragd_radius(rj.Euclidean(2), **constants) == np.inf


def test_arcs_thresholds_and_factors(x64):
    """On √(1 + x²) from 1, the cubic model's minimizer and ρ have closed forms."""
    objective = rj.Objective(lambda x: jnp.sum(jnp.sqrt(1 + x**2)), rj.Euclidean(1))
    slope, curvature = 2**-0.5, 2**-1.5
    step = (curvature - np.sqrt(curvature**2 + 4 * 0.1 * slope)) / 0.2
    ratio = (np.hypot(1, 1 + step) - 2**0.5) / (slope * step + curvature * step**2 / 2)
    for low, high, x, factor in (-2, -1, 1 + step, 0.3), (-1, 1, 1 + step, 1), (1, 2, 1, 7):
        thresholds = {"acceptance": ratio + low / 100, "great_success": ratio + high / 100}
        solver = rj.ARC.from_theory(
            initial_regularization=0.1, shrinkage=0.3, growth=7, **thresholds
        )
        state = solver.step(objective, solver.init(objective, np.ones(1), tol=1e-9))
        assert_close((state.x, state.memory.regularization), (x, 0.1 * factor), 1e-9)
    with pytest.raises(ValueError, match="great_success"):
        rj.ARC.from_theory(acceptance=0.5, great_success=0.4)
