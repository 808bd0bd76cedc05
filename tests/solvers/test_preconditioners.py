"""What holds for every solver that takes a preconditioner."""

import jax.numpy as jnp
import numpy as np
import pytest
from solver_cases import SOLVERS
from support import assert_close, by_precision, covering, key, one_by_one

import riemannjax as rj

TAKERS = {name: solver for name, solver in SOLVERS.items() if solver.takes_preconditioner}
ESCAPERS = {name: solver for name, solver in TAKERS.items() if solver.randomized}


def test_the_adaptive_forms_take_one_and_the_printed_ones_do_not():
    assert {"tagd", "ptagd", "arc-lanczos", "arc-cg-second-order"} <= TAKERS.keys()
    constants = {"smoothness": 1.0, "hessian_lipschitz": 1.0}
    printed = [rj.TAGD.from_theory(**constants), rj.PTAGD.from_theory(**constants)]
    assert not any(solver.takes_preconditioner for solver in [*printed, rj.ARC.from_theory()])


@covering("solver", {"tagd": rj.TAGD()} | TAKERS)
def test_one_of_any_scale_saves_work(solver, dtype):
    diagonal = np.logspace(0, 4, 60, dtype=dtype)
    tol = by_precision(dtype, 1e-3, 1e-7)

    def run(power, factor):
        return rj.minimize(
            lambda x: jnp.sum(diagonal * x**2) / 2,
            rj.Euclidean(60),
            jnp.ones(60, dtype),
            solver=solver,
            tol=tol,
            key=key(),
            history=True,
            max_steps=3000,
            preconditioner=lambda x, v: factor * v / diagonal**power,
        )

    runs = one_by_one(run)(np.array([0, 0.9, 0.9], dtype), np.array([1, 1e-9, 1e9], dtype))
    assert runs.converged[1:].all() and np.abs(runs.x[1:]).max() <= tol
    # The last test of curvature has no preconditioner, so count up to the first small gradient.
    history = runs.history
    work = np.where(history.grad_norm > tol, history.grad_evals + history.hvp_evals, 0).max(axis=1)
    assert np.all(by_precision(dtype, 3, 5) * work[1:] < work[0])


@covering("solver", {"arc": rj.ARC(second_order=True)} | ESCAPERS)
def test_one_that_varies_with_x_leads_from_a_saddle_to_the_minimum(solver, dtype):
    eigenvalues = np.geomspace(1, 100, 80, dtype=dtype)
    found = rj.minimize(
        lambda x: jnp.sum(eigenvalues * x**2),
        rj.Sphere(80),
        np.eye(80, dtype=dtype)[40],
        solver=solver,
        key=key(),
        preconditioner=lambda x, v: v / (eigenvalues + x @ (eigenvalues * x)),
    )
    assert found.converged
    assert_close(found.value, 1, 20 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_a_gradient_whose_square_underflows_hides_no_saddle():
    found = rj.minimize(
        lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4,
        rj.Euclidean(2),
        jnp.array([1e-25, 0]),
        solver=rj.ARC(second_order=True),
        tol=1e-5,
        key=key(),
        preconditioner=lambda x, v: v,
    )
    assert found.converged and abs(found.value + 0.25) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tagd", "arc-lanczos", "lbfgs"])
@pytest.mark.parametrize("factor", [pytest.param(np.nan, marks=pytest.mark.exhaustive), -1.0])
def test_a_wrong_one_gives_no_false_verdict(name, factor):
    found = rj.minimize(
        lambda x: jnp.sum((x - jnp.arange(4.0)) ** 2),
        rj.Euclidean(4),
        jnp.ones(4),
        solver=SOLVERS[name],
        tol=1e-4,
        max_steps=300,
        preconditioner=lambda x, v: factor * v,
    )
    assert np.isfinite(found.value) and found.converged == (found.value < 1e-8)
