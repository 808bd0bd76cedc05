"""The default solves on JAX's first device, beside the same ones on the CPU."""

import argparse
import functools

import jax
import numpy as np
import registrations
from instances import SIX, TOL, instance
from measure import seconds
from scipy.spatial.transform import Rotation

STARTS = 4096


def one_solve(name):
    problem, _, x0, _ = instance(name)
    return (lambda problem, x0: problem.solve(x0, tol=TOL)), (problem, x0)


def many_starts(name):
    problem = instance(name).tuned
    starts = jax.vmap(problem.manifold.random_point)(jax.random.split(jax.random.key(0), STARTS))
    return jax.vmap(lambda problem, x0: problem.solve(x0), (None, 0)), (problem, starts)


def many_fits():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(registrations.LANES, registrations.POINTS, 3))
    turns = Rotation.random(registrations.LANES, 1).as_matrix()
    targets = points @ turns.mT + rng.normal(0, 0.05, points.shape)
    return jax.vmap(registrations.fit), (points, targets)


CASES = {
    **{name: functools.partial(one_solve, name) for name in SIX},
    "starts": functools.partial(many_starts, "small-subspace"),
    "fits": many_fits,
}


def measured(device, solve, inputs):
    """The times of the first call and of a warm one, and the values reached."""
    inputs, solve = jax.device_put(inputs, device), jax.jit(solve)
    first, _ = seconds(solve, *inputs, budget=0, least=1)
    warm, found = seconds(solve, *inputs, budget=1)
    assert found.converged.all(), f"{device.device_kind}: {np.unique(found.status)}"
    return first, warm, np.asarray(found.value)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    print(f"{device.device_kind}, jax {jax.__version__}")
    print("| case | first, s | warm, s | CPU first, s | CPU warm, s | speed-up |")
    print("| --- " * 6 + "|")
    for name in options.cases:
        with jax.default_device(cpu):
            solve, inputs = CASES[name]()
        first, warm, values = measured(device, solve, inputs)
        cpu_first, cpu_warm, cpu_values = measured(cpu, solve, inputs)
        np.testing.assert_allclose(values, cpu_values, rtol=1e-8, atol=1e-8)
        times = f"{first:.1f} | {warm:.3g} | {cpu_first:.1f} | {cpu_warm:.3g}"
        print(f"| {name} | {times} | {cpu_warm / warm:.2g} |", flush=True)


if __name__ == "__main__":
    main()
