"""The printed forms keep their papers' promises where round-off could break them."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, by_precision, keys, names, one_by_one, symmetric_with

import riemannjax as rj

#: The papers allow a failure in 2δ of the runs: 0.2 of 1000.
SURE = {"failure_probability": 1e-4}


def valley(z, curvature):
    """ℓ = ρ = 1. There is a saddle at 0, and there are minima at z₁ = ±2·curvature."""
    return z[0] ** 2 / 2 - curvature * z[1] ** 2 / 2 + jnp.abs(z[1]) ** 3 / 6


def from_a_saddle(cost, manifold, saddle, solver, count):
    def solve(key):
        return rj.minimize(cost, manifold, saddle, solver=solver, key=key, tol=1e-3)

    found = one_by_one(solve)(keys(count))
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


@pytest.mark.slow
def test_prgd_where_rounding_could_erase_the_perturbation():
    solver = rj.PRGD.from_theory(smoothness=1, hessian_lipschitz=1, radius=10, **SURE)
    found = from_a_saddle(lambda z: valley(z - 1, 0.25), rj.Euclidean(2), np.ones(2), solver, 1000)
    assert_close(np.abs(found.x[:, 1] - 1), np.full(1000, 0.5), 1e-2)


def test_the_budgets_of_theorems_5_1_and_6_1(x64):
    p = rj.theory.tagd_parameters(smoothness=2, hessian_lipschitz=3, tol=1e-3)
    runs = 5 / p.decrease
    assert_close(rj.theory.tagd_total_steps(p, cost_gap=5), runs * p.inner_steps, 1e-14)
    assert_close(rj.theory.ptagd_total_steps(p, cost_gap=5), (2 + 4 * runs) * p.inner_steps, 1e-14)
