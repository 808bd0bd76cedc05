"""Separate the sources of a recording by ICA or by joint diagonalization, and draw them.

Usage: python examples/separate_sources.py [FILE]. Without a file, a mixture is generated. FILE is
.npy, .wav or comma-separated numbers, whose longer axis is time. With --channels it is raw
little-endian float32 with the channels of a sample together, as EEGLAB's .fdt is.
"""

import argparse
import importlib.util
import sys
from pathlib import Path

import jax
import numpy as np
import scipy.io.wavfile
import scipy.stats

import riemannjax as rj

WINDOW = 256
MOST_ROWS, MOST_SAMPLES = 12, 2000


def read_signals(path, channels=None):
    """Channels × samples."""
    if channels is not None:
        if channels < 1 or path.stat().st_size % (4 * channels):
            raise ValueError(f"{path} does not hold whole samples of {channels} float32 channels.")
        return np.fromfile(path, "<f4").reshape(-1, channels).T.astype(float)
    if path.suffix.lower() == ".npy":
        table = np.load(path)
    elif path.suffix.lower() == ".wav":
        table = scipy.io.wavfile.read(path)[1]
    elif path.suffix.lower() == ".fdt":
        raise ValueError(f"{path} does not say how many channels it has. Pass --channels.")
    else:
        rows = [line for line in path.read_text(encoding="utf-8-sig").splitlines() if line.strip()]
        # With comments allowed, a row that starts with #N/A would be dropped unseen.
        settings = {"delimiter": ",", "quotechar": '"', "comments": None, "ndmin": 2}
        table = np.loadtxt(rows, **settings) if rows else np.zeros(0)
    if table.ndim != 2 or min(table.shape) < 2 or table.dtype.kind not in "iuf":
        raise ValueError(f"{path} must hold real numbers for two channels or more.")
    return (table.T if len(table) > table.shape[1] else table).astype(float)


def generated(samples=8192):
    """A mixing matrix, and its mixture of a pulse, blinks, bursts of a tone and swelling noise."""
    rng, t = np.random.default_rng(0), np.arange(samples)
    pulse = np.sin(t / 35) ** 40 * np.sign(np.sin(t / 17.5)) * (1.5 + np.sin(t / 500))
    blinks = np.convolve(rng.random(samples) < 0.002, np.hanning(80), "same")
    tone = np.sin(t / 3) * np.sin(t / 170) ** 8
    noise = rng.laplace(size=samples) * (1.2 + np.sin(t / 260))
    sources = np.stack([pulse, blinks, tone, noise])
    sources = scipy.stats.zscore(sources, axis=1) + rng.normal(0, 0.05, sources.shape)
    mixing = rng.normal(size=(4, 4))
    return mixing, mixing @ sources


def problem_of(method, centred, components):
    if method != "joint":
        return rj.problems.ica(centred, method == "orthogonal", components=components)
    count = centred.shape[1] // WINDOW
    if count < 2:
        raise ValueError(f"Joint diagonalization needs at least {2 * WINDOW} samples.")
    windows = np.stack(np.split(centred[:, : count * WINDOW], count, axis=1))
    return rj.problems.joint_diagonalization(windows @ windows.mT / WINDOW, components=components)


def plot(path, panels):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(13, 6), layout="constrained")
    for axis, (title, signals) in zip(axes, panels.items(), strict=True):
        shown = signals[:MOST_ROWS, :MOST_SAMPLES]
        heights = np.maximum(np.abs(shown).max(axis=1, keepdims=True), 1e-300)
        axis.plot((0.6 * shown / heights).T - np.arange(len(shown)), linewidth=0.6)
        axis.set(title=title, xlabel="sample", yticks=[])
    figure.savefig(path)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", type=Path, help="a recording")
    parser.add_argument("--channels", type=int, help="of a file of raw float32")
    parser.add_argument("--method", choices=["ica", "orthogonal", "joint"], default="ica")
    parser.add_argument("--components", type=int, help="how many sources, if fewer than channels")
    parser.add_argument("--plot", default="sources.png", help="image file (default: %(default)s)")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)

    try:
        if options.file is None:
            mixing, signals = generated()
        else:
            mixing, signals = None, read_signals(options.file, options.channels)
        centred = signals - signals.mean(axis=1, keepdims=True)
        problem = problem_of(options.method, centred, options.components)
        solution = problem.solve(problem.start).raise_if_failed()
    except (OSError, EOFError, ValueError, rj.ConvergenceError) as error:
        sys.exit(f"error: {error}")

    unmixing = np.asarray(solution.x)
    print(f"{len(signals)} channels, {signals.shape[1]} samples, {len(unmixing)} sources")
    print(f"cost {solution.value:.4f} after {solution.stats.steps} steps")
    if mixing is not None:
        gains = np.sort(np.abs(unmixing @ mixing))
        print(f"greatest crosstalk {(gains[:, -2] / gains[:, -1]).max():.3f}")
    if importlib.util.find_spec("matplotlib") is None:
        print("plot: none; install matplotlib to get one")
        return
    sources = unmixing @ centred
    sources = sources[np.argsort(-scipy.stats.kurtosis(sources, axis=1))]
    plot(options.plot, {"channels": centred, "sources, the heaviest tails first": sources})
    print(f"plot: {options.plot}")


if __name__ == "__main__":
    main()
