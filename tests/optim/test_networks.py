"""`adamw` and `muon` on the kernels of networks, against SciPy, optax and closed forms."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, by_precision, equations
from training_support import normal, squared_gap, train

import riemannjax as rj

OPTIMIZERS = {"adamw": rj.optim.adamw, "muon": rj.optim.muon}
every_optimizer = pytest.mark.parametrize("build", OPTIMIZERS.values(), ids=OPTIMIZERS)


def as_matrix(kernel):
    return np.asarray(kernel).astype(float).reshape(-1, kernel.shape[-1])


def polar(kernel):
    return scipy.linalg.polar(as_matrix(kernel))[0].reshape(kernel.shape)


def defect(kernel):
    """The largest entry of WᵀW − I, along the shorter side."""
    w = as_matrix(kernel)
    w = w if len(w) >= len(w.T) else w.T
    return np.abs(w.T @ w - np.eye(len(w.T))).max()


def one_step(optimizer):
    return jax.jit(lambda x, g: x + optimizer.update(g, optimizer.init(x), x)[0])


@every_optimizer
@pytest.mark.parametrize(
    "shapes",
    [[(16, 64), (16, 2, 8), (3, 3, 4, 8)], pytest.param([(6, 6), (1, 5)], marks=pytest.mark.slow)],
    ids=["kernels", "square and row"],
)
def test_kernels_reach_the_polar_factor(build, shapes, dtype):
    targets = [normal(*shape, dtype=dtype) for shape in shapes]
    # A square matrix cannot change the sign of its determinant, so the start is not at random.
    starts = [polar(a + normal(*a.shape, seed=1) / 3).astype(dtype) for a in targets]
    manifold = rj.optim.select(starts, {"*": rj.Orthonormal})
    optimizer = build(manifold, optax.cosine_decay_schedule(0.05, 500))
    found, _ = train(optimizer, lambda p, _: squared_gap(p, targets), starts, 500)
    assert_close(found, list(map(polar, targets)), 1e-4)
    assert max(map(defect, found)) < by_precision(dtype, 1e-6, 1e-14)


@pytest.mark.slow
@every_optimizer
def test_stacked_layers_heads_and_embeddings(build):
    """Three like leaves share one batched step."""
    shapes = {"scanned": (3, 5, 4), "query": (8, 2, 3), "embedding": (7, 4)}
    targets = {name: normal(*shape) for name, shape in shapes.items()}
    targets["like"] = list(targets["scanned"] + 1)
    rules = {
        "scanned": functools.partial(rj.Orthonormal, batch_axes=0),
        "query": functools.partial(rj.Orthonormal, column_axes=(1, 2)),
        "embedding": rj.UnitNorm,
        "like/*": rj.Orthonormal,
    }
    manifold = rj.optim.select(targets, rules)
    start = rj.optim.nearest(manifold, jax.tree.map(lambda a: normal(*a.shape, seed=1), targets))
    optimizer = build(manifold, optax.cosine_decay_schedule(0.1, 800))
    found, _ = train(optimizer, lambda p, _: squared_gap(p, targets), start, 800)
    expected = {
        "scanned": np.stack(list(map(polar, targets["scanned"]))),
        "query": polar(targets["query"].reshape(8, 6)),
        "embedding": targets["embedding"] / np.linalg.norm(targets["embedding"], axis=1)[:, None],
        "like": list(map(polar, targets["like"])),
    }
    assert_close(found, expected, 2e-4)
    assert_close(rj.optim.nearest(manifold, targets), expected, 1e-5)


@pytest.mark.slow
@every_optimizer
@pytest.mark.parametrize("rate", [0.02, pytest.param(10.0, marks=pytest.mark.exhaustive)])
def test_10_000_steps_keep_the_constraint(build, rate):
    def loss(params, number):  # targets that never rest keep the steps long to the end
        def pull(a):
            phases = jnp.arange(a.size, dtype="float32").reshape(a.shape) ** 2
            return jnp.sum((a - jnp.sin(phases + number / 50)) ** 2)

        return sum(map(pull, jax.tree.leaves(params)))

    single = [polar(normal(*shape)).astype("float32") for shape in [(24, 24), (16, 64)]]
    start = [*single, *(a.astype(jnp.bfloat16) for a in single)]
    optimizer = build(rj.optim.select(start, {"*": rj.Orthonormal}), rate)
    found, _ = train(optimizer, loss, start, 10_000)
    assert [a.dtype for a in found] == [a.dtype for a in start]
    assert min(np.abs(as_matrix(a - b)).max() for a, b in zip(found, start, strict=True)) > 0.1
    assert max(map(defect, found[:2])) < 1e-5
    assert max(map(defect, found[2:])) < float(jnp.finfo(jnp.bfloat16).eps)


@every_optimizer
def test_bfloat16_adds_up_steps_that_it_cannot_hold(build):
    """Each step is far below the spacing of the numbers near 1, which is 2^−7."""
    start = {"kernel": jnp.eye(2, dtype=jnp.bfloat16), "gain": jnp.ones((), jnp.bfloat16)}
    optimizer = build(rj.optim.select(start, {"kernel": rj.Orthonormal}), 1e-3)
    found, _ = train(optimizer, lambda p, _: -p["kernel"][0, 1] - p["gain"], start, 200)
    assert {leaf.dtype for leaf in found.values()} == {np.dtype(jnp.bfloat16)}
    turned = scipy.linalg.expm([[0, 0.2], [-0.2, 0]])
    assert_close(jax.tree.map(np.float32, found), [1.2, turned], 0.02)


def test_a_half_precision_leaf_that_the_user_changes_stays_changed():
    optimizer = rj.optim.adamw(None, 0.25, weight_decay=0)
    state, x = optimizer.init(jnp.ones(2, jnp.float16)), jnp.array([1, 5], jnp.float16)
    updates, _ = jax.jit(optimizer.update)(jnp.ones_like(x), state, x)
    assert (x + updates).tolist() == [0.75, 4.75]


@pytest.mark.parametrize(
    ("ours", "theirs"), [(rj.optim.adamw, optax.adamw), (rj.optim.muon, optax.contrib.muon)]
)
def test_free_leaves_follow_optax(ours, theirs):
    free = {"matrix": normal(3, 2), "bias": normal(2)}
    start = free | {"axis": np.eye(2, 1, dtype="float32")}

    def loss(params, _):
        return sum(jnp.sum(jnp.sin(leaf)) for leaf in jax.tree.leaves(params))

    manifold = rj.optim.select(start, {"axis": rj.Orthonormal})
    found, _ = train(ours(manifold, 0.1, weight_decay=0.3), loss, start, 5)
    assert defect(found.pop("axis")) < 1e-6
    assert_close(found, train(theirs(0.1, weight_decay=0.3), loss, free, 5)[0], 1e-6)


@pytest.mark.parametrize("shape", [(32, 32), (16, 64)], ids=str)
def test_adamw_moves_a_kernel_about_as_far_as_a_free_one(shape):
    """The first step of Adam has the learning rate in each entry."""
    x = polar(normal(*shape)).astype("float32")
    y = one_step(rj.optim.adamw(rj.Orthonormal(shape), 1e-3))(x, normal(*shape, seed=1))
    assert 0.9e-3 < np.sqrt(np.mean((y - x) ** 2)) < 1.01e-3


@functools.cache
def muon_step(shape):
    return one_step(rj.optim.muon(rj.Orthonormal(shape), 0.01))


@given(
    seed=st.integers(0, 1000),
    exponent=st.integers(-15, 15),
    shape=st.sampled_from([(6, 6), (4, 9)]),
)
def test_muon_gains_what_the_steepest_step_in_the_spectral_norm_gains(seed, exponent, shape):
    """Complete x to an orthogonal matrix. Tangent vectors are the upper rows of Ax, for skew A.

    So the best gain at spectral norm 1 is the nuclear norm of the skew part of xᵀg.
    """
    x, g = polar(normal(*shape, seed=seed)), normal(*shape, seed=seed + 1)
    y = muon_step(shape)(x.astype("float32"), g * np.float32(10.0**exponent))
    step, best = (y - x) / 0.01, np.linalg.norm((x.T @ g - g.T @ x) / 2, "nuc")
    assert -np.sum(g * step) > 0.88 * best
    assert np.linalg.norm(step, 2) < (1.01 if shape[0] == shape[1] else 1.16)


@every_optimizer
def test_a_zero_gradient_leaves_a_kernel_bit_for_bit(build):
    x = polar(normal(4, 9)).astype("float32")
    np.testing.assert_array_equal(one_step(build(rj.Orthonormal(x.shape), 0.1))(x, 0 * x), x)


@pytest.mark.slow
@every_optimizer
def test_combinators_leave_the_steps_as_they_are(build):
    start = {"kernel": np.eye(2, 3, dtype="float32"), "gain": np.float32([1, 2])}
    manifold = rj.optim.select(start, {"kernel": rj.Orthonormal})
    schedule = optax.linear_schedule(0.1, 0.01, 4)

    def loss(params, _):
        return squared_gap(params, {"kernel": normal(2, 3), "gain": normal(2)})

    def noisy(params, number):  # each third gradient is NaN, and the other two average out
        return loss(params, number) * jnp.array([0.5, jnp.nan, 1.5])[number % 3]

    def clipped(optimizer):
        return optax.chain(optax.clip_by_global_norm(1.0), optimizer)

    expected, _ = train(clipped(build(manifold, schedule)), loss, start, 4)
    injected = clipped(optax.inject_hyperparams(build)(manifold, schedule))
    guarded = optax.apply_if_finite(optax.MultiSteps(injected, 2), 5)
    assert_close(train(guarded, noisy, start, 12)[0], expected, 1e-5)


@pytest.mark.slow
@every_optimizer
def test_vmap_over_rates(build):
    def height(rate):
        optimizer = build(rj.Orthonormal((1, 2)), rate)
        return train(optimizer, lambda x, _: -x[0, 1], jnp.eye(1, 2), 1)[0][0, 1]

    rates = np.float32([0, 0.05, 0.2])
    np.testing.assert_allclose(jax.vmap(height)(rates), rates / np.hypot(1, rates), rtol=0.1)


def traced_step(optimizer, params):
    return jax.jit(optimizer.update).trace(params, jax.eval_shape(optimizer.init, params), params)


def layers(count, dtype="float32"):
    shapes = {"square": (8, 8), "wide": (8, 32), "conv": (3, 3, 4, 8)}
    return [{k: jax.ShapeDtypeStruct(s, dtype) for k, s in shapes.items()}] * count


@every_optimizer
def test_like_layers_share_their_products(build):
    def products(params):
        step = traced_step(build(rj.optim.select(params, {"*": rj.Orthonormal}), 0.1), params)
        return sum(equation.primitive.name == "dot_general" for equation in equations(step.jaxpr))

    assert products(layers(12)) == products(layers(1)) > 0


@pytest.mark.parametrize("name", [*OPTIMIZERS, "lora"])
def test_steps_lower_for_accelerators_without_the_host_or_float64(name, dtype):
    if name == "lora":
        shapes = {"lora_a": (32, 8), "lora_b": (8, 16)}
        params = {k: jax.ShapeDtypeStruct(s, jnp.bfloat16) for k, s in shapes.items()}
        optimizer = rj.optim.lora(0.1)
    else:
        params = layers(1) + layers(1, jnp.bfloat16)
        optimizer = OPTIMIZERS[name](rj.optim.select(params, {"*": rj.Orthonormal}), 0.1)
    with jax.numpy_rank_promotion("raise"):
        text = traced_step(optimizer, params).lower(lowering_platforms=("cuda", "tpu")).as_text()
    # Where the user has turned float64 on, optax holds its few coefficients in it.
    assert "dot_general" in text and not re.search(by_precision(dtype, "f64", r"x\d+xf64"), text)
    assert "callback" not in text and "lapack" not in text
    assert name == "lora" or "custom_call" not in text  # which is how a factorization would show
