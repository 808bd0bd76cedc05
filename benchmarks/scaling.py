"""Time per Hessian product and memory of max-cut at rank 32, from 2,000 nodes to 20,000."""

import multiprocessing
import resource

import jax
from instances import graph
from measure import compile_for, seconds


def measure(name):
    jax.config.update("jax_enable_x64", True)
    problem = graph(name, rank=32)
    x0 = problem.initial_point(jax.random.key(0))
    compiled = compile_for(lambda problem, x0: problem.solve(x0, tol=0.1), problem, x0)
    warm, solution = seconds(compiled.function, problem, x0)
    (adjacency,), products = problem.args, solution.raise_if_failed().stats.hvp_evals
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(
        f"{name}: {adjacency.shape[0]:5} nodes {adjacency.nse // 2:5} edges  "
        f"bound {(adjacency.data.sum() / 2 - solution.value) / 2:.3f}  {products} products  "
        f"{warm:.2f} s  {1e3 * warm / products:.2f} ms a product  "
        f"solve {compiled.megabytes:.1f} MB  process peak {peak:.0f} MB"
    )


def main():
    # A process for each graph, so that each has its own peak of memory.
    for name in ("G22", "G55", "G81"):
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(name,))
        process.start()
        process.join()


if __name__ == "__main__":
    main()
