"""What every solver must do, in both precisions, plainly and under jit and vmap.

One cost covers all the situations through its arguments, so that each solver compiles little.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import solver_cases
from support import (
    alternating_precision,
    assert_close,
    batched_if,
    both_precisions,
    by_precision,
    equations,
    key,
    names,
    rayleigh,
    symmetric_with,
)

import riemannjax as rj

SOLVERS = solver_cases.SOLVERS | solver_cases.LEAST_SQUARES_SOLVERS
N = 12
A, BASIS = symmetric_with(np.linspace(1, 4, N))
MINIMIZER, MINIMUM = BASIS[:, 0], 0.5
START = BASIS @ np.r_[0.6, 0.8 * np.ones(N - 1) / np.sqrt(N - 1)]
SPHERE = rj.Sphere(N)

every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


def cost(x, a, factor, offset, wall, beyond):
    """A Rayleigh quotient, or `beyond` where the second eigenvector's part is below `wall`."""
    value = factor * (rayleigh(x, a) - offset)
    return jnp.where(x @ BASIS[:, 1].astype(x.dtype) < wall, beyond, value)


def residual(x, a, factor, offset, wall, beyond):
    """Half its squared norm is `cost`, on the sphere and inside the wall."""
    basis = BASIS.astype(x.dtype)
    # Rounding must not leave the least eigenvalue below the offset.
    weights = jnp.round(11 * jnp.diag(basis.T @ a @ basis)) / 11 - 2 * offset
    inside = jnp.sqrt(factor * weights) * (x @ basis)
    return jnp.where(x @ basis[:, 1] < wall, beyond, inside)


def cost_for(solver, wrap=lambda function: function):
    if isinstance(solver, rj.LevenbergMarquardt):
        return rj.sum_of_squares(wrap(residual))
    return wrap(cost)


def lane(x0=START, a=A, factor=1.0, offset=0.0, wall=-2.0, beyond=np.nan, max_steps=2000):
    return x0, (a, factor, offset, wall, beyond), max_steps


LANES = {
    "plain": lane(),
    "tiny": lane(factor=1e-8),
    "huge": lane(factor=1e8),
    "zero at the minimum": lane(offset=MINIMUM),
    "rounded start": lane(x0=np.round(START, 3)),
    "NaN nearby": lane(wall=-0.02),
    "infinite nearby": lane(wall=-0.02, beyond=np.inf),
    "minus infinite nearby": lane(wall=-0.02, beyond=-np.inf),
    "at the minimizer": lane(x0=MINIMIZER),
    "constant": lane(factor=0.0),
    "constant on the manifold": lane(a=np.eye(N)),
    "NaN at the minimizer": lane(wall=0.1),
    "NaN at the start": lane(wall=2.0),
    "far off": lane(x0=2 * START),
    "NaN start": lane(x0=np.nan * START),
    "two steps": lane(max_steps=2),
    "no steps": lane(max_steps=0),
    "negative limit": lane(max_steps=-1),
}
SOLVABLE = list(LANES)[:8]


def solve(solver, x0, args, max_steps, **options):
    return rj.minimize(
        cost_for(solver),
        SPHERE,
        x0,
        args=args,
        solver=solver,
        max_steps=max_steps,
        key=key(),
        **options,
    )


def as_arrays(*lanes):
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *lanes)


def error_of(x):
    return np.linalg.norm(x - MINIMIZER * np.sign(x @ MINIMIZER))


@pytest.mark.parametrize("label", SOLVERS)
@both_precisions
def test_default_settings_in_every_lane(label, dtype):
    """Bad lanes end with their own status, and harm no other.

    The lanes run under vmap in one precision, and one by one in the other.
    """
    solver, batched = SOLVERS[label], dtype == alternating_precision(label, SOLVERS)
    batch = batched_if(batched, functools.partial(solve, solver))(*as_arrays(*LANES.values()))
    batch = jax.device_get(batch)
    assert batch.x.dtype == batch.value.dtype == batch.grad_norm.dtype == dtype
    found = {name: jax.tree.map(lambda a, i=i: a[i], batch) for i, name in enumerate(LANES)}
    status = dict(zip(LANES, names(batch.status), strict=True))
    rounding = 20 * np.finfo(dtype).eps

    for name in SOLVABLE:
        solution, (_, (_, factor, offset, *_), _) = found[name], LANES[name]
        x = solution.x.astype(float)
        assert status[name] == "CONVERGED", name
        assert solution.grad_norm <= solution.tol, name
        assert error_of(x) < by_precision(dtype, 2e-4, 1e-8), name
        assert_close(np.linalg.norm(x), 1, rounding, name)
        assert_close(solution.value / factor, MINIMUM - offset, rounding, name)

    for name in ("at the minimizer", "constant", "constant on the manifold"):
        assert status[name] == "CONVERGED", name
        assert found[name].stats.steps <= int(solver.tests_curvature), name
        assert_close(found[name].x, LANES[name][0], rounding, name)

    walled = found["NaN at the minimizer"]
    assert status["NaN at the minimizer"] == "NON_FINITE"
    assert walled.value < rayleigh(START, A) and np.isfinite(walled.grad_norm)
    assert status["NaN at the start"] == "NON_FINITE"
    assert status["far off"] == status["NaN start"] == "INVALID_START"
    assert status["two steps"] == status["no steps"] == "MAX_STEPS"
    assert status["negative limit"] == "INVALID_SETTING"
    assert [found[name].stats.steps for name in ("two steps", "no steps", "far off")] == [2, 0, 0]

    # The value and the gradient norm belong to the point that is returned.
    x = found["two steps"].x.astype(float)
    assert_close(found["two steps"].value, x @ A @ x / 2, rounding)
    assert_close(found["two steps"].grad_norm, np.linalg.norm(A @ x - (x @ A @ x) * x), rounding)


@every_solver
def test_plain_calls(solver, dtype):
    """One compilation serves every start, key, tolerance and argument. Counts are true."""
    traces, calls = [], []

    def counting(function):
        def counted(x, *args):
            traces.append(None)
            jax.debug.callback(lambda: calls.append(None))
            return function(x, *args)

        return counted

    counted = cost_for(solver, counting)

    def run(tol, seed=0, **changes):
        x0, args, _ = lane(**changes)
        calls.clear()
        with jax.numpy_dtype_promotion("strict"):
            solution = rj.minimize(
                counted,
                SPHERE,
                x0.astype(dtype),
                args=tuple(np.asarray(a, dtype) for a in args),
                solver=solver,
                tol=tol,
                max_steps=3000,
                key=key(seed),
                history=True,
            )
        solution = jax.device_get(solution)
        jax.effects_barrier()
        assert solution.stats.cost_evals == len(calls)
        return solution

    tol = by_precision(dtype, 1e-5, 1e-11)
    solution = run(tol)
    call_sites = len(traces)
    assert call_sites <= 4
    assert solution.converged and solution.grad_norm <= tol == pytest.approx(solution.tol)
    assert error_of(solution.x) < 10 * tol

    steps, history = solution.stats.steps, solution.history
    assert history.value[steps] == solution.value and np.isnan(history.value[steps + 1 :]).all()
    assert_close(history.value[0], START @ A @ START / 2, 1e-6)
    assert np.all(np.diff(history.value[: steps + 1]) <= 300 * np.finfo(dtype).eps)
    assert history.grad_evals[steps] == solution.stats.grad_evals
    assert np.sum(history.kind == rj.StepKind.REJECTED) == solution.stats.rejected_steps

    out_of_reach = run(0.0, seed=1, x0=-START, factor=3.0)
    assert names(out_of_reach.status) == ["STALLED"]
    assert out_of_reach.stats.steps <= 2 * steps + 100
    assert error_of(out_of_reach.x) < 10 * tol
    assert len(traces) == call_sites


@every_solver
def test_a_solve_has_no_host_callback(solver):
    jaxpr = jax.make_jaxpr(functools.partial(solve, solver))(*lane())
    primitives = {equation.primitive.name for equation in equations(jaxpr)}
    assert "while" in primitives
    assert not [name for name in primitives if "callback" in name or "debug" in name]
