"""ICA beside Picard, and joint diagonalization beside qndiag, on an EEG recording.

It needs `pip install python-picard==0.8.2 numexpr qndiag==0.1`.
"""

import argparse
import functools
import sys
import time
from pathlib import Path

import jax
import numpy as np
import scipy.stats

import riemannjax as rj

EEG = Path(__file__).resolve().parents[2] / "shared" / "data" / "eeg" / "eeglab_data.fdt"
CHANNELS, WINDOW, TOL = 32, 256, 1e-6


def whitened(path):
    signals = np.fromfile(path, "<f4").reshape(-1, CHANNELS).T.astype(float)
    signals -= signals.mean(axis=1, keepdims=True)
    axes, spreads, _ = np.linalg.svd(signals, full_matrices=False)
    return (axes / spreads).T @ signals * signals.shape[1] ** 0.5


def contests(signals):
    """For each problem: how we build it, the peer's solve from a start, and the cost in NumPy."""
    from picard import picard
    from qndiag import qndiag

    count = signals.shape[1] // WINDOW
    windows = np.stack(np.split(signals[:, : count * WINDOW], count, axis=1))
    matrices = windows @ windows.mT / WINDOW

    def by_picard(ortho, start):
        settings = {"extended": False, "whiten": False, "centering": False, "max_iter": 2000}
        return picard(signals, ortho=ortho, w_init=start, tol=1e-7, **settings)[1]

    def ica_cost(w):
        sources = w @ signals
        return np.logaddexp(sources, -sources).sum(axis=0).mean() - np.linalg.slogdet(w)[1]

    def pham_cost(w):
        variances = np.diagonal(w @ matrices @ w.T, axis1=1, axis2=2)
        return np.log(variances).sum(axis=1).mean() / 2 - np.linalg.slogdet(w)[1]

    def ica(ortho):
        build = functools.partial(rj.problems.ica, signals, ortho)
        return build, functools.partial(by_picard, ortho), ica_cost

    return {
        "ICA": ica(False),
        "orthogonal ICA": ica(True),
        "joint diagonalization": (
            functools.partial(rj.problems.joint_diagonalization, matrices),
            lambda start: qndiag(matrices, B0=start, tol=TOL, max_iter=20_000)[0],
            pham_cost,
        ),
    }


def timed(function, *arguments):
    # The threads of BLAS spin for a while after a call, and would slow down the next side.
    time.sleep(0.2)
    began = time.perf_counter()
    result = np.asarray(function(*arguments))
    return time.perf_counter() - began, result


def race(build, peer, cost, starts):
    """The cells of a row. Our times include building the problem."""

    def ours(tol, start):
        return build().solve(start, tol=tol).raise_if_failed().x

    sides = [peer, functools.partial(ours, TOL), functools.partial(ours, None)]
    firsts = [timed(side, starts[0])[0] for side in sides[1:]]
    runs = [[timed(side, start) for side in sides] for start in starts]
    times, costs = np.median([[(took, cost(w)) for took, w in run] for run in runs], axis=0).T
    cells = [f"{times[0]:.2f}", f"{costs[0]:.3f}", f"{costs[1]:.3f}"]
    for took, first in zip(times[1:], firsts, strict=True):
        cells += [f"{took:.2f}", f"{times[0] / took:.1f}", f"{first:.1f}"]
    return cells


def gradients(problem, starts):
    """The cells of a row: the median gradients of LBFGS and TAGD, and ARC's products."""

    def median(solver, count="grad_evals", **options):
        runs = [problem.solve(start, solver=solver, tol=TOL, **options) for start in starts]
        return np.median([getattr(run.raise_if_failed().stats, count) for run in runs])

    cells = []
    for options in ({}, {"preconditioner": None}):
        lbfgs, tagd = (median(solver, **options) for solver in (rj.LBFGS(), rj.TAGD()))
        products = median(rj.ARC(), "hvp_evals", **options)
        cells += [f"{lbfgs:.0f}", f"{tagd:.0f}", f"{tagd / lbfgs:.2f}", f"{products:.0f}"]
    return cells


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--file", type=Path, default=EEG, help="raw float32, of 32 channels")
    parser.add_argument("--starts", type=int, default=5, help="the identity, then rotations")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--counts", action="store_true", help="count gradients, and time nothing")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    try:
        problems = contests(whitened(options.file))
    except (ImportError, OSError) as error:
        sys.exit(f"{error}\n\n{__doc__}")
    rotations = scipy.stats.special_ortho_group(CHANNELS, seed=options.seed)
    starts = [np.eye(CHANNELS), *(rotations.rvs() for _ in range(options.starts - 1))]
    if options.counts:
        titles = ["LBFGS", "TAGD", "ratio", "ARC's products"]
        titles += [f"without: {title}" for title in titles]
    else:
        titles = ["peer, s", "its cost", "our cost", "tol: s", "speed-up", "first call, s"]
        titles += ["no tol: s", "speed-up", "first call, s"]
    print("| problem |", " | ".join(titles), "|")
    print("| --- " * (len(titles) + 1) + "|")
    for name, (build, peer, cost) in problems.items():
        cells = gradients(build(), starts) if options.counts else race(build, peer, cost, starts)
        print("|", " | ".join([name, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
