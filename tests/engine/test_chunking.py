"""A wide `vmap` runs in chunks, and each lane still gets its own answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riemannjax as rj
from riemannjax.engine.chunking import in_chunks
from riemannjax.linalg import over_lanes

#: With points this large a chunk has from 32 to 63 lanes.
LARGE = 1000
count_lanes = over_lanes(jnp.sum)


@pytest.mark.parametrize(("lanes", "together"), [(1, 1), (63, 63), (64, 32), (101, 34)])
def test_each_lane_keeps_its_place(lanes, together):
    rows = np.arange(2.0 * lanes, dtype="float32").reshape(lanes, 2)

    def scaled(row, factor):
        return in_chunks(lambda: (row * factor, factor, count_lanes(row[0] * 0 + 1)), LARGE)

    products, factors, counts = jax.jit(jax.vmap(scaled, (0, None)))(rows, 3.0)
    np.testing.assert_array_equal(products, 3 * rows)
    np.testing.assert_array_equal(factors, [3] * lanes)
    together = together if jax.default_backend() == "cpu" else lanes
    np.testing.assert_array_equal(counts, [together] * lanes)


def test_batches_nest():
    def product(a, b):
        return in_chunks(lambda: a * b, LARGE)

    first, second = np.arange(70.0, dtype="float32"), np.arange(67.0, dtype="float32")
    table = jax.jit(jax.vmap(jax.vmap(product, (None, 0)), (0, None)))(first, second)
    np.testing.assert_array_equal(table, np.outer(first, second))


def test_a_sum_over_the_lanes_sees_them_all():
    def total(a):
        return in_chunks(lambda: jax.lax.psum(a, "lanes"), LARGE)

    found = jax.jit(jax.vmap(total, axis_name="lanes"))(np.arange(100.0, dtype="float32"))
    np.testing.assert_array_equal(found, [4950] * 100)


@pytest.mark.slow
def test_solves_in_chunks_have_their_own_answers_histories_and_derivatives():
    targets = np.random.default_rng(0).normal(size=(101, 128)).astype("float32")
    targets[40] = np.nan
    sphere = rj.Sphere(128)

    def solve(target):
        options = {"args": (target,), "tol": 1e-4, "max_steps": 30, "history": True}
        solution = rj.minimize(lambda x, t: -x @ t, sphere, jnp.eye(128)[0], **options)
        return solution.value, solution

    (values, found), slopes = jax.jit(jax.vmap(jax.value_and_grad(solve, has_aux=True)))(targets)
    good, lengths = np.arange(101) != 40, np.linalg.norm(targets, axis=1)
    np.testing.assert_array_equal(found.converged, good)
    np.testing.assert_allclose(values[good], -lengths[good], rtol=1e-5)
    np.testing.assert_allclose(found.history.value[good, 0], -targets[good, 0], rtol=1e-6)
    np.testing.assert_allclose(slopes[good], -(targets / lengths[:, None])[good], atol=1e-4)
