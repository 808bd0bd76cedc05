"""`has_aux`, `record`, `stop` and `min_decrease`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, covering, key, message, names, symmetric_with

import riemannjax as rj

A, BASIS = symmetric_with([1, 2, 3, 5, 8])
SPHERE, X0 = rj.Sphere(5), np.ones(5) / np.sqrt(5)
# On this cost, a step of 0.25 halves x.
HALVING = {"solver": rj.GradientDescent(step_size=0.25), "tol": 1e-3}


def square(x, *args):
    return jnp.sum(x**2)


def halve(x0=(8.0,), **options):
    return rj.minimize(square, rj.Euclidean(1), x0, **(HALVING | options))


def with_image(x, a):
    return x @ a @ x, {"image": a @ x, "positive": jnp.sum(x > 0)}


def test_aux_belongs_to_the_point_and_has_derivatives():
    def solved(a):
        found = rj.minimize(with_image, SPHERE, X0, args=(a,), has_aux=True, tol=1e-5)
        return jnp.sum(found.aux["image"] ** 2), found

    slope, found = jax.grad(solved, has_aux=True)(jnp.asarray(A))
    assert_close(found.aux["image"], A @ found.x, 1e-6)
    assert found.aux["positive"] == np.sum(found.x > 0)
    assert found.stats.cost_evals == found.state.stats.cost_evals + 1
    # |Ax|² is the least eigenvalue's square.
    assert_close(slope + slope.T, 4 * np.outer(BASIS[:, 0], BASIS[:, 0]), 1e-4)


@pytest.mark.slow
def test_aux_from_a_loop_does_not_stand_in_the_way_of_derivatives():
    def cost(x, centre):
        doubled = jax.lax.while_loop(lambda y: y[0] < 10, lambda y: 2 * y, jax.lax.abs(x) + 1)
        return jnp.sum((x - centre) ** 2), doubled

    def solved(centre):
        found = rj.minimize(cost, rj.Euclidean(1), [0], args=(centre,), has_aux=True, tol=1e-5)
        return found.x[0] + found.aux[0]

    assert_close(jax.grad(solved)(2.0), 1 + 4, 1e-5)


def test_the_derivative_functions_return_aux_as_jax_does():
    x, v, flat = jnp.asarray(X0), jnp.eye(5)[0], rj.Euclidean(5)
    (value, aux), slope = jax.value_and_grad(with_image, has_aux=True)(x, A)
    for found, expected in [
        (rj.value_and_grad(with_image, flat, has_aux=True)(x, A), ((value, aux), slope)),
        (rj.grad(with_image, flat, has_aux=True)(x, A), (slope, aux)),
        (rj.hvp(with_image, flat, has_aux=True)(x, v, A), (2 * A[0], aux)),
        (rj.pullback(with_image, flat, x - v, has_aux=True)(v, A), (value, aux)),
    ]:
        assert jax.tree.structure(found) == jax.tree.structure(expected)
        assert_close(found, expected, 1e-6)


@pytest.mark.slow
def test_the_other_entry_points_take_aux():
    options = {"args": (A,), "has_aux": True, "key": key()}
    best = rj.multistart(
        with_image, SPHERE, runs=2, tol=1e-4, max_steps=20, record=lambda x, a: x, **options
    ).best
    assert_close(best.aux["image"], best.x, 1e-4)
    assert_close(best.history.records[best.stats.steps], best.x, 0)
    certificate = rj.certify(with_image, SPHERE, BASIS[:, 1], tol=1e-3, **options)
    assert_close(
        (certificate.min_eigenvalue, certificate.aux["image"]), (-2, 2 * BASIS[:, 1]), 1e-4
    )
    assert rj.check_gradient(with_image, SPHERE, X0, **options)


@pytest.mark.parametrize(
    ("cost", "options", "words"),
    [
        (square, {"has_aux": True}, r"must return a pair \(value, aux\)"),
        (lambda x: (x[0], x), {}, "pass has_aux=True"),
        (
            square,
            {"stop": lambda state: state.value},
            r"stop must return one bool, got float32\[\]",
        ),
        (square, {"stop": lambda state: state.x < 0}, "stop must return one bool"),
        (square, {"stop": lambda state: state.value < 1 or False}, "the stop function.*branches"),
        (square, {"stop": 1e-3}, "stop must be a function"),
        (square, {"record": True}, "record must be a function"),
    ],
)
def test_bad_functions(cost, options, words):
    with pytest.raises(TypeError, match=words):
        rj.minimize(cost, SPHERE, X0, **HALVING, **options)


def test_each_lane_records_and_stops_by_itself():
    def run(target):
        return halve(
            args=(3.0,),
            max_steps=4,
            record=lambda x, factor: (factor * x, x.astype(int)[0], x[0] > 3),
            stop=lambda state: state.value < target,
        )

    runs = jax.vmap(run)(jnp.array([100, 5, 0.3, 0]))
    assert names(runs.status) == ["STOPPED", "STOPPED", "STOPPED", "MAX_STEPS"]
    assert runs.stats.steps.tolist() == [0, 2, 4, 4] and not runs.converged.any()
    scaled, whole, large = (column[1] for column in runs.history.records)
    np.testing.assert_array_equal(scaled[:, 0], [24, 12, 6, np.nan, np.nan])
    assert whole.tolist() == [8, 4, 2, -1, -1] and large.tolist() == [1, 1, 0, 0, 0]
    assert "ended STOPPED after 0 steps" in message(runs)


def test_min_decrease_stops_each_lane_and_claims_no_convergence():
    def run(share):
        return rj.minimize(
            lambda x: square(x) + 1, rj.Euclidean(1), [8.0], min_decrease=share, **HALVING
        )

    # The costs are 65, 17, 5, 2, 1.25, 1.0625: they fall by 74%, 71%, 60%, 38% and 15%.
    runs = jax.vmap(run)(jnp.array([0.8, 0.5, 0.2, 0, -1]))
    assert names(runs.status) == ["STOPPED"] * 3 + ["CONVERGED", "INVALID_SETTING"]
    assert runs.stats.steps[:3].tolist() == [1, 4, 5]


def test_convergence_outranks_stop():
    found = halve(stop=lambda state: state.grad_norm <= state.tol)
    assert names(found.status) == ["CONVERGED"]


@covering("solver", {"lbfgs": rj.LBFGS(), "trust-regions": rj.TrustRegions(), "ptagd": rj.PTAGD()})
def test_a_budget_stops_a_solve_that_can_go_on(solver, dtype):
    def solve(x0, budget):
        return rj.minimize(
            lambda x: x @ A.astype(dtype) @ x,
            SPHERE,
            x0,
            solver=solver,
            key=key(),
            max_steps=200,
            history=True,
            stop=lambda state: state.stats.grad_evals >= budget,
        )

    start = solver.init(rj.Objective(square, SPHERE), X0.astype(dtype), key=key())
    solve = jax.jit(solve)
    whole, part = (solve(start, budget) for budget in (10**6, start.stats.grad_evals + 4))
    before, last = part.history.grad_evals[part.stats.steps - 1 : part.stats.steps + 1]
    assert names(part.status) == ["STOPPED"] and before < start.stats.grad_evals + 4 <= last
    rest = solve(part.state, 10**6)
    assert rest.converged and rest.stats.steps == whole.stats.steps
    assert_close((rest.value, rest.x), (1, whole.x), 1e-6)


def test_a_history_passes_debug_nans():
    with jax.debug_nans(True):
        history = halve(max_steps=20, record=lambda x: x).history
        assert history.value[1] == 16 and np.isinf(history.records[-1, 0])
