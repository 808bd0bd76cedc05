"""Cost, gradient and Hessian evaluations on the six problems, under the default stopping rule."""

import argparse
import statistics

import jax
from instances import SIX, SOLVERS, instance

import riemannjax as rj


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--problems", nargs="+", choices=SIX, default=SIX)
    parser.add_argument("--tol", type=float, help="stop at this gradient norm instead")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    instances = [instance(name) for name in options.problems]
    print("| solver |", " | ".join(options.problems), "| geometric mean |")
    print("| --- " * (len(instances) + 2) + "|")
    for name in options.solvers:
        counts, cells = [], []
        for case in instances:
            found = case.tuned.solve(case.x0, solver=SOLVERS[name], tol=options.tol)
            stats, status = found.stats, rj.Status(found.status).name
            counts.append(int(stats.cost_evals + stats.grad_evals + stats.hvp_evals))
            cells.append(f"{counts[-1]:,}" + ("" if found.converged else f" ({status})"))
        mean = statistics.geometric_mean(counts)
        print(f"| {name} |", " | ".join(cells), f"| {mean:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
