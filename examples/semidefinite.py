"""Solve a semidefinite program in Burer and Monteiro's factored form, and certify the answer.

Usage: python examples/semidefinite.py [FILE], for a file in SDPA's sparse format. Without one, the
program is that of the Lovász number of the 5-cycle, which is √5.
"""

import argparse
import sys
import time

import jax
import numpy as np

import riemannjax as rj


def lovasz_program(nodes, edges):
    """Maximize the sum of Y's entries, subject to a unit trace and zeros at the edges."""
    axes = np.eye(nodes)
    zeros = [np.outer(axes[i], axes[j]) + np.outer(axes[j], axes[i]) for i, j in edges]
    return np.ones((nodes, nodes)), [axes, *zeros], [1] + [0] * len(zeros)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="a program in SDPA's sparse format")
    parser.add_argument("--tol", type=float, help="the relative accuracy (default: 1e-5)")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)

    began = time.perf_counter()
    try:
        if options.file is None:
            program = lovasz_program(5, [(i, (i + 1) % 5) for i in range(5)])
        else:
            program = rj.io.read_sdpa(options.file)
        solution = rj.problems.semidefinite(program).solve(tol=options.tol)
        if solution.status not in ("infeasible", "unbounded"):
            solution.raise_if_failed()
    except (OSError, ValueError, rj.ConvergenceError) as error:
        sys.exit(f"error: {error}")
    seconds = time.perf_counter() - began

    (size, rank), stats = solution.factor.shape, solution.stats
    print(f"size {size}, {len(solution.multipliers)} constraints, rank {rank}")
    if solution.status == "infeasible":
        least = solution.min_eigenvalue
        print(
            f"infeasible: multipliers with cost -1 have a slack with least eigenvalue {least:.1e}"
        )
    elif solution.status == "unbounded":
        print(f"unbounded: a ray gains 1, and moves the constraints by {solution.violation:.1e}")
    else:
        print(f"optimum {solution.value:.9g}")
        print(f"violation {solution.violation:.1e}")
        print(f"least eigenvalue of the dual slack {solution.min_eigenvalue:.1e}")
    print(f"{stats.steps} steps, {stats.hvp_evals} products, {seconds:.1f} s with compilation")


if __name__ == "__main__":
    main()
