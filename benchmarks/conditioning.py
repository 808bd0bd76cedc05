"""How gradient evaluations grow with the condition number, near a Rayleigh quotient's minimizer.

Usage: python benchmarks/conditioning.py
"""

import jax
import jax.numpy as jnp
import numpy as np

import riemannjax as rj

CONDITION_NUMBERS = (1e2, 1e3, 1e4)
SIZE, STARTS, START_DISTANCE, REDUCTION = 200, 3, 0.01, 1e-8

#: Each entry builds a solver from the condition number. The Hessian's top eigenvalue is 1.
SOLVERS = {
    "RAGD()": lambda _: rj.RAGD(),
    "GeodesicMapAGD()": lambda _: rj.GeodesicMapAGD(),
    "RAGD.from_theory": lambda k: rj.RAGD.from_theory(smoothness=1.0, strong_convexity=1 / k),
    "GradientDescent()": lambda _: rj.GradientDescent(),
    "GradientDescent.from_theory": lambda _: rj.GradientDescent.from_theory(smoothness=1.0),
}


def rayleigh(x, eigenvalues):
    return jnp.sum(eigenvalues * x**2) / 2


def gradient_evaluations(build):
    """For each condition number, the median count over random starts. It needs float64."""
    sphere, minimizer = rj.Sphere(SIZE), jnp.eye(SIZE)[0]

    def solve(condition, key):
        # At the minimizer the Hessian's eigenvalues run from 1/condition to 1, in equal ratios.
        eigenvalues = jnp.append(0, condition ** jnp.linspace(-1, 0, SIZE - 1))
        x0 = sphere.exp(minimizer, START_DISTANCE * sphere.random_tangent(key, minimizer))
        tol = REDUCTION * jnp.linalg.norm(rj.grad(rayleigh, sphere)(x0, eigenvalues))
        options = {"solver": build(condition), "tol": tol, "max_steps": 1_000_000}
        return rj.minimize(rayleigh, sphere, x0, args=(eigenvalues,), **options)

    solve = jax.jit(solve)
    keys = jax.random.split(jax.random.key(0), STARTS)
    runs = [[solve(k, key).raise_if_failed() for key in keys] for k in CONDITION_NUMBERS]
    return np.median([[run.stats.grad_evals for run in row] for row in runs], axis=1)


def exponent(counts):
    """The least-squares slope of log(count) against log(condition number)."""
    return np.polyfit(np.log(CONDITION_NUMBERS), np.log(counts), 1)[0]


def main():
    jax.config.update("jax_enable_x64", True)
    print(f"{'condition number':28}", *(f"{k:8.0f}" for k in CONDITION_NUMBERS), "exponent")
    for name, build in SOLVERS.items():
        counts = gradient_evaluations(build)
        print(f"{name:28}", *(f"{count:8.0f}" for count in counts), f"{exponent(counts):8.2f}")


if __name__ == "__main__":
    main()
