"""What does not fit is refused, with the path of the leaf."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_close

import riemannjax as rj

FRAME = np.eye(3, 2, dtype=np.float32)
BIAS = np.zeros(2, np.float32)
MANIFOLD = {"layer": {"kernel": rj.Stiefel(3, 2), "bias": None}}
KERNEL = r"params\['layer'\]\['kernel'\]"


def layer(kernel=FRAME, **more):
    return {"layer": {"kernel": kernel, "bias": BIAS, **more}}


@pytest.fixture(params=[rj.optim.sgd, rj.optim.adam])
def build(request):
    return lambda manifold=MANIFOLD: request.param(manifold, 0.1)


@pytest.mark.parametrize(
    ("params", "error", "message"),
    [
        (layer(FRAME.T), ValueError, KERNEL + r" has shape \(2, 3\), but Stiefel expects \(3, 2\)"),
        (layer(FRAME.astype(int)), TypeError, KERNEL + " is int32, but Stiefel expects float32"),
        (layer(FRAME.astype(jnp.bfloat16)), TypeError, KERNEL + " must be .* got bfloat16"),
        (layer(FRAME * 1j), TypeError, KERNEL + " is complex64, but Stiefel expects real"),
        (layer(scale=BIAS), ValueError, r"no entry for params\['layer'\]\['scale'\]"),
        ({"layer": {"weight": FRAME, "bias": BIAS}}, ValueError, KERNEL + ", which does not exist"),
        ({"params": layer()}, ValueError, r"params has \['params'\]"),
        ({"layer": FRAME}, ValueError, r"params\['layer'\] is an array, but .* \['kernel'\]"),
    ],
)
def test_parameters_that_do_not_fit(build, params, error, message):
    with pytest.raises(error, match=message):
        build().init(params)
    with pytest.raises(error, match=message):
        build().update(params, jax.eval_shape(build().init, layer()), params)


@pytest.mark.parametrize("kernel", [2 * FRAME, np.nan * FRAME])
def test_a_start_off_the_manifold(build, kernel):
    with pytest.raises(ValueError, match=KERNEL + " does not lie on Stiefel.*nearest"):
        build().init(layer(kernel))


def test_the_path_leads_into_products_and_powers(build):
    manifold = [rj.Product({"a": rj.Power(rj.Product((rj.Sphere(2),)), 4)})]
    with pytest.raises(ValueError, match=r"params\[0\]\['a'\]\[0\] has shape \(3, 2\)"):
        build(manifold).init([{"a": (FRAME,)}])


def test_a_real_leaf_on_a_complex_manifold(build):
    with pytest.raises(TypeError, match="params is float32, but Stiefel expects complex64"):
        build(rj.Stiefel(3, 2, field=complex)).init(FRAME)


def test_update_needs_params_and_matching_gradients(build):
    state = jax.eval_shape(build().init, layer())
    with pytest.raises(ValueError, match=KERNEL + r".*update\(grads, state, params\)"):
        build().update(layer(), state)
    with pytest.raises(ValueError, match=KERNEL + r": expected shape \(3, 2\), got shape \(2,\)"):
        build().update(layer(BIAS), state, layer())
    with pytest.raises(ValueError, match=KERNEL + r": expected shape \(3, 2\), got no array"):
        build().update(layer(None), state, layer())


def test_one_manifold_stands_for_every_point_below_it():
    optimizer = rj.optim.sgd({"axes": rj.Sphere(2)}, 0.75)
    params = {"axes": [np.array([1, 0], np.float32), {"inner": np.array([0, 1], np.float32)}]}
    updates, _ = optimizer.update(optax.tree.ones_like(params), optimizer.init(params), params)
    assert_close(optax.apply_updates(params, updates), [0.8, -0.6, -0.6, 0.8], 1e-6)
    with pytest.raises(ValueError, match=r"params\['axes'\]\[1\] has shape \(3, 2\)"):
        optimizer.init({"axes": [BIAS, FRAME]})


def test_so_does_a_power_of_a_product():
    optimizer = rj.optim.sgd(rj.Power(rj.Product({"axis": rj.Sphere(2)}), 1), 0.75)
    params = [{"axis": row[None]} for row in np.eye(2, dtype=np.float32)]
    updates, _ = optimizer.update(optax.tree.ones_like(params), optimizer.init(params), params)
    assert_close(optax.apply_updates(params, updates), [0.8, -0.6, -0.6, 0.8], 1e-6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rj.optim.adam({"a": rj.Sphere}, 0.1), TypeError, r"manifold\['a'\] must be a"),
        (lambda: rj.optim.sgd(0.1, MANIFOLD), TypeError, "learning_rate must be a real scalar"),
        (lambda: rj.optim.adam(MANIFOLD, None), TypeError, "learning_rate must be a real scalar"),
        (lambda: rj.optim.adam(MANIFOLD, -1), ValueError, "learning_rate must be .* >= 0, got -1"),
        (lambda: rj.optim.adam(MANIFOLD, 1, b2=1), ValueError, "b2 must be .* < 1, got 1"),
        (lambda: rj.optim.adam(MANIFOLD, 1, eps=0), ValueError, "eps must be .* > 0, got 0"),
        (lambda: rj.optim.sgd(MANIFOLD, 1, momentum=2), ValueError, "momentum must be"),
        (lambda: rj.optim.sgd(MANIFOLD, 1, nesterov=True), ValueError, "needs a momentum"),
        (lambda: rj.optim.wrap(MANIFOLD, optax.adam), TypeError, "such as optax.adam"),
    ],
)
def test_bad_settings(call, error, message):
    with pytest.raises(error, match=message):
        call()
