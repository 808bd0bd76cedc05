"""`sparse_adam` and `sparse_sgd`, against optax on each row and against the dense optimizers."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from manifold_cases import CASES
from support import assert_close, by_precision, key, keys
from training_support import normal, squared_gap

import riemannjax as rj

#: A sparse optimizer, its dense twin, optax's own, and their options.
KINDS = {
    "adam": (rj.optim.sparse_adam, rj.optim.adam, optax.adam, {"b1": 0.5, "b2": 0.75, "eps": 0.1}),
    "sgd": (rj.optim.sparse_sgd, rj.optim.sgd, optax.sgd, {"momentum": 0.5, "nesterov": True}),
}
BALL = rj.PoincareBall(3)


@functools.cache
def flat_table(kind):
    sparse, _, plain, options = KINDS[kind]
    table = sparse(rj.Euclidean(2), 0.1, **options)
    return (
        table.init,
        jax.jit(table.apply),
        plain(0.1, **options),
        jax.jit(plain(0.1, **options).update),
    )


@pytest.mark.parametrize(("kind", "shape"), [("adam", (2, 2)), ("adam", (9,)), ("sgd", ())])
@given(seed=st.integers(0, 1000))
def test_each_row_follows_optax_on_the_sums_of_its_own_gradients(kind, shape, seed):
    """Some indices are out of range, and their gradients are NaN."""
    init, apply, plain, update = flat_table(kind)
    rows, generator = normal(6, 2), np.random.default_rng(seed)
    state, expected, states = init(rows), rows.copy(), [plain.init(row) for row in rows]
    for _ in range(4):
        index = generator.integers(-2, 8, shape)
        grads = generator.standard_normal((*shape, 2), "float32")
        grads[(index < 0) | (index >= 6)] = np.nan
        rows, state = apply(rows, state, index, grads)
        for row in set(np.ravel(index)) & set(range(6)):
            step, states[row] = update(grads[index == row].sum(0), states[row])
            expected[row] += step
    assert_close(rows, expected, 1e-5)


def sparse_and_dense(kind, manifold, embed, count):
    """Three steps of each, on a schedule. The sparse one sees each row twice, in another order."""
    sparse, dense, _, options = KINDS[kind]
    schedule = optax.linear_schedule(0.05, 0.01, 3)
    table, index = sparse(manifold, schedule, **options), np.tile(np.arange(count)[::-1], 2)
    optimizer = dense(rj.Power(manifold, count), schedule, **options)
    start = jax.vmap(manifold.random_point)(keys(count))
    target = embed(manifold.random_point(key(1)))
    gradient = jax.grad(lambda rows: jax.vmap(lambda x: squared_gap(embed(x), target))(rows).mean())

    def step(carry, _):
        (rows, state), (params, moments) = carry
        grads = gradient(jax.tree.map(lambda leaf: leaf[index], rows))
        updates, moments = optimizer.update(gradient(params), moments, params)
        dense_carry = optax.apply_updates(params, updates), moments
        return (table.apply(rows, state, index, grads), dense_carry), None

    first = (start, table.init(start)), (start, optimizer.init(start))
    ((rows, _), (params, _)), _ = jax.lax.scan(step, first, length=3)
    return [jax.vmap(embed)(points) for points in (start, rows, params)]


def tier(name):
    if name in ("product", "fixed-rank", "complex-stiefel", "spd", "orthonormal", "hyperbolic"):
        return [pytest.mark.slow]
    return [] if name == "poincare" else [pytest.mark.slow, pytest.mark.exhaustive]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", [pytest.param(name, marks=tier(name)) for name in CASES])
def test_with_every_row_in_the_batch_they_agree_with_the_dense_ones(name, kind, dtype):
    run = functools.partial(sparse_and_dense, kind, CASES[name].build(), CASES[name].embed, 3)
    start, rows, params = jax.jit(run)()
    assert squared_gap(start, rows) > 1e-6
    assert_close(rows, params, by_precision(dtype, 1e-5, 1e-12))


def test_other_rows_keep_their_points_and_moments_bit_for_bit():
    table, start = rj.optim.sparse_adam(BALL, 0.1), normal(5, 3) / 5
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        before = table.apply(start, table.init(start), [0, 1, 4], normal(3, 3))
        after = table.apply(*before, [2, 1, 1], normal(3, 3))
    for old, new in zip(*map(jax.tree.leaves, (before, after)), strict=True):
        if old.ndim:
            np.testing.assert_array_equal(new[::4], old[::4])
    # Row 2 is new in the second step, and still moves by the learning rate.
    assert_close(BALL.dist(start[2], after[0][2]), 0.1, 1e-5)


def test_a_schedule_counts_calls_and_batches_may_be_empty_or_mapped(x64):
    table, rows = rj.optim.sparse_sgd(None, lambda t: 0.5**t), jnp.zeros(300, "float32")
    _, state = table.apply(rows, table.init(rows), np.zeros(0, int), np.zeros(0))
    apply = jax.vmap(table.apply, (None, None, 0, None))
    found, _ = apply(rows, state, np.int8([[5, 5], [-1, 127]]), np.ones(2))
    assert found.dtype == "float32"
    assert_close(found, [-np.eye(300)[5], -np.eye(300)[127] / 2], 0)
    np.testing.assert_array_equal(apply(rows, state, np.full((1, 2), 2**32), np.ones(2))[0], 0)


def test_a_step_with_donated_buffers_copies_no_table():
    table, rows = rj.optim.sparse_adam(BALL, 0.1), jax.ShapeDtypeStruct((10**6, 3), "float32")

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(rows, state, index):
        return table.apply(rows, state, index, jax.grad(jnp.linalg.norm)(rows[index]))

    compiled = step.lower(rows, jax.eval_shape(table.init, rows), np.arange(256)).compile()
    memory = compiled.memory_analysis()
    assert (
        memory.temp_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes < 1e6
    )


def test_the_layout_of_the_states():
    """Checkpoints name these paths. A change needs a migration."""

    def layout(table):
        leaves = jax.tree.leaves_with_path(jax.eval_shape(table.init, np.zeros((5, 3))))
        return {jax.tree_util.keystr(p, simple=True, separator="/"): a.shape for p, a in leaves}

    common = {"calls": (), "scratch": (5,)}
    adam = {"moments/0/count": (5,), "moments/0/mu": (5, 3), "moments/0/nu": (5,)}
    assert layout(rj.optim.sparse_adam(BALL, optax.constant_schedule(0.1))) == common | adam
    assert layout(rj.optim.sparse_sgd(BALL, 1, momentum=0.9)) == common | {
        "moments/0/trace": (5, 3)
    }


@pytest.mark.slow
@pytest.mark.parametrize("build", [rj.optim.sparse_adam, rj.optim.sparse_sgd])
def test_training_goes_on_from_a_checkpoint_bit_for_bit(build, tmp_path):
    table, rows, batch = build(BALL, 0.1), jnp.zeros((5, 3)), ([3, 1, 3], normal(3, 3))
    start = rows, table.init(rows)
    half = table.apply(*start, *batch)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "half", half)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "half", start)
    for stored in restored, pickle.loads(pickle.dumps(half)):
        expected = table.apply(*half, *batch)
        jax.tree.map(np.testing.assert_array_equal, table.apply(*stored, *batch), expected)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"index": [0, 5]}, ValueError, "index must be from 0 to 4, got 5"),
        ({"index": jnp.array([0, -1])}, ValueError, "got -1"),
        ({"index": np.array([0, 2**32])}, ValueError, "got 4294967296"),
        ({"index": [0.0, 1.0]}, TypeError, "index must hold integers"),
        ({"index": [True, False]}, TypeError, "index must hold integers"),
        ({"grads": np.zeros((5, 3))}, ValueError, r"match rows\[index\]: expected shape \(2, 3\)"),
        ({"rows": np.zeros((6, 3))}, ValueError, "state must come from `init` for these 6 rows"),
        ({"rows": np.zeros((5, 4))}, ValueError, r"rows has shape \(5, 4\)"),
        ({"rows": 0.0}, ValueError, "one leading axis"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    table, rows = rj.optim.sparse_adam(BALL, 0.1), np.zeros((5, 3))
    good = {"rows": rows, "state": table.init(rows), "index": [0, 1], "grads": np.zeros((2, 3))}
    with pytest.raises(error, match=message):
        table.apply(**good | changes)


def test_bad_settings_and_starts_are_named():
    with pytest.raises(ValueError, match="rows does not lie on"):
        rj.optim.sparse_adam(BALL, 0.1).init(np.ones((5, 3)))
    with pytest.raises(ValueError, match="b1 must be"):
        rj.optim.sparse_adam(BALL, 0.1, b1=1)
    with pytest.raises(ValueError, match="sparse_sgd: learning_rate"):
        rj.optim.sparse_sgd(BALL, -1)
