"""The time of a solve for each gradient or Hessian product, in float32 and in float64."""

import argparse
import functools

import jax
from instances import SIX, TOL, instance
from measure import in_turns

from riemannjax.linalg.vectors import cast_floats


def microseconds(problem, x0):
    steps = int(problem.solve(x0, tol=TOL).stats.steps)
    calls, counts = {}, {}
    for dtype in ("float32", "float64"):
        cast, start = cast_floats((problem, x0), dtype)
        # The last steps are beyond float32. Without them both take about the same path.
        calls[dtype] = functools.partial(cast.solve, start, tol=TOL, max_steps=max(steps - 2, 2))
        stats = calls[dtype]().stats
        counts[dtype] = int(stats.grad_evals + stats.hvp_evals)
    return [1e6 * took / counts[dtype] for dtype, took in in_turns(calls, rounds=2).items()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=SIX, choices=SIX)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.problems:
        tuned, plain, x0, _ = instance(name, options.seed)
        for label, problem in {"tuned": tuned, "plain": plain}.items():
            single, double = microseconds(problem, x0)
            print(f"{name:12}{label} {single:9.0f} µs {double:9.0f} µs  {single / double:.2f}")


if __name__ == "__main__":
    main()
