"""The three figures of Section 9 of the ARC paper: gradient norm by time, calls and steps."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from instances import SIX, SOLVERS, instance
from measure import seconds

AXES = {"time": "seconds", "calls": "gradient and Hessian calls", "steps": "outer iterations"}
MAX_STEPS = 5000


def curves(problem, x0, solver):
    """For each axis, its values and the gradient norms there, down to 1e-9."""
    solution = problem.solve(x0, solver=solver, tol=1e-9, max_steps=MAX_STEPS, history=True)
    steps = np.arange(solution.stats.steps + 1)
    history = jax.tree.map(lambda column: np.asarray(column)[steps], solution.history)

    def stopped_at(step):
        return problem.solve(x0, solver=solver, tol=1e-9, max_steps=step)

    # A compiled loop has no clock, so each time is that of a solve that stops there.
    timed = np.unique(np.linspace(0, steps[-1], 8).round().astype(int))
    times = [seconds(stopped_at, int(step), budget=0.05)[0] for step in timed]
    times = np.minimum.accumulate(times[::-1])[::-1]  # a part takes no longer than the whole
    return {
        "time": (times, history.grad_norm[timed]),
        "calls": (history.grad_evals + history.hvp_evals, history.grad_norm),
        "steps": (steps, history.grad_norm),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", type=Path, default=Path("build/figures"))
    folder = parser.parse_args().figures
    jax.config.update("jax_enable_x64", True)
    figures = {axis: plt.subplots(2, 3, figsize=(12, 6.5), layout="constrained") for axis in AXES}
    for place, name in enumerate(SIX):
        problem, _, x0, _ = instance(name)
        for label in list(SOLVERS)[:4]:
            found = curves(problem, x0, SOLVERS[label])
            calls, grad_norm = found["calls"]
            print(f"{name:12}{label:20}{calls[-1]:6} calls to {grad_norm[-1]:.0e}")
            if label == "ConjugateGradient":  # its many cheap steps would flatten the others
                del found["steps"]
            for axis, curve in found.items():
                panel = figures[axis][1].flat[place]
                panel.semilogy(*curve, ".-", markersize=3, label=label)
                panel.set(title=name, xlabel=AXES[axis], ylabel="gradient norm")
                panel.locator_params("x", nbins=5)
    folder.mkdir(parents=True, exist_ok=True)
    for axis, (figure, panels) in figures.items():
        panels.flat[0].legend()
        figure.savefig(folder / f"gradient-norm-by-{axis}.png", dpi=100)


if __name__ == "__main__":
    main()
