"""Gradient evaluations against the tolerance and the spectral gap, as printed and adaptive.

The cost is the Rayleigh quotient on Sphere(100) with ‖A‖ = 1, for which ℓ = 2.5 and ρ = 9.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import riemannjax as rj

N, RUNS = 100, 3
CONSTANTS = {"smoothness": 2.5, "hessian_lipschitz": 9.0}
FORMS = {
    "as printed": {
        "gradient descent": rj.GradientDescent.from_theory(smoothness=2.5),
        "PRGD": rj.PRGD.from_theory(**CONSTANTS, cost_gap=0.5),
        "TAGD": rj.TAGD.from_theory(**CONSTANTS),
        "PTAGD": rj.PTAGD.from_theory(**CONSTANTS, cost_gap=0.5),
    },
    "adaptive": {
        "gradient descent": rj.GradientDescent(),
        "PRGD": rj.PRGD(),
        "TAGD": rj.TAGD(),
        "PTAGD": rj.PTAGD(),
        "CG": rj.ConjugateGradient(),
    },
}
TOLERANCES, GAPS = np.logspace(-3, -7, 5), np.logspace(-1, -3, 5)
SWEEPS = {
    "1 / tolerance (gap 1e-3)": (1 / TOLERANCES, [(1e-3, tol) for tol in TOLERANCES]),
    "1 / gap (tolerance 1e-6)": (1 / GAPS, [(gap, 1e-6) for gap in GAPS]),
}


@jax.jit
def median_evaluations(solver, gap, tol):
    # Eigenvalues that crowd toward the gap keep a Krylov method from simply resolving it.
    spectrum = jnp.append(0, jnp.geomspace(gap, 1, N - 1))
    sphere = rj.Sphere(N)

    def run(key):
        x0 = sphere.random_point(jax.random.fold_in(key, 1))
        options = {"solver": solver, "tol": tol, "key": key, "max_steps": 10**7}
        return rj.minimize(lambda x: jnp.sum(spectrum * x**2) / 2, sphere, x0, **options)

    runs = jax.lax.map(run, jax.random.split(jax.random.key(0), RUNS))
    return jnp.median(runs.stats.grad_evals), runs.converged.all()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, default=Path("build/figures/acceleration.png"))
    path = parser.parse_args().figure
    jax.config.update("jax_enable_x64", True)
    figure, axes = plt.subplots(2, 2, figsize=(10, 8), sharey="row", layout="constrained")
    for row, (form, solvers) in zip(axes, FORMS.items(), strict=True):
        for axis, (sweep, (inverse, cases)) in zip(row, SWEEPS.items(), strict=True):
            for name, solver in solvers.items():
                counts, converged = np.array(
                    [median_evaluations(solver, *case) for case in cases]
                ).T
                assert converged.all(), (form, name)
                slope = np.polyfit(np.log(inverse), np.log(counts), 1)[0]
                axis.loglog(inverse, counts, "o-", label=f"{name}: slope {slope:.2f}")
                print(f"{form:10} {name:16} {sweep:26} slope {slope:5.2f} {counts.astype(int)}")
            axis.set(title=form, xlabel=sweep, ylabel="gradient evaluations")
            axis.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    main()
