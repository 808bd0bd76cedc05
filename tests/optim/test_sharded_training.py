"""The number of devices is fixed when JAX starts, so each test runs this file as a script."""

import contextlib
import functools
import itertools
import re
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import riemannjax as rj

pytestmark = pytest.mark.slow

FRAME = np.linalg.qr(np.random.default_rng(0).standard_normal((8, 4)))[0].astype(np.float32)
ROWS = FRAME / np.linalg.norm(FRAME, axis=1, keepdims=True)
GRAD = np.random.default_rng(1).standard_normal((8, 4)).astype(np.float32)
OPTIMIZERS = {
    "sgd": lambda manifold: rj.optim.sgd(manifold, 0.1, momentum=0.9),
    "adam": lambda manifold: optax.inject_hyperparams(rj.optim.adam)(manifold, 0.1),
    "wrap": lambda manifold: rj.optim.wrap(manifold, optax.sgd(0.1, 0.9)),
}


@pytest.mark.parametrize(
    "case", ["explicit_axes", "flax_annotations", "networks", "tables", "layers"]
)
def test_four_devices(case):
    if case == "flax_annotations":
        pytest.importorskip("flax")
    assert subprocess.run([sys.executable, __file__, case], timeout=900).returncode == 0


def frame_after_a_step(name):
    g = GRAD - FRAME @ (FRAME.T @ GRAD + GRAD.T @ FRAME) / 2
    u, _, vt = np.linalg.svd(FRAME - 0.1 * g / (np.linalg.norm(g) if name == "adam" else 1), False)
    return u @ vt


def rows_after_a_step(name):
    g = GRAD - ROWS * np.sum(ROWS * GRAD, 1, keepdims=True)
    y = ROWS - 0.1 * g / (np.linalg.norm(g, axis=1, keepdims=True) if name == "adam" else 1)
    return y / np.linalg.norm(y, axis=1, keepdims=True)


def assert_sharded(array, mesh, spec):
    assert array.sharding.is_equivalent_to(NamedSharding(mesh, spec), array.ndim), array.sharding


def explicit_axes():
    mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType.Explicit,))
    stiefel = rj.Stiefel(8, 4, retraction="polar")
    manifold = {"tall": stiefel, "wide": stiefel, "rows": rj.Oblique(8, 4), "free": None}
    specs = {"tall": P("d"), "wide": P(None, "d"), "rows": P("d"), "free": P("d")}
    shardings = {leaf: NamedSharding(mesh, spec) for leaf, spec in specs.items()}
    params = jax.device_put(dict.fromkeys(specs, FRAME) | {"rows": ROWS}, shardings)
    grads = jax.device_put(dict.fromkeys(specs, GRAD), shardings)
    for name, context, run in [
        ("adam", contextlib.nullcontext, jax.jit),
        ("adam", lambda: jax.set_mesh(mesh), lambda function: function),
        ("sgd", contextlib.nullcontext, lambda function: function),
        ("wrap", lambda: jax.set_mesh(mesh), jax.jit),
    ]:
        optimizer = OPTIMIZERS[name](manifold)
        with context():
            start = optimizer.init(params)
            updates, state = run(optimizer.update)(grads, start, params)
        plain = optax.adam(0.1) if name == "adam" else optax.sgd(0.1)
        expected = dict.fromkeys(("tall", "wide"), frame_after_a_step(name) - FRAME)
        expected["rows"] = rows_after_a_step(name) - ROWS
        expected["free"] = plain.update(GRAD, plain.init(FRAME))[0]
        for leaf in specs:
            np.testing.assert_allclose(updates[leaf], expected[leaf], atol=1e-5)
        for path, array in jax.tree.leaves_with_path((updates, start, state)):
            if array.ndim:
                assert_sharded(array, mesh, specs[path[-1].key])


def flax_annotations():
    import flax.linen as nn
    from flax import nnx

    manifold = {"kernel": rj.Stiefel(8, 4, retraction="polar"), "bias": None}
    annotation = (lambda *_: jnp.zeros((8, 4)) + FRAME), ("d", None)

    def linen_step(optimizer, mesh):
        net = nn.Dense(4, kernel_init=nn.with_partitioning(*annotation))
        params = net.init(jax.random.key(0), jnp.ones(8))["params"]
        params = jax.device_put(params, nn.get_sharding(params, mesh))
        shardings = nn.get_sharding(jax.eval_shape(optimizer.init, params), mesh)
        state = jax.jit(optimizer.init, out_shardings=shardings)(params)

        def step(params, state):
            grads = jax.grad(lambda p: jnp.sum(p["kernel"].value * GRAD))(params)
            updates, state = optimizer.update(grads, state, params)
            return optax.apply_updates(params, updates)["kernel"].value, state

        return jax.jit(step, out_shardings=(None, shardings))(params, state)[0]

    def nnx_step(optimizer, mesh):
        def step(net, optimizer):
            optimizer.update(net, nnx.grad(lambda net: jnp.sum(net.kernel[...] * GRAD))(net))

        with jax.set_mesh(mesh):
            net = nnx.Linear(8, 4, kernel_init=nnx.with_partitioning(*annotation), rngs=nnx.Rngs(0))
            nnx.jit(step)(net, nnx.Optimizer(net, optimizer, wrt=nnx.Param))
            return net.kernel[...]

    for step, name, axis_type in [
        (linen_step, "adam", AxisType.Auto),
        (nnx_step, "adam", AxisType.Auto),
        (nnx_step, "adam", AxisType.Explicit),
        (nnx_step, "sgd", AxisType.Explicit),
    ]:
        mesh = jax.make_mesh((4,), ("d",), axis_types=(axis_type,))
        kernel = step(OPTIMIZERS[name](manifold), mesh)
        np.testing.assert_allclose(kernel, frame_after_a_step(name), atol=1e-5)
        if axis_type == AxisType.Explicit:
            assert_sharded(kernel, mesh, P("d"))


def networks():
    """Like leaves, of which one is sharded otherwise, take the steps that they take unsharded."""
    pair = {"lora_a": FRAME[:, :2], "lora_b": GRAD.T[:2]}
    params = {
        "frames": [FRAME, FRAME, FRAME, FRAME, FRAME.T.astype(jnp.bfloat16)],
        "pairs": [pair] * 3,
        "rows": ROWS,
    }
    specs = {
        "frames": [P("d"), P("d"), P("d"), P(None, "d"), P(None, "d")],
        "pairs": [{"lora_a": P("d"), "lora_b": P(None, "d")}] * 3,
        "rows": P("d"),
    }
    manifold = rj.optim.select(params, {"frames/*": rj.Orthonormal, "rows": rj.UnitNorm})
    grads = optax.tree.random_like(jax.random.key(0), params)
    for optimizer in (
        rj.optim.adamw(manifold, 0.1),
        rj.optim.muon(manifold, 0.1),
        rj.optim.lora(0.1),
    ):

        @jax.jit
        def step(params, grads, state, optimizer=optimizer):
            updates, state = optimizer.update(grads, state, params)
            return optax.apply_updates(params, updates), state

        expected, _ = step(params, grads, jax.jit(optimizer.init)(params))
        for axis_type in AxisType.Auto, AxisType.Explicit:
            mesh = jax.make_mesh((4,), ("d",), axis_types=(axis_type,))
            shardings = jax.tree.map(functools.partial(NamedSharding, mesh), specs)
            sharded = jax.device_put((params, grads), (shardings, shardings))
            with jax.set_mesh(mesh):
                start = optimizer.init(sharded[0])
                found, state = step(*sharded, start)
            for a, b, spec in zip(*map(jax.tree.leaves, (found, expected, specs)), strict=True):
                tol = 100 * float(jnp.finfo(a.dtype).eps) if a.dtype == "float32" else 2**-7
                np.testing.assert_allclose(np.float32(a), np.float32(b), atol=tol)
                assert_sharded(a, mesh, spec)
            for a, b in zip(*map(jax.tree.leaves, (state, start)), strict=True):
                assert a.sharding.is_equivalent_to(b.sharding, a.ndim)


def tables():
    """A table stays sharded by rows, also through Orbax, and no device ever holds all of it."""
    rows, index = np.tile(ROWS, (125, 1)), np.array([1, 250, 2, 1000, 500, 501, 998, 999])
    expected, table = rows.copy(), rj.optim.sparse_adam(rj.Sphere(4), 0.1)
    grads = GRAD[index % 8]
    expected[index[index < 1000]] = rows_after_a_step("adam")[index[index < 1000] % 8]
    for axis_type, is_set in itertools.product((AxisType.Auto, AxisType.Explicit), (False, True)):
        mesh = jax.make_mesh((4,), ("d",), axis_types=(axis_type,))
        sharded = jax.device_put(rows, NamedSharding(mesh, P("d")))
        # The batch may be sharded too.
        batch = jax.device_put((index, grads), NamedSharding(mesh, P("d") if is_set else P()))
        with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
            under_jit = is_set and axis_type == AxisType.Explicit
            start = sharded, (jax.jit(table.init) if under_jit else table.init)(sharded)
            compiled = jax.jit(table.apply).lower(*start, *batch).compile()
            found = compiled(*start, *batch)
        assert not re.search(r"\[1000[],]", compiled.as_text())
        with tempfile.TemporaryDirectory() as folder, ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(f"{folder}/table", found)
            checkpointer.wait_until_finished()
            restored = checkpointer.restore(f"{folder}/table", start)
        np.testing.assert_allclose(restored[0], expected, atol=1e-5)
        jax.tree.map(np.testing.assert_array_equal, restored, found)
        for array in jax.tree.leaves((start, found, restored)):
            assert_sharded(array, mesh, P("d") if array.ndim else P())


def layers():
    """A sharded batch meets arrays that are not sharded, and the results stay sharded."""
    mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType.Explicit,))
    scales = np.exp(GRAD)
    with jax.set_mesh(mesh):
        x, points = jax.device_put((ROWS / 2, scales[..., None, None] * np.eye(2)), P("d"))
        distances = jax.jit(rj.hyperbolic.dist)(x, -ROWS / 2)
        means = jax.jit(rj.spd.mean)(points)
    np.testing.assert_allclose(distances, 2 * np.log(3), rtol=1e-5)
    np.testing.assert_allclose(np.asarray(means)[:, 0, 0], np.exp(GRAD.mean(1)), rtol=1e-5)
    for array in distances, means:
        assert_sharded(array, mesh, P("d"))


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    globals()[sys.argv[1]]()
