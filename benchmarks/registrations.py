"""10,000 rigid registrations in one `vmap`, beside a loop over SciPy's `least_squares`."""

import time

import jax
import jax.numpy as jnp
import measure
import numpy as np
import scipy.optimize
from scipy.spatial.transform import Rotation

import riemannjax as rj

LANES, POINTS = 10_000, 50


def misfit(pose, points, targets):
    return points @ pose[0].T + pose[1] - targets


def fit(points, targets):
    start = jnp.eye(3), jnp.zeros(3)
    return rj.least_squares(misfit, rj.SpecialEuclidean(3), start, args=(points, targets))


def register(points, targets):
    found = fit(points, targets)
    return found.x, found.converged, found.stats.steps


in_one_vmap = jax.jit(jax.vmap(register))


def by_scipy(points, targets, method):
    def residual(z):
        return misfit((Rotation.from_rotvec(z[:3]).as_matrix(), z[3:]), points, targets).ravel()

    return scipy.optimize.least_squares(residual, np.zeros(6), method=method)


def kabsch(points, targets):
    a, b = (cloud.mean(axis=1, keepdims=True) for cloud in (points, targets))
    left, _, right = np.linalg.svd((targets - b).mT @ (points - a))
    left[:, :, -1] *= np.linalg.det(left @ right)[:, None]
    return left @ right, (b - a @ (left @ right).mT)[:, 0]


def main():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    points = rng.normal(size=(LANES, POINTS, 3))
    print("| turns | converged | error | most steps | vmap, s | trf, s | lm, s |")
    print("| --- " * 7 + "|")
    small = Rotation.from_rotvec(rng.normal(0, 0.3, (LANES, 3)))
    for label, turns in {"about 30°": small, "uniform": Rotation.random(LANES, 1)}.items():
        targets = points @ turns.as_matrix().mT + rng.normal(size=(LANES, 1, 3))
        targets += rng.normal(0, 0.05, targets.shape)
        took, (poses, converged, steps) = measure.seconds(in_one_vmap, points, targets, least=4)
        error = max(
            np.abs(a - b).max() for a, b in zip(poses, kabsch(points, targets), strict=True)
        )
        cells = [label, int(converged.sum()), f"{error:.0e}", int(steps.max()), f"{took:.2f}"]
        for method in ("trf", "lm"):
            began = time.perf_counter()
            for pair in zip(points, targets, strict=True):
                by_scipy(*pair, method)
            peer = time.perf_counter() - began
            cells.append(f"{peer:.1f} ({peer / took:.0f}×)")
        print("|", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    main()
