"""No answer is left over from other data."""

import dataclasses
import functools
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from solver_cases import SOLVERS
from support import assert_close, compilations, key, rayleigh, symmetric_with

import riemannjax as rj

SPHERE, X0 = rj.Sphere(5), np.ones(5) / np.sqrt(5)
OLD, _ = symmetric_with([1, 2, 3, 5, 8])
NEW = OLD + symmetric_with([1, 0, 0, 0, 0.5], seed=1)[0]


@pytest.mark.parametrize(
    ("name", "tol"),
    [
        ("lbfgs", 1e-3),
        *(
            pytest.param(name, None, marks=pytest.mark.slow)
            for name in ("trust-regions", "geodesic-map", "ptagd")
        ),
    ],
)
def test_a_state_goes_on_with_the_data_that_it_is_given(name, tol):
    solve = functools.partial(rj.minimize, rayleigh, SPHERE, solver=SOLVERS[name], key=key())
    whole, part = (solve(X0, args=(OLD,), tol=tol, max_steps=limit) for limit in (1000, 2))
    assert whole.converged and not part.converged
    for state in (whole.state, part.state):
        same, changed = (solve(state, args=(a,), max_steps=1000) for a in (OLD, NEW))
        # New data could change the curvature alone, so a converged state repeats that test.
        repeats = state is whole.state and SOLVERS[name].tests_curvature
        assert same.converged and same.stats.steps == whole.stats.steps + repeats
        assert_close(same.x, whole.x, 1e-6)
        assert changed.converged
        assert_close(changed.value, np.linalg.eigvalsh(NEW)[0] / 2, 1e-5)
    assert solve(whole.state, args=(np.nan * OLD,), max_steps=1000).status == rj.Status.NON_FINITE


@dataclasses.dataclass
class Unhashable:
    target: object


class Hashable:
    def __init__(self, target):
        self.target = target


@pytest.mark.parametrize("holder", [Unhashable, Hashable])
def test_an_object_in_args_is_read_again_at_each_evaluation(holder):
    def cost(x, data):
        return jnp.sum((x - data.target.values) ** 2)

    def value():
        return objective.evaluate(jnp.zeros(2)).value

    data = holder(types.SimpleNamespace(values=np.array([3.0, 4.0]), owner=None))
    data.target.owner, data.target.lock = data, threading.Lock()
    objective = rj.Objective(cost, rj.Euclidean(2), args=(data,))
    assert value() == 25
    data.target.values[0] = 0
    assert value() == 16
    data.target.values[1] = 1
    assert value() == 1
    data.target.values = jnp.array([1.0, 2.0])
    assert value() == 5
    data.target.values = jnp.array([1.0, 3.0])
    with compilations() as compiled:
        found = value()
    assert found == 10 and compiled == []


def test_minimize_sees_a_changed_object():
    def cost(x, data):
        return jnp.sum((x - data.target) ** 2)

    data = Unhashable(None)
    for data.target in (1.0, 2.0):
        options = {"args": (data,), "solver": rj.GradientDescent(), "tol": 1e-5}
        found = jax.device_get(rj.minimize(cost, rj.Euclidean(1), np.zeros(1), **options))
        assert_close(found.x, data.target, 1e-5)


@pytest.mark.parametrize(
    "solver", [rj.LBFGS(), pytest.param(rj.TrustRegions(), marks=pytest.mark.slow)]
)
def test_stepping_through_minibatches_follows_the_data(solver):
    def objective(a):
        return rj.Objective(rayleigh, SPHERE, args=(a,))

    state = solver.init(objective(OLD), X0, tol=1e-3)
    for seed in range(80):
        batch = OLD + symmetric_with([0.1, 0, 0, 0, -0.1], seed)[0]
        state = jax.device_get(solver.step(objective(batch), state))
        assert state.status != rj.Status.STALLED
        assert_close(state.value, state.x @ batch @ state.x / 2, 1e-5)
    for _ in range(50):
        state = solver.step(objective(NEW), state)
    assert state.status == rj.Status.CONVERGED
    assert_close(state.value, np.linalg.eigvalsh(NEW)[0] / 2, 1e-5)
