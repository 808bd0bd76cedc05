"""Solves on four CPU devices, in one process or in two. `test_sharding.py` runs this script.

Usage: sharded_solves.py auto|explicit [PORT PROCESS]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import riemannjax as rj

mode, *distributed = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2 if distributed else 4)
if distributed:
    address = f"127.0.0.1:{distributed[0]}"
    jax.distributed.initialize(
        address,
        2,
        int(distributed[1]),
        coordinator_bind_address=address,
        initialization_timeout=120,
    )
axis_type = AxisType.Explicit if mode == "explicit" else AxisType.Auto
mesh = jax.make_mesh((4,), ("devices",), axis_types=(axis_type,))

rng = np.random.default_rng(0)
samples = rng.standard_normal((32, 16))
covariance = samples.T @ samples
eigenvalues, eigenvectors = np.linalg.eigh(covariance)
stiefel, weights = rj.Stiefel(16, 2), np.array([2.0, 1.0])
starts = np.linalg.qr(rng.standard_normal((8, 16, 2)))[0]


def split(array, spec=None):
    sharding = NamedSharding(mesh, P("devices") if spec is None else spec)
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def cost(x, samples):
    return -jnp.sum((samples @ x) ** 2 * weights)


def solve(x0, samples):
    return rj.minimize(cost, stiefel, x0, args=(samples,), tol=1e-10)


def assert_equal(sharded, whole, *, stays_split):
    assert sharded.sharding.is_fully_replicated != stays_split, sharded.sharding
    for shard in sharded.addressable_shards:
        np.testing.assert_allclose(shard.data, np.asarray(whole)[shard.index], atol=1e-9)


restarts = jax.jit(jax.vmap(solve, (0, None)))
unsharded = jax.tree.map(lambda *lanes: np.stack(lanes), *(solve(x0, samples) for x0 in starts))
minimum = -eigenvalues[-2:] @ weights[::-1]
np.testing.assert_allclose(unsharded.value, minimum)

with jax.set_mesh(mesh):
    over_starts = restarts(split(starts), samples)
assert_equal(over_starts.x, unsharded.x, stays_split=True)

over_rows = solve(split(starts[0]), split(samples))
assert_equal(over_rows.x, unsharded.x[0], stays_split=True)
assert_equal(over_rows.value, minimum, stays_split=False)

best = rj.multistart(cost, stiefel, starts, args=(samples,), tol=1e-10, mesh=mesh, chunk_size=1)
assert_equal(best.values, unsharded.value, stays_split=True)
assert "CONVERGED" in repr(best)

certificate = rj.certify(cost, stiefel, over_rows.x, args=(split(samples),), key=jax.random.key(0))
assert certificate.is_minimum

solver, objective = rj.GradientDescent(), rj.Objective(cost, stiefel, args=(split(samples),))
first = solver.init(objective, split(starts[0]), tol=1e-3)
assert_equal(first.x, starts[0], stays_split=True)
second = solver.step(objective, first)
assert second.value < first.value and not second.x.sharding.is_fully_replicated

# Like leaves are stacked inside the solve, and each still comes back sharded as it went in.
square = rng.standard_normal((4, 4))
specs = [P("devices"), P(None, "devices"), P(), P("devices")]
for count in (2, 4):
    leaves = [split(square, spec) for spec in specs[:count]]
    ones = rj.minimize(
        lambda x: sum(jnp.sum((leaf - 1) ** 2) for leaf in x),
        rj.Product([rj.Euclidean(4, 4)] * count),
        leaves,
        solver=rj.GradientDescent(step_size=0.5),
        tol=1e-9,
    )
    for found, given in zip(ones.x, leaves, strict=True):
        assert found.sharding.is_equivalent_to(given.sharding, 2), (count, found.sharding)
        assert_equal(found, np.ones((4, 4)), stays_split=given.sharding.spec != P())

# By the envelope theorem the value's gradient is that of the cost at the solution.
with jax.set_mesh(mesh):
    slope = jax.jit(jax.grad(lambda samples: solve(starts[0], samples).value))(split(samples))
leading = eigenvectors[:, :-3:-1]
assert_equal(slope, -2 * samples @ (leading * weights) @ leading.T, stays_split=True)
