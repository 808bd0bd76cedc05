"""Gradients that LBFGS, TAGD and PTAGD take on five costs that are not quadratic.

Each figure is a median over random starts. A solve ends when the gradient norm is 1e-7 times that
at its start. A start counts only if all three solvers converge from it to the same cost.
"""

import argparse
import statistics

import jax
import jax.numpy as jnp
import numpy as np

import riemannjax as rj

SOLVERS = {"LBFGS": rj.LBFGS(), "TAGD": rj.TAGD(), "PTAGD": rj.PTAGD()}
REDUCTION = 1e-7


def thomson(rng, size):
    """Charges on a sphere. Rotating them all leaves the energy as it is."""
    n = round(30 * size)
    first, second = np.triu_indices(n, 1)

    def cost(x):
        return jnp.sum(jnp.sum((x[first] - x[second]) ** 2, axis=1) ** -0.5)

    return cost, rj.Oblique(n, 3), lambda: rng.standard_normal((n, 3))


def tyler(rng, size):
    """Tyler's estimator of scatter. The cost is the same at X and at cX."""
    n = round(10 * size)
    samples = rng.standard_normal((4 * n, n)) @ (np.eye(n) + rng.normal(0, n**-0.5, (n, n)))
    samples /= np.abs(rng.standard_normal((4 * n, 1)))

    def cost(x):
        forms = jnp.sum(samples * jnp.linalg.solve(x, samples.T).T, axis=1)
        return n * jnp.mean(jnp.log(forms)) + jnp.linalg.slogdet(x)[1]

    return cost, rj.SPD(n), lambda: np.cov(rng.standard_normal((n, 3 * n)))


def logistic(rng, size):
    """Logistic regression on features whose scales span a factor of 30."""
    n = round(40 * size)
    scales = np.geomspace(1, 30, n)
    features = rng.standard_normal((8 * n, n)) * scales
    signs = np.sign(features @ (rng.normal(0, 3 * n**-0.5, n) / scales) + rng.logistic(size=8 * n))

    def cost(w):
        return jnp.mean(jax.nn.softplus(-signs * (features @ w))) + 1e-4 * jnp.sum(w**2)

    return cost, rj.Euclidean(n), lambda: rng.normal(0, n**-0.5, n)


def diagonalization(rng, size):
    """The orthogonal basis in which six noisy matrices are nearest to diagonal."""
    n = round(12 * size)
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    noise = rng.normal(0, 0.02, (6, n, n))
    matrices = basis * rng.standard_normal((6, 1, n)) @ basis.T + noise + noise.transpose(0, 2, 1)

    def cost(q):
        return -jnp.sum(jnp.sum(q * (matrices @ q), axis=1) ** 2)

    return cost, rj.Stiefel(n, n), lambda: rng.standard_normal((n, n))


def rosenbrock(rng, size):
    """Rosenbrock's chain, a curved valley."""
    n = round(20 * size)

    def cost(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return cost, rj.Euclidean(n), lambda: rng.normal(0, 0.5, n)


COSTS = (thomson, tyler, logistic, diagonalization, rosenbrock)


def median_gradients(make, seed, size, starts):
    """Each solver's median, and the number of starts that count."""
    cost, manifold, draw = make(np.random.default_rng(seed), size)
    rows = []
    for key in jax.random.split(jax.random.key(seed), starts):
        x0 = manifold.nearest(jnp.asarray(draw()))
        tol = REDUCTION * manifold.norm(x0, rj.Objective(cost, manifold).evaluate(x0).grad)
        runs = [
            rj.minimize(cost, manifold, x0, solver=s, tol=tol, key=key) for s in SOLVERS.values()
        ]
        assert all(run.converged for run in runs), make.__name__
        if np.allclose([run.value for run in runs], runs[0].value, rtol=1e-7, atol=1e-7):
            rows.append([int(run.stats.grad_evals) for run in runs])
    assert rows, f"{make.__name__}: the solvers never agree; try more starts"
    return np.median(rows, axis=0), len(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=float, default=1, help="multiplies each dimension")
    parser.add_argument("--starts", type=int, default=9)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| cost | starts |", " | ".join(SOLVERS), "| TAGD / LBFGS | PTAGD / TAGD |")
    print("| --- " * 7 + "|")
    ratios = []
    for make in COSTS:
        (lbfgs, tagd, ptagd), kept = median_gradients(
            make, options.seed, options.size, options.starts
        )
        ratios.append(tagd / lbfgs)
        print(
            f"| {make.__name__} | {kept} | {lbfgs:,.0f} | {tagd:,.0f} | {ptagd:,.0f} "
            f"| {tagd / lbfgs:.2f} | {ptagd / tagd:.1f} |",
            flush=True,
        )
    print(f"Geometric mean of TAGD / LBFGS: {statistics.geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
