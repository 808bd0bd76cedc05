"""Time the readers of `rj.io` on generated files of about 1 MB, plain and compressed."""

import bz2
import gzip
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np

import riemannjax as rj

SIZE = 10**6


def gset(rng):
    edges = rng.integers([1, 1, 1], [2001, 2001, 2], (SIZE // 11, 3))
    return f"2000 {len(edges)}\n" + "".join(f"{i} {j} {weight}\n" for i, j, weight in edges)


def g2o(rng, dimension):
    """A chain of poses, with six decimals as in the published files."""
    kind, size = ("SE2", 3) if dimension == 2 else ("SE3:QUAT", 6)
    information = " ".join(f"{x:g}" for x in 100 * np.eye(size)[np.triu_indices(size)])
    lines, length = [], 0
    while length < SIZE:
        turn = rng.standard_normal(4)
        turn = turn[:1] if dimension == 2 else turn / np.linalg.norm(turn)
        pose = " ".join(f"{x:.6f}" for x in [*rng.standard_normal(dimension), *turn])
        i = len(lines)
        lines.append(f"VERTEX_{kind} {i} {pose}\nEDGE_{kind} {i} {i + 1} {pose} {information}\n")
        length += len(lines[-1])
    return "".join(lines)


def bal(rng):
    """Four observations of each point, and one number a line after them, as published."""
    cameras, points = 50, SIZE // 210
    seen = np.column_stack([rng.integers(cameras, size=4 * points), np.arange(4 * points) // 4])
    pixels = 300 * rng.standard_normal(seen.shape)
    lines = [f"{cameras} {points} {len(seen)}"]
    lines += [f"{i} {j}     {u:e} {v:e}" for (i, j), (u, v) in zip(seen, pixels, strict=True)]
    lines += [f"{x:.16e}" for x in rng.standard_normal(9 * cameras + 3 * points)]
    return "\n".join(lines) + "\n"


def seconds(read, path):
    """The median processor time of seven calls, with the garbage collector on."""
    timer = timeit.Timer(lambda: read(path), "import gc; gc.enable()", time.process_time)
    return np.median(timer.repeat(7, 1))


def main():
    rng = np.random.default_rng(0)
    print(f"{'format':10}{'MB':>6}{'plain':>8}{'gzip':>8}{'bzip2':>8}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "file")
        for name, read, text in [
            ("Gset", rj.io.read_gset, gset(rng)),
            ("g2o, 2-D", rj.io.read_g2o, g2o(rng, 2)),
            ("g2o, 3-D", rj.io.read_g2o, g2o(rng, 3)),
            ("BAL", rj.io.read_bal, bal(rng)),
        ]:
            row = f"{name:10}{len(text) / 1e6:6.2f}"
            for compress in bytes, gzip.compress, bz2.compress:
                path.write_bytes(compress(text.encode()))
                row += f"{seconds(read, path):8.3f}"
            print(row)


if __name__ == "__main__":
    main()
