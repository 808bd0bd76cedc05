"""The steps of `sgd`, `adam` and `wrap`, against optax, NumPy and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from manifold_cases import CASES
from support import assert_close, by_precision, flat, key, rayleigh, symmetric_with
from training_support import normal, squared_gap, train

import riemannjax as rj

OPTIMIZERS = {
    "sgd": functools.partial(rj.optim.sgd, momentum=0.9),
    "adam": rj.optim.adam,
    "wrap": lambda manifold, learning_rate: rj.optim.wrap(manifold, optax.adam(learning_rate)),
}


def frame(n, p):
    return np.linalg.qr(normal(n, p, seed=9))[0]


@pytest.mark.parametrize(
    ("name", "reference"), [("sgd", optax.sgd(0.01, 0.9)), ("adam", optax.adam(0.01))]
)
def test_100_000_steps_stay_orthonormal_and_follow_optax(name, reference):
    def loss(params, number):
        # Targets that never rest keep the steps long to the end.
        def pull(a):
            phases = jnp.arange(a.size, dtype=a.dtype).reshape(a.shape) ** 2
            return jnp.sum((a - jnp.sin(phases + number.astype(a.dtype) / 50)) ** 2)

        return sum(map(pull, jax.tree.leaves(params)))

    flats = {"free": [normal(3), normal(2, 2)], "euclidean": normal(4)}
    manifold = {"frame": rj.Stiefel(12, 5), "free": None, "euclidean": rj.Euclidean(4)}
    start = flats | {"frame": frame(12, 5)}
    params, _ = train(OPTIMIZERS[name](manifold, 0.01), loss, start, 100_000)
    w = np.asarray(params.pop("frame"), float)
    assert start["frame"].dtype == np.float32 and np.abs(w - start["frame"]).max() > 0.1
    assert_close(w.T @ w, np.eye(5), 1e-6)
    assert_close(params, train(reference, loss, flats, 100_000)[0], 1e-6)


def sphere_step(x, step, m):
    """The point after normalizing x + step, and m turned in the plane of that move."""
    y = (x + step) / np.linalg.norm(x + step)
    return y, m - (y @ m) / (1 + x @ y) * (x + y)


@pytest.mark.parametrize("nesterov", [False, True])
def test_sgd_on_the_sphere_step_by_step(nesterov, x64):
    a, _ = symmetric_with([1, 2, 4, 7])
    x, m = np.full(4, 0.5), np.zeros(4)
    optimizer = rj.optim.sgd(rj.Sphere(4), lambda t: 0.5**t, momentum=0.8, nesterov=nesterov)
    found, state = train(optimizer, lambda x, _: rayleigh(x, a), x, 5)
    for t in range(5):
        g = a @ x - x * (x @ a @ x)
        m = g + 0.8 * m
        x, m = sphere_step(x, -(0.5**t) * (g + 0.8 * m if nesterov else m), m)
    assert_close((found, optax.tree.get(state, "trace")), (x, m), 1e-13)


def test_adam_adapts_per_row_step_by_step(dtype):
    a = symmetric_with([1, 2, 4])[0].astype(dtype)
    weights = np.array([[1e-3], [1], [1e3]], dtype)
    rows = np.linalg.qr(normal(3, 3, dtype=dtype))[0]
    manifold = (rj.Oblique(3, 3), rj.Power(rj.Product([rj.Sphere(3)]), 3))

    def loss(params, _):
        return sum(jnp.sum(weights * x * (x @ a)) / 2 for x in jax.tree.leaves(params))

    optimizer = rj.optim.adam(manifold, 0.2, b1=0.5, b2=0.75, eps=1e-4)
    found, _ = train(optimizer, loss, (rows, [rows]), 6)
    expected = []
    for x, (weight,) in zip(rows.astype(float), weights, strict=True):
        m, v = 0, 0
        for t in range(1, 7):
            g = weight * (a @ x - x * (x @ a @ x))
            m, v = (m + g) / 2, 0.75 * v + 0.25 * g @ g
            step = -0.2 * m / (1 - 0.5**t) / (np.sqrt(v / (1 - 0.75**t)) + 1e-4)
            x, m = sphere_step(x, step, m)
        expected.append(x)
    assert found[0].dtype == dtype
    assert_close(found, [expected, expected], by_precision(dtype, 1e-5, 1e-12))


QUICK = {"product", "complex-stiefel"}


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CASES],
)
def test_every_optimizer_reaches_a_target_on_every_manifold(name):
    case = CASES[name]
    manifold = case.build()

    @jax.jit
    def ends():
        target = manifold.random_point(key())
        away = jax.tree.map(lambda v: v / 3, manifold.random_tangent(key(1), target))
        return manifold.retract(target, away), case.embed(target)

    start, target = ends()
    for optimizer, build in OPTIMIZERS.items():
        rule = build(manifold, optax.cosine_decay_schedule(0.02, 600))
        x, _ = train(rule, lambda x, _: squared_gap(case.embed(x), target), start, 600)
        assert_close(case.embed(x), target, 1e-3, optimizer)
        assert jax.jit(manifold.defect)(x) < 1e-5, optimizer


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_untouched_rows_stay_bit_for_bit(name):
    manifold = (rj.Power(rj.Hyperbolic(2), 20), rj.Oblique(20, 3))
    start = jax.jit(rj.Product(manifold).random_point)(key())
    # `optax.adam` itself fails under strict promotion.
    with jax.numpy_dtype_promotion("standard" if name == "wrap" else "strict"):
        optimizer = OPTIMIZERS[name](manifold, 0.01)
        end, state = train(optimizer, lambda p, _: p[0][0, 1] ** 2 + p[1][0, 1], start, 50)
    assert np.isfinite(flat(state)).all()
    for before, after in zip(start, end, strict=True):
        np.testing.assert_array_equal(after[1:], before[1:])
        assert np.abs(after[0] - before[0]).max() > 0.01


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_complex_gradients_need_no_conjugation(name):
    target = np.array([0.6j, 0.8], np.complex64)
    manifold = [rj.Sphere(2, field=complex), rj.Euclidean(2, field=complex), None]
    start = [np.array([1, 0], np.complex64)] * 3
    optimizer = OPTIMIZERS[name](manifold, optax.cosine_decay_schedule(0.05, 400))
    found, _ = train(optimizer, lambda p, _: squared_gap(p, [target] * 3), start, 400)
    assert_close(found, [target] * 3, 1e-4)


class Circle(rj.Manifold):
    """A circle whose points are pairs (cos, sin), whose tangent vectors are angles, and whose
    radius, a leaf, scales the metric."""

    radius: float
    dim = 1

    def random_point(self, key):
        return self.retract((1.0, 0.0), jax.random.normal(key))

    def zero_tangent(self, x):
        return jnp.zeros_like(x[0])

    def project(self, x, v):
        return x[0] * v[1] - x[1] * v[0]

    def to_tangent(self, x, v):
        return v

    def inner(self, x, u, v):
        return self.radius**2 * u * v

    def retract(self, x, v):
        angle = jnp.arctan2(x[1], x[0]) + v
        return jnp.cos(angle), jnp.sin(angle)


@pytest.mark.parametrize(
    ("name", "reference"),
    [("sgd", optax.sgd(0.1, 0.9)), *[(n, optax.adam(0.1)) for n in ("adam", "wrap")]],
)
def test_tangents_unlike_points_follow_optax_in_arc_length(name, reference, x64):
    def loss(x, _):
        return x[0] + 2 * x[1]

    def point(arc):
        return jnp.cos(arc / 3), jnp.sin(arc / 3)

    found, _ = train(OPTIMIZERS[name](Circle(3.0), 0.1), loss, point(1.0), 20)
    arc, _ = train(reference, lambda arc, t: loss(point(arc), t), jnp.array(1.0), 20)
    assert_close(found, point(arc), 1e-10)


def test_wrap_measures_steps_in_the_metric(x64):
    """A step of unit length in coordinates has unit length on the manifold, far out too."""
    unit = optax.chain(optax.clip_by_global_norm(1e-9), optax.scale(-1e9))
    spd = symmetric_with([1e-3, 1, 50])[0]
    y, _ = train(rj.optim.wrap(rj.SPD(3, retraction="exp"), unit), lambda x, _: x[0, 1], spd, 1)
    assert_close(np.linalg.norm(np.log(scipy.linalg.eigvalsh(y, spd))), 1, 1e-9)
    far = np.array([np.cosh(5), 0.6 * np.sinh(5), 0.8 * np.sinh(5)])
    y, _ = train(rj.optim.wrap(rj.Hyperbolic(2), unit), lambda x, _: x[1], far, 1)
    assert_close(np.arccosh(far[0] * y[0] - far[1:] @ y[1:]), 1, 1e-9)


@functools.cache
def first_adam_step():
    optimizer = rj.optim.adam(rj.Sphere(4, retraction="exp"), 0.1, eps=1e-20)
    return jax.jit(lambda x, g: x + optimizer.update(g, optimizer.init(x), x)[0])


@given(seed=st.integers(0, 1000), exponent=st.integers(-10, 10))
def test_adams_first_step_has_the_learning_rate_as_its_length(seed, exponent):
    x, g = np.linalg.qr(normal(4, 2, seed=seed))[0].T
    y = first_adam_step()(x, (g + x) * np.float32(10.0**exponent))
    assert_close(y, np.cos(0.1) * x - np.sin(0.1) * g, 1e-5)


def test_vmap_and_grad_reach_the_learning_rate(x64):
    def height(rate):
        optimizer = rj.optim.sgd(rj.Sphere(2), rate)
        return train(optimizer, lambda x, _: -x[1], jnp.array([1.0, 0.0]), 1)[0][1]

    rates = np.array([0.0, 0.5, 2.0])
    found = jax.jit(jax.vmap(jax.value_and_grad(height)))(rates)
    assert_close(found, (rates / np.hypot(1, rates), np.hypot(1, rates) ** -3), 1e-13)


# Wrapped optimizers

A, _ = symmetric_with([1, 2, 4, 7])
MIXED = {"axis": rj.Sphere(4), "free": None, "shift": rj.Power(rj.Euclidean(2), 2)}


def mixed_start():
    return {"axis": jnp.full(4, 0.5), "free": jnp.ones(3), "shift": jnp.eye(2)}


def mixed_loss(params, _=None):
    rest = jnp.sum((params["free"] - jnp.arange(3.0)) ** 2) + jnp.sum(jnp.cos(params["shift"]))
    return rayleigh(params["axis"], jnp.asarray(A, rest.dtype)) + rest


def test_weight_decay_acts_on_free_leaves_alone():
    adamw = optax.adamw(0.05, weight_decay=0.5)
    found, _ = train(rj.optim.wrap(MIXED, adamw), mixed_loss, mixed_start(), 10)
    undecayed, _ = train(rj.optim.wrap(MIXED, optax.adam(0.05)), mixed_loss, mixed_start(), 10)
    plain, _ = train(adamw, mixed_loss, mixed_start(), 10)
    assert_close(found, plain | {"axis": undecayed["axis"]}, 1e-6)


def partitioned(rate):
    labels = {"axis": "a", "free": "b", "shift": "b"}
    return optax.partition({"a": optax.adam(rate), "b": optax.sgd(rate, 0.5)}, labels)


WRAPPED = [
    *(optax.adan, optax.sm3, partitioned),
    *(
        pytest.param(build, marks=pytest.mark.slow)
        for build in (
            *(optax.adabelief, optax.adadelta, optax.adafactor, optax.adagrad, optax.adamax),
            *(optax.amsgrad, optax.lamb, optax.lars, optax.lion, optax.novograd),
            *(optax.optimistic_gradient_descent, optax.radam, optax.rmsprop, optax.yogi),
            *(optax.contrib.ademamix, optax.contrib.dadapt_adamw, optax.contrib.prodigy),
            *(optax.contrib.dog, optax.contrib.madgrad, optax.contrib.muon),
        )
    ),
]


@pytest.mark.parametrize("build", WRAPPED)
def test_wrap_transports_what_is_odd_in_the_gradient_and_nothing_else(build, x64):
    """A vector in the state changes sign with the gradients, and a sum of squares does not."""
    inner, start = build(0.1), mixed_start()
    optimizer, x = rj.optim.wrap(MIXED, inner), np.asarray(start["axis"])

    grads = jax.tree.map(jnp.ones_like, start) | {"axis": jnp.array([1.0, 2, -0.5, -2.5])}
    origin = start | {"axis": jnp.zeros(4)}

    @jax.jit
    def states():
        plain = [
            inner.update(optax.tree.scale(sign, grads), inner.init(origin), origin)
            for sign in (1, -1)
        ]
        return plain, optimizer.update(grads, optimizer.init(start), start)

    ((steps, plus), (_, minus)), (updates, state) = jax.device_get(states())
    step = steps["axis"] - x * (x @ steps["axis"])
    assert_close(updates, steps | {"axis": sphere_step(x, step, x)[0] - x}, 1e-13)
    leaves = zip(
        jax.tree.leaves_with_path(state), *map(jax.tree.leaves, (plus, minus)), strict=True
    )
    for (path, found), expected, opposite in leaves:
        label = jax.tree_util.keystr(path)
        if "axis" in label and expected.shape == (4,):
            is_position = any(name in label for name in ("params", "x0"))
            if is_position:
                expected = expected - step
            if is_position or np.array_equal(expected, -opposite):
                expected = sphere_step(x, step, expected - x * (x @ expected))[1]
        assert_close(found, expected, 1e-13, label)


@pytest.mark.slow
def test_lbfgs_with_its_line_search(x64):
    manifold = rj.SPD(3)
    target = symmetric_with([0.1, 1, 30])[0]
    optimizer = rj.optim.wrap(manifold, optax.lbfgs())

    def loss(x):  # least at x = target
        return jnp.trace(np.linalg.inv(target) @ x) - jnp.linalg.slogdet(x)[1]

    @jax.jit
    def step(x, state):
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state

    x, state = jnp.eye(3), jax.jit(optimizer.init)(jnp.eye(3))
    for _ in range(20):
        x, state = step(x, state)
    assert_close(x, target, 1e-7)


# Inside optax's combinators


@pytest.mark.parametrize("name", ["sgd", "adam"])
def test_combinators_leave_the_steps_as_they_are(name):
    build = {"sgd": rj.optim.sgd, "adam": rj.optim.adam}[name]
    # Injection rounds the settings to float32, which holds these exactly.
    settings = {"momentum": 0.875} if name == "sgd" else {"b1": 0.75, "b2": 0.875}
    schedule = optax.linear_schedule(0.1, 0.01, 4)

    def clipped(optimizer):
        return optax.chain(optax.clip_by_global_norm(1.0), optimizer)

    plain = clipped(build(MIXED, schedule, **settings))
    expected, _ = train(plain, mixed_loss, mixed_start(), 4)

    injected = clipped(optax.inject_hyperparams(build)(MIXED, schedule, **settings))
    guarded = optax.apply_if_finite(optax.MultiSteps(injected, 2), 5)

    def noisy(params, number):  # each third gradient is NaN, and the other two average out
        return mixed_loss(params) * jnp.array([0.5, jnp.nan, 1.5])[number % 3]

    assert_close(train(guarded, noisy, mixed_start(), 12)[0], expected, 1e-6)


def test_a_partition_freezes_a_manifold_leaf():
    manifold = {"a": rj.Sphere(2), "b": rj.Sphere(2)}
    parts = {"a": rj.optim.sgd(manifold, 0.75, momentum=0.5), "b": optax.set_to_zero()}
    optimizer = optax.partition(parts, {"a": "a", "b": "b"})
    start = dict.fromkeys("ab", jnp.array([1.0, 0]))
    found, _ = train(optimizer, lambda p, _: -p["a"][1] - p["b"][1], start, 1)
    assert_close(found, [0.8, 0.6, 1, 0], 1e-6)


def test_the_state_is_that_of_optax():
    start = mixed_start()
    for ours, theirs in [
        (OPTIMIZERS["adam"], optax.adam(0.1)),
        (OPTIMIZERS["sgd"], optax.sgd(0.1, 0.9)),
    ]:
        optimizer = ours(MIXED, 0.1)
        state = jax.eval_shape(optimizer.init, start)
        marked = optax.tree.map_params(optimizer, lambda _: "parameter", state)
        expected = optax.tree.map_params(
            theirs, lambda _: "parameter", jax.eval_shape(theirs.init, start)
        )
        assert marked == expected


def test_free_leaves_may_have_any_precision():
    start = {"axis": jnp.array([1.0, 0]), "free": jnp.ones(2, jnp.bfloat16), "absent": None}

    def loss(params, _):
        return params["axis"][1] + jnp.sum(params["free"] ** 2).astype(jnp.float32)

    found, _ = train(rj.optim.adam({"axis": rj.Sphere(2), "free": None}, 0.1), loss, start, 3)
    assert found["free"].dtype == jnp.bfloat16
    expected, _ = train(optax.adam(0.1), loss, start, 3)
    assert_close(found["free"].astype(float), expected["free"].astype(float), 2**-7)


@pytest.mark.parametrize("half", [jnp.float16, jnp.bfloat16])
def test_a_zero_gradient_in_half_precision(half):
    """`optax.adam` needs an eps that float16 can hold."""
    eps = max(1e-8, float(jnp.finfo(half).tiny))
    start, slopes = jnp.ones(4, half), jnp.array([0, 1e-4, 0.5, -2], half)

    def loss(x, _):
        return jnp.sum(slopes * x)

    for ours, theirs in [
        (rj.optim.adam(None, 0.1), optax.adam(0.1, eps=eps)),
        (rj.optim.sgd(None, 0.1, momentum=0.9), optax.sgd(0.1, 0.9)),
        (rj.optim.wrap(None, optax.adam(0.1, eps=eps)), optax.adam(0.1, eps=eps)),
    ]:
        found, expected = (train(rule, loss, start, 3) for rule in (ours, theirs))
        assert found[0][0] == 1
        assert jax.tree.map(jnp.result_type, found) == jax.tree.map(jnp.result_type, expected)
        found, expected = jax.tree.map(lambda a: np.asarray(a, float), (found, expected))
        assert_close(found, expected, float(jnp.finfo(half).eps))


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_no_rank_is_promoted(name):
    """The gradients have length 1 on every factor, so each optimizer steps by 0.75."""
    manifold = [rj.Oblique(3, 2), rj.Power(rj.Power(rj.Sphere(2), 3), 1), None]
    x = np.tile(np.float32([1, 0]), (3, 1))
    with jax.numpy_rank_promotion("raise"):
        optimizer = OPTIMIZERS[name](manifold, 0.75)
        found, _ = train(
            optimizer, lambda p, _: -sum(a[..., 1].sum() for a in p), [x, x[None], x], 1
        )
    assert_close(found, [0.8, 0.6] * 6 + [1, 0.75] * 3, 1e-5)
