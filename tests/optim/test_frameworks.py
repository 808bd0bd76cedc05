"""Flax's and Equinox's parameters take the steps that closed forms and optax give."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from support import assert_close, key
from training_support import normal, train

import riemannjax as rj

eqx = pytest.importorskip("equinox")
nn = pytest.importorskip("flax.linen")
nnx = pytest.importorskip("flax.nnx")

# For the loss −w[1, 0] + sum(b), every optimizer's first step is 0.75 long, on w and on each b.
CIRCLE = rj.Stiefel(2, 1)
START, END = np.array([[1], [0]], np.float32), [0.8, 0.6]
OPTIMIZERS = {
    "sgd": functools.partial(rj.optim.sgd, learning_rate=0.75, momentum=0.5),
    "adam": functools.partial(rj.optim.adam, learning_rate=0.75),
    "wrap": functools.partial(rj.optim.wrap, optimizer=optax.adam(0.75)),
}
every_optimizer = pytest.mark.parametrize("build", OPTIMIZERS.values(), ids=OPTIMIZERS)


def choose(path, leaf):
    """A manifold tree may also be mapped by hand."""
    names = jax.tree_util.keystr(path, simple=True, separator="/").split("/")
    return CIRCLE if "layers" in names and {"kernel", "weight"} & set(names) else None


class Network(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0)
        self.layers = nnx.List([nnx.Linear(2, 1, kernel_init=lambda *_: jnp.eye(2, 1), rngs=rngs)])
        self.norm = nnx.BatchNorm(1, rngs=rngs)
        self.dropout = nnx.Dropout(0.5, rngs=rngs)


NNX_TREES = {
    "state": lambda net: jax.tree.map_with_path(choose, nnx.state(net)),
    "params": lambda net: jax.tree.map_with_path(choose, nnx.state(net, nnx.Param)),
    "pure": lambda net: jax.tree.map_with_path(choose, nnx.pure(nnx.state(net, nnx.Param))),
    "module": lambda net: rj.optim.select(net, {"layers/*/kernel": CIRCLE}),
    "dict": lambda net: {"layers": [{"kernel": CIRCLE, "bias": None}], "norm": None},
}


@every_optimizer
@pytest.mark.parametrize("tree", NNX_TREES.values(), ids=NNX_TREES)
def test_nnx(build, tree):
    net = Network()
    optimizer = nnx.Optimizer(net, build(tree(net)), wrt=nnx.Param)
    grads = nnx.grad(lambda net: net.layers[0].bias[0] - net.layers[0].kernel[1, 0])(net)
    optimizer.update(net, grads)
    assert_close([net.layers[0].kernel[...], net.layers[0].bias[...]], [*END, -0.75], 1e-5)


@every_optimizer
def test_an_nnx_state_with_its_boxes(build):
    layer = Network().layers[0]
    params = nnx.state(layer)
    optimizer = build(jax.tree.map(lambda a: CIRCLE if a.ndim == 2 else None, params))
    grads = jax.grad(lambda p: p["bias"][0] - p["kernel"][1, 0])(params)
    updates, _ = optimizer.update(grads, optimizer.init(params), params)
    assert_close(optax.apply_updates(params, updates), [-0.75, *END], 1e-5)


@functools.cache
def equinox_model():
    """One layer, and activation functions that are leaves too."""
    model = eqx.nn.MLP(1, 2, 2, 0, key=key())
    start = jnp.asarray(START), jnp.zeros(2)
    return eqx.tree_at(lambda m: (m.layers[0].weight, m.layers[0].bias), model, start)


def mapped(model):
    return jax.tree.map_with_path(choose, eqx.filter(model, eqx.is_array))


def assert_equinox_step(optimizer, *, whole=False):
    model = equinox_model()
    params = eqx.filter(model, eqx.is_array)
    grads = eqx.filter_grad(lambda m: m.layers[0].bias.sum() - m.layers[0].weight[1, 0])(model)
    updates, state = optimizer.update(grads, optimizer.init(params), model if whole else params)
    assert_close(eqx.apply_updates(model, updates).layers, [*END, -0.75, -0.75], 1e-5)
    return state


@every_optimizer
@pytest.mark.parametrize("whole", [False, True], ids=["filtered", "whole model"])
@pytest.mark.parametrize(
    "tree", [mapped, lambda _: {"layers": [{"weight": CIRCLE, "bias": None}]}], ids=["map", "dict"]
)
def test_equinox(build, tree, whole):
    assert_equinox_step(build(tree(equinox_model())), whole=whole)


def test_a_typo_is_still_an_error():
    params = eqx.filter(equinox_model(), eqx.is_array)
    with pytest.raises(ValueError, match=r"params.layers\[0\]\['wieght'\], .* has .weight, .bias"):
        rj.optim.adam({"layers": [{"wieght": CIRCLE, "bias": None}]}, 1).init(params)
    with pytest.raises(ValueError, match=r"no entry for params.layers\[0\].bias"):
        rj.optim.adam({"layers": [{"weight": CIRCLE}]}, 1).init(params)
    with pytest.raises(ValueError, match=r"params\['nrom'\], which does not exist"):
        tree = {"layers": None, "norm": None, "nrom": None}
        nnx.Optimizer(Network(), rj.optim.adam(tree, 1), wrt=nnx.Param)


@pytest.mark.parametrize(
    ("factory", "name", "value"),
    [
        (rj.optim.adam, "learning_rate", 0.75),
        (rj.optim.sgd, "learning_rate", optax.constant_schedule(0.75)),
        (rj.optim.wrap, "optimizer", optax.adam(0.75)),
    ],
    ids=["adam", "sgd", "wrap"],
)
def test_injection_takes_no_module_or_optimizer_for_a_schedule(factory, name, value):
    tree = mapped(equinox_model())
    for optimizer in (
        optax.inject_hyperparams(factory)(tree, value),
        optax.inject_hyperparams(factory)(manifold=tree, **{name: value}),
        optax.inject_hyperparams(factory, static_args="manifold")(tree, value),
        optax.inject_hyperparams(functools.partial(factory, manifold=tree))(**{name: value}),
    ):
        settings = assert_equinox_step(optimizer).hyperparams
        assert settings.keys() <= {"learning_rate", "b1", "b2", "eps"}
        assert factory is rj.optim.wrap or settings["learning_rate"] == 0.75
    assert pickle.loads(pickle.dumps(factory)) is factory


@every_optimizer
@pytest.mark.parametrize(
    "manifold",
    [{"w": rj.Power(CIRCLE, 1)}, rj.Power(rj.Product({"w": CIRCLE}), 1)],
    ids=["leaf", "product"],
)
def test_linens_partitioned_parameters(build, manifold):
    params = {"w": nn.Partitioned(START[None], ("layers", "rows", None))}
    optimizer = build(manifold)
    start = optimizer.init(params)
    grads = jax.grad(lambda p: -p["w"].value[0, 1, 0])(params)
    updates, state = optimizer.update(grads, start, params)
    assert_close(optax.apply_updates(params, updates), END, 1e-5)
    assert jax.tree.structure(state) == jax.tree.structure(start)
    for box in jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, nn.Partitioned)):
        if isinstance(box, nn.Partitioned):
            assert box.names == ("layers", "rows", None)[: box.value.ndim]


def test_a_stored_second_moment_may_name_every_axis_of_its_parameter():
    box = functools.partial(nn.Partitioned, names=("rows", None))
    moments = optax.ScaleByAdamState(np.int32(0), box(0 * START), box(np.float32(0)))
    stored = moments, optax.EmptyState()
    updates, state = OPTIMIZERS["adam"](CIRCLE).update(box(-START[::-1]), stored, box(START))
    assert_close(START + updates.value, END, 1e-5)
    assert jax.tree.structure(state) == jax.tree.structure(stored)


# The optimizers for networks, on each framework's own layers

TARGET = normal(4, 6, seed=1)
RATE = optax.cosine_decay_schedule(0.1, 300)


def misfit(layer):
    """Least where the layer's matrix is nearest to the target."""
    return jnp.sum((layer(jnp.eye(4)) - TARGET) ** 2)


def fit_linen(layer, prepare):
    params, optimizer = prepare(layer.init(key(), jnp.eye(4)))
    found, _ = train(optimizer, lambda p, _: misfit(lambda x: layer.apply(p, x)), params, 300)
    return layer.apply(found, jnp.eye(4))


def fit_nnx(layer, prepare, wrt=nnx.Param):
    params, rule = prepare(nnx.state(layer, wrt))
    nnx.update(layer, params)
    optimizer = nnx.Optimizer(layer, rule, wrt=wrt)

    @nnx.jit
    def step(layer, optimizer):
        optimizer.update(layer, nnx.grad(misfit, argnums=nnx.DiffState(0, wrt))(layer))

    for _ in range(300):
        step(layer, optimizer)
    return layer(jnp.eye(4))


def fit_equinox(layer, prepare):
    layer, optimizer = prepare(layer)

    @eqx.filter_jit
    def step(layer, state):
        grads = eqx.filter_grad(lambda layer: misfit(jax.vmap(layer)))(layer)
        updates, state = optimizer.update(grads, state, layer)
        return eqx.apply_updates(layer, updates), state

    state = optimizer.init(eqx.filter(layer, eqx.is_array))
    for _ in range(300):
        layer, state = step(layer, state)
    return jax.vmap(layer)(jnp.eye(4))


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
@pytest.mark.parametrize("build", [rj.optim.adamw, rj.optim.muon])
@pytest.mark.parametrize("framework", ["linen", "nnx", "equinox"])
def test_a_wide_layer_reaches_the_polar_factor(framework, build, precision):
    def prepare(params):
        rules = {"layers/*/weight" if framework == "equinox" else "*kernel": rj.Orthonormal}
        manifold = rj.optim.select(params, rules)
        return rj.optim.nearest(manifold, params), build(manifold, RATE)

    options = {"use_bias": False, "param_dtype": jnp.dtype(precision)}
    if framework == "linen":
        boxed = nn.with_partitioning(nn.initializers.lecun_normal(), (None, None))
        found = fit_linen(nn.Dense(6, kernel_init=boxed, **options), prepare)
    elif framework == "nnx":
        found = fit_nnx(nnx.Linear(4, 6, rngs=nnx.Rngs(0), **options), prepare)
    else:
        layer = eqx.nn.MLP(4, 6, 1, 0, use_final_bias=False, dtype=jnp.dtype(precision), key=key())
        found = fit_equinox(layer, prepare)
    assert_close(found, scipy.linalg.polar(TARGET)[0], 1e-3 if precision == "float32" else 2**-8)


class LinenAdapter(nn.Module):
    @nn.compact
    def __call__(self, x):
        x = nn.Dense(2, use_bias=False, name="lora_a")(x)
        return nn.Dense(6, use_bias=False, kernel_init=nn.initializers.zeros, name="lora_b")(x)


class EquinoxAdapter(eqx.Module):
    lora_a: eqx.nn.Linear
    lora_b: eqx.nn.Linear
    activation: object = jnp.positive

    def __call__(self, x):
        return self.activation(self.lora_b(self.lora_a(x)))


@pytest.mark.slow
@pytest.mark.parametrize("framework", ["linen", "nnx", "nnx in bfloat16", "equinox"])
def test_an_adapter_reaches_the_truncated_svd(framework):
    def prepare(params):
        return params, rj.optim.lora(RATE, weight_decay=0)

    is_half = "bfloat16" in framework
    if framework == "linen":
        found = fit_linen(LinenAdapter(), prepare)
    elif framework == "equinox":
        layers = (eqx.nn.Linear(m, n, False, key=key(m)) for m, n in [(4, 2), (2, 6)])
        found = fit_equinox(EquinoxAdapter(*layers), prepare)
    else:
        options = {"param_dtype": jnp.bfloat16 if is_half else jnp.float32, "rngs": nnx.Rngs(0)}
        base = nnx.Linear(4, 6, kernel_init=nnx.initializers.zeros, **options)
        found = fit_nnx(nnx.LoRA(4, 2, 6, base_module=base, **options), prepare, nnx.LoRAParam)
    u, s, vt = np.linalg.svd(TARGET)
    assert_close(found, u[:, :2] * s[:2] @ vt[:2], 0.02 if is_half else 1e-3)
