"""The Karcher mean of covariance matrices beside pyRiemann's, as a user calls each."""

import argparse
import sys
import time

import jax
import numpy as np
import scipy.linalg
from measure import in_turns

import riemannjax as rj

TOL = 1e-8
COUNT, CHANNELS = 576, 22
#: The standard deviation of the logarithm of a source's amplitude, from trial to trial.
SPREADS = (0.15, 0.3, 0.5, 1.0)


def covariances(rng, count, n, spread):
    """Sample covariances of mixed sources whose strengths vary between trials, as in EEG."""
    samples = 12 * n
    mixing = np.linalg.qr(rng.normal(size=(n, n)))[0] * np.geomspace(1, 0.03, n)
    drifting = mixing @ (np.eye(n) + rng.normal(0, spread / (2 * n**0.5), (count, n, n)))
    sources = rng.normal(size=(count, n, samples)) * rng.lognormal(0, spread, (count, n, 1))
    trials = drifting @ sources
    return trials @ trials.mT / samples


def gradient_norm(mean, matrices):
    """That of half the mean squared distance, by neither library."""
    inverse = np.linalg.inv(np.linalg.cholesky(mean))
    values, bases = np.linalg.eigh(inverse @ matrices @ inverse.T)
    return np.linalg.norm(np.mean((bases * np.log(values)[:, None]) @ bases.mT, axis=0))


def compare(label, matrices, peer):
    """Print a row of the table. Return whether both sides reached the tolerance and one mean."""

    def build():
        return rj.problems.frechet_mean(rj.SPD(matrices.shape[1]), matrices)

    def solve(problem):
        return problem.solve(problem.start, tol=TOL)

    began = time.perf_counter()
    problem = build()
    found = jax.block_until_ready(solve(problem))
    first = time.perf_counter() - began
    means = np.asarray(found.x), peer(matrices, tol=TOL)
    norms = [gradient_norm(mean, matrices) for mean in means]
    apart = np.linalg.norm(np.log(scipy.linalg.eigvalsh(*means)))
    calls = {
        "build": build,
        "solve": lambda: solve(problem),
        "both": lambda: solve(build()),
        "peer": lambda: peer(matrices, tol=TOL),
    }
    times = in_turns(calls)
    # The cost is 1-strongly convex, so each mean lies within its gradient norm of the true one.
    agree = bool(found.converged) and max(norms) <= TOL and apart <= 2 * TOL
    print(
        f"| {label} | {first:.2f} | {' | '.join(f'{took:.4f}' for took in times.values())} "
        f"| {times['peer'] / times['both']:.2f} | {found.stats.grad_evals} "
        f"| {found.stats.hvp_evals} | {norms[0]:.0e}, {norms[1]:.0e} | {apart:.0e} |"
    )
    return agree


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=float, default=1, help="scales the count and the channels")
    parser.add_argument(
        "--file", help="a .npy file of shape (count, n, n), in place of generated data"
    )
    options = parser.parse_args()
    try:
        from pyriemann.geometry.mean import mean_riemann
    except ImportError as error:
        sys.exit(f"{error}. Get the peer with: pip install pyriemann==0.12")
    jax.config.update("jax_enable_x64", True)

    if options.file is None:
        rng = np.random.default_rng(options.seed)
        count, n = (max(2, round(options.size * full)) for full in (COUNT, CHANNELS))
        sets = {f"spread {spread}": covariances(rng, count, n, spread) for spread in SPREADS}
    else:
        sets = {options.file: np.load(options.file).astype(float)}
    count, n, _ = next(iter(sets.values())).shape
    print(
        f"{count} matrices of size {n}, to {TOL}, on jax {jax.__version__}. Times are in seconds."
    )
    print(
        "| data | first call | build | solve | both | pyRiemann | speed-up | gradients | products "
        "| gradient norms | distance apart |"
    )
    print("| --- " * 11 + "|")
    missed = [label for label, data in sets.items() if not compare(label, data, mean_riemann)]
    if missed:
        sys.exit(f"One side missed the tolerance or the other's mean on: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
