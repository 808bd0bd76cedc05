"""`lora`, against the truncated SVD and its own promises about the product."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, by_precision, equations
from training_support import normal, train

import riemannjax as rj

TARGET = normal(12, 9)


def pair(a, b=None):
    return {"lora_a": a, "lora_b": np.zeros((a.shape[1], 9), a.dtype) if b is None else b}


def product(params):
    return jnp.matmul(params["lora_a"], params["lora_b"], precision="highest")


def truncated(matrix, rank):
    u, s, vt = np.linalg.svd(matrix.astype(float))
    return u[:, :rank] * s[:rank] @ vt[:rank]


def fitted(start, target=TARGET, rate=0.1, steps=1500, product=product):
    schedule = optax.warmup_cosine_decay_schedule(0, rate, 10, steps)
    optimizer = rj.optim.lora(schedule, weight_decay=0)

    def loss(params, _):
        return jnp.sum((product(params) - target) ** 2)

    return train(optimizer, loss, start, steps)[0]


def test_the_product_reaches_the_truncated_svd(dtype):
    start = pair(normal(12, 3, seed=1, dtype=dtype))
    found = fitted(start)
    assert_close(product(found), truncated(TARGET, 3), by_precision(dtype, 1e-4, 1e-5))
    assert_close(found["lora_a"].T @ found["lora_a"], start["lora_a"].T @ start["lora_a"], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "target", "rate"),
    [
        pytest.param(pair(normal(12, 4, seed=1)), truncated(TARGET, 1), 0.1, id="rank too high"),
        pytest.param(pair(normal(12, 3, seed=1)), 0 * TARGET, 0.1, id="nothing to learn"),
        pytest.param(pair(normal(12, 3), normal(3, 9)), 0 * TARGET, 0.1, id="answer at 0"),
        pytest.param(pair(0 * normal(12, 3), normal(3, 9)), TARGET, 0.1, id="A at 0"),
        pytest.param(pair(0 * normal(12, 3)), TARGET, 0.1, id="both at 0"),
        pytest.param(pair(np.ones((12, 3), "float32")), TARGET, 0.1, id="A of rank one"),
        pytest.param(pair(normal(12, 3, seed=1)), 1e4 * TARGET, 1e3, id="large units"),
        pytest.param(pair(normal(12, 3, seed=1)), 1e-4 * TARGET, 1e-5, id="small units"),
    ],
)
def test_hard_starts_and_targets(start, target, rate):
    found = product(fitted(start, target.astype("float32"), rate))
    assert_close(found / (10 * rate), truncated(target, len(start["lora_b"])) / (10 * rate), 1e-3)


@functools.cache
def product_after_30_steps():
    def run(start):
        loss = lambda p, _: jnp.sum(jnp.sin(product(p) - TARGET))  # noqa: E731
        return product(train(rj.optim.lora(0.03, weight_decay=0.5), loss, start, 30)[0])

    return jax.jit(run)


@given(seed=st.integers(0, 1000), scale=st.sampled_from([100.0, 0.01]), is_fresh=st.booleans())
def test_the_products_path_does_not_depend_on_its_factors(seed, scale, is_fresh):
    a, b = normal(12, 3, seed=seed), normal(3, 9, seed=seed + 1) * np.float32(not is_fresh)
    expected = product_after_30_steps()(pair(a, b))
    assert np.abs(expected - a @ b).max() > 0.3
    mixing = np.linalg.qr(normal(3, 3, seed=seed))[0] * np.float32([0.5, 1, 3])
    for r in np.eye(3, dtype="float32") * scale, mixing * scale:
        assert_close(product_after_30_steps()(pair(a @ r, np.linalg.solve(r, b))), expected, 1e-3)


@pytest.mark.slow
def test_stacked_transposed_and_bfloat16_pairs_beside_other_leaves():
    a, b = pair(normal(12, 3, seed=1)).values()
    start = {
        "like": [pair(a), pair(-a), pair(2 * a)],
        "stacked": pair(np.stack([a, 3 * a]), np.stack([b, b])),
        "layers": {"lora_a": {"weight": a.T}, "lora_b": {"weight": b.T}},
        "half": pair(a.astype(jnp.bfloat16)),
        "free": np.zeros_like(TARGET),
    }

    def products(p):
        transposed = p["layers"]["lora_b"]["weight"] @ p["layers"]["lora_a"]["weight"]
        half = product(jax.tree.map(jnp.float32, p["half"]))
        found = *map(product, p["like"]), *product(p["stacked"]), transposed.T, half, p["free"]
        return jnp.stack(found)

    found = fitted(start, product=products)
    assert found["half"]["lora_a"].dtype == jnp.bfloat16
    *single, half, free = products(found)
    assert_close([single, free], [[truncated(TARGET, 3)] * 6, TARGET], 1e-4)
    assert_close(half, truncated(TARGET, 3), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("transposed", [False, True])
def test_square_factors_in_the_order_given(transposed):
    """With A = diag(a), the first step at B = 0 changes the product by the whitened gradient."""
    start = pair(np.diag(np.geomspace(0.1, 10, 9, dtype="float32")))
    turn = np.linalg.qr(TARGET[:9])[0]

    def ordered(p):
        return p["lora_b"] @ p["lora_a"] if transposed else product(p)

    optimizer = rj.optim.lora(0.1, transposed=transposed)
    found, _ = train(optimizer, lambda p, _: -jnp.sum(turn * ordered(p)), start, 1)
    assert_close(ordered(found), 0.1 * 9**0.5 * turn, 1e-4)


def test_the_product_decays_and_other_leaves_follow_adamw():
    start = pair(normal(12, 3), normal(3, 9)) | {"bias": normal(3)}

    def loss(params, _):
        return jnp.sum(jnp.sin(params["bias"]))

    found, _ = train(rj.optim.lora(0.1, weight_decay=lambda _: 0.5), loss, start, 4)
    expected, _ = train(optax.adamw(0.1, weight_decay=0.5), loss, start, 4)
    assert_close(
        [product(found), found["bias"]], [0.95**4 * product(start), expected["bias"]], 1e-5
    )


@pytest.mark.slow
def test_combinators_leave_the_steps_as_they_are():
    start, schedule = pair(normal(12, 3)), optax.linear_schedule(0.1, 0.01, 4)

    def loss(params, number, weights=(1.0, 1.0)):
        return jnp.array(weights)[number % 2] * jnp.sum((product(params) - TARGET) ** 2)

    def clipped(optimizer):
        return optax.chain(optax.clip_by_global_norm(1.0), optimizer)

    expected, _ = train(clipped(rj.optim.lora(schedule)), loss, start, 4)
    summing = optax.MultiSteps(clipped(optax.inject_hyperparams(rj.optim.lora)(schedule)), 2)
    found, _ = train(summing, functools.partial(loss, weights=(0.5, 1.5)), start, 8)
    assert_close(found, expected, 1e-4)


def test_no_array_is_larger_than_a_factor():
    shapes = {"lora_a": (4096, 8), "lora_b": (8, 4096)}
    params = {name: jax.ShapeDtypeStruct(shape, "float32") for name, shape in shapes.items()}
    optimizer = rj.optim.lora(1e-3)
    step = jax.make_jaxpr(lambda p: optimizer.update(p, optimizer.init(p), p))(params)
    assert max(math.prod(v.aval.shape) for e in equations(step) for v in e.outvars) == 4096 * 8


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"q": {"lora_a": TARGET}}, "q/lora_a is half of a LoRA pair: there is no q/lora_b"),
        ({"q": [{"lora_b": TARGET}]}, "q/0/lora_b is half of a LoRA pair"),
        ({"q": pair(normal(12, 3), normal(2, 9))}, r"q/lora_a and q/lora_b .*\[12,3\] .*\[2,9\]"),
        ({"q": pair(normal(9, 9))}, "q/lora_a and q/lora_b are square.*transposed=False"),
        ({"q": pair(normal(12, 3) * 1j)}, "q/lora_a and q/lora_b must be real"),
        ({"q": {"A": TARGET, "B": TARGET}}, r"Set `factors` to two of \['A', 'B', 'q'\]"),
    ],
)
def test_parameters_that_do_not_fit(params, message):
    with pytest.raises(ValueError, match=message):
        rj.optim.lora(0.1).init(params)


def test_bad_calls():
    with pytest.raises(TypeError, match="factors must be two different names, got 'ab'"):
        rj.optim.lora(0.1, factors="ab")
    optimizer, params = (
        rj.optim.lora(0.1, factors=("A", "B")),
        {"A": TARGET[:, :2], "B": TARGET[:2]},
    )
    with pytest.raises(ValueError, match=r"Call update\(grads, state, params\)"):
        optimizer.update(params, jax.eval_shape(optimizer.init, params))
