"""The eight benchmark problems, in our tuned form, as a user would write them, and for the peer."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import riemannjax as rj

SIX = ("subspace", "svd", "completion", "maxcut", "rotations", "shapefit")
SMALL = ("small-subspace", "small-svd")
GSET = Path(__file__).resolve().parents[2] / "shared" / "data" / "gset"
TOL = 1e-6
SOLVERS = {
    "TrustRegions": rj.TrustRegions(),
    "ARC lanczos": rj.ARC(),
    "ARC cg": rj.ARC("cg"),
    "ConjugateGradient": rj.ConjugateGradient(),
    "LBFGS": rj.LBFGS(),
    "TAGD": rj.TAGD(),
}


class Instance(NamedTuple):
    tuned: rj.problems.Problem
    #: The same problem with a cost in plain JAX.
    plain: rj.problems.Problem
    x0: object
    #: NumPy cost, gradient and Hessian product, where the peer gets them written by hand.
    by_hand: tuple[Callable, Callable, Callable] | None


def same_cost(a, b):
    return abs(a - b) <= 1e-8 * max(1, abs(b))


def plain_subspace(x, a):
    return -jnp.vdot(x, a @ x) / 2


def plain_svd(frames, a):
    u, v = frames
    return -jnp.trace(u.T @ a @ v * jnp.arange(u.shape[1], 0, -1))


def plain_maxcut(y, a):
    return jnp.vdot(y, a @ y) / 2


def plain_completion(u, rows, columns, values, zeros):
    seen = u[rows]
    normal = zeros.at[columns].add(seen[:, :, None] * seen[:, None, :])
    right = zeros[:, 0].at[columns].add(seen * values[:, None])
    weights = jnp.linalg.solve(normal, right[..., None])[..., 0]
    return jnp.mean((jnp.sum(seen * weights[columns], axis=1) - values) ** 2) / 2


def plain_rotations(free, edges, measured, concentration, log_weights):
    every = jnp.concatenate([jnp.eye(3, dtype=free.dtype)[None], free])
    traces = jnp.einsum("kab,kac,kcb->k", every[edges[:, 0]], measured, every[edges[:, 1]])
    inlier, outlier = jnp.exp(log_weights)
    return -jnp.mean(jnp.log(inlier * jnp.exp(concentration * (traces - 3)) + outlier))


def plain_shapefit(points, edges, directions):
    offsets = points[edges[:, 0]] - points[edges[:, 1]]
    return (
        jnp.sum((offsets - directions * jnp.sum(directions * offsets, 1, keepdims=True)) ** 2) / 2
    )


def quadratic_by_hand(a):
    return (lambda x: np.vdot(x, a @ x) / 2), (lambda x: a @ x), (lambda x, v: a @ v)


def svd_by_hand(a, p):
    n = np.arange(p, 0, -1)

    def grad(u, v):
        return [-(a @ v) * n, -(a.T @ u) * n]

    return (lambda u, v: -np.vdot(u, (a @ v) * n)), grad, (lambda u, v, du, dv: grad(du, dv))


def graph(name, rank=None):
    """A Gset graph if ../shared/data holds it; else a random graph of the size of G22."""
    if (GSET / name).exists():
        return rj.problems.maxcut(rj.io.read_gset(GSET / name), rank)
    print(f"{name} is not in ../shared/data/gset: using a generated graph", file=sys.stderr)
    return rj.problems.random_maxcut(jax.random.key(0), rank=rank)


def instance(name, seed=0, size=1):
    """`size` multiplies the numbers of rows, nodes or rotations."""
    key, start_key = jax.random.split(jax.random.key(seed))
    problems, by_hand, args = rj.problems, None, None

    def rows(count):
        return round(size * count)

    if name.endswith("subspace"):
        n, p = (32, 3) if name in SMALL else (512, 12)
        tuned = problems.random_subspace(key, n=rows(n), p=p)
        cost, by_hand = plain_subspace, quadratic_by_hand(-np.asarray(tuned.args[0]))
    elif name.endswith("svd"):
        m, n, p = (12, 16, 3) if name in SMALL else (168, 240, 20)
        tuned = problems.random_svd(key, m=rows(m), n=rows(n), p=p)
        cost, by_hand = plain_svd, svd_by_hand(np.asarray(tuned.args[0]), p)
    elif name == "maxcut":
        shape = {"n": rows(2000), "edge_probability": 0.01 / size}
        tuned = graph("G22") if size == 1 else problems.random_maxcut(key, **shape)
        cost, (a,) = plain_maxcut, tuned.args
        by_hand = quadratic_by_hand(scipy.sparse.csr_array((a.data, a.indices, a.indptr), a.shape))
    elif name == "completion":
        tuned, cost = problems.random_completion(key, m=rows(2000), n=rows(5000)), plain_completion
        values, _, pattern = tuned.args
        args = pattern.rows, pattern.columns, values, jnp.zeros((rows(5000), 10, 10))
    elif name == "rotations":
        tuned, cost = problems.random_rotations(key, n=rows(50)), plain_rotations
    else:
        tuned, cost = problems.random_shapefit(key, n=rows(500)), plain_shapefit
    plain = problems.Problem(cost, tuned.manifold, args or tuned.args)
    return Instance(tuned, plain, tuned.initial_point(start_key), by_hand)
