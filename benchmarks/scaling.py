"""Time per Hessian product and memory of max-cut at rank 32, from 2,000 nodes to 20,000."""

import argparse
import multiprocessing

import jax
import numpy as np
from instances import graph
from measure import compile_for, peak_bytes, seconds

#: The bound that each solve must pass: about a relative 2e-5 below the relaxation's optimum.
BOUNDS = {"G22": 14135.7, "G55": 11039.2, "G81": 15655.9}


def prepare(name, seed):
    jax.config.update("jax_enable_x64", True)
    problem = graph(name, rank=32)
    return problem, problem.initial_point(jax.random.key(seed))


def bound(problem, value):
    return (np.sum(np.asarray(problem.args[0].data)) / 2 - np.asarray(value)) / 2


def steps_to_pass(name, seed):
    problem, x0 = prepare(name, seed)
    values = problem.solve(x0, tol=1e-2, max_steps=32, history=True).history.value
    passed = bound(problem, values) > BOUNDS[name]
    return int(np.argmax(passed)) if passed.any() else None


def measure(name, seed, steps):
    problem, x0 = prepare(name, seed)
    compiled = compile_for(lambda p, x0: p.solve(x0, tol=1e-2, max_steps=steps), problem, x0)
    before = peak_bytes()
    solution = jax.block_until_ready(compiled.call())
    peak, products = peak_bytes(), solution.stats.hvp_evals
    warm, _ = seconds(compiled.call)
    (adjacency,) = problem.args
    return (
        f"{name}: {adjacency.shape[0]:5} nodes {adjacency.nse // 2:5} edges  "
        f"bound {bound(problem, solution.value):.3f}  {products} products  "
        f"{warm:.2f} s  {1e3 * warm / products:.2f} ms a product  solve {compiled.megabytes:.1f} MB"
        f"  process {before / 1e6:.0f} MB when compiled, {peak / 1e6:.0f} MB when solved"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    # A process for each task, so that each has its own peak of memory.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, target in BOUNDS.items():
            steps = pool.apply(steps_to_pass, (name, seed))
            missed = f"{name}: the bound did not pass {target}"
            print(missed if steps is None else pool.apply(measure, (name, seed, steps)))


if __name__ == "__main__":
    main()
