"""Compiled programs live as long as the user's functions, and no longer."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, key

import riemannjax as rj

LINE, X0 = rj.Euclidean(2), np.ones(2)
QUICK = {"solver": rj.GradientDescent(step_size=0.5), "tol": 1e-3}


def distance_to(data):
    return lambda x: jnp.sum((x - data[:2]) ** 2)


def by_hand(data):
    objective, solver = rj.Objective(distance_to(data), LINE), QUICK["solver"]
    return solver.step(objective, solver.init(objective, X0, tol=1e-3))


def on_the_host(data):
    cost = rj.from_numpy(
        lambda x: np.sum((x - data[:2]) ** 2), euclidean_grad=lambda x: 2 * (x - data[:2])
    )
    return rj.minimize(cost, LINE, X0, **QUICK)


def watched(data):
    options = {"record": lambda x: x + data[0], "stop": lambda state: state.value < data[0] - 9}
    return rj.minimize(jnp.sum, LINE, X0, max_steps=2, **options, **QUICK)


USES = {
    "minimize": lambda data: rj.minimize(distance_to(data), LINE, X0, tol=1e-3),
    "jitted": lambda data: rj.minimize(jax.jit(distance_to(data)), LINE, X0, **QUICK),
    "by-hand": by_hand,
    "record-and-stop": watched,
    "from-numpy": on_the_host,
    "certify": lambda data: rj.certify(distance_to(data), LINE, X0, key=key(), tol=1e-3),
    "multistart": lambda data: rj.multistart(distance_to(data), LINE, X0[None], **QUICK),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.slow if i > 2 else ()) for i, n in enumerate(USES)]
)
def test_what_a_function_closes_over_is_freed(name):
    data = np.arange(1, 5, dtype="float32") if name == "from-numpy" else jnp.arange(1.0, 5)
    alive, result = weakref.ref(data), jax.block_until_ready(USES[name](data))
    del data
    gc.collect()
    assert alive() is None, f"kept alive beside {result}"


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_hundred_solves_keep_none_of_their_arrays():
    alive = []
    for index in range(200):
        data = (np, jnp)[index % 2].full(2_000_000, index, "float32")
        found = rj.minimize(
            lambda x, data=data: jnp.mean((x[0] - data) ** 2), rj.Euclidean(1), [0.5], **QUICK
        )
        assert_close(found.x, index, 1e-3)
        alive.append(weakref.ref(data))
    del data
    gc.collect()
    assert sum(array() is not None for array in alive) == 0


def test_no_tracer_leaks():
    with jax.checking_leaks():
        found = jax.jit(lambda data: rj.minimize(distance_to(data), LINE, X0, **QUICK).x)(3 * X0)
    assert_close(found, [3, 3], 1e-6)
