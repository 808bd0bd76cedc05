"""Dimensions, gradients, Hessians, exp, log and dist beside Pymanopt's.

Where the two differ, a test below shows from a definition which is right.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from manifold_cases import projector
from support import assert_close, flat, key

import riemannjax as rj


def same(x):
    return x


class Pair(NamedTuple):
    ours: Callable
    #: Takes the module `pymanopt.manifolds`.
    theirs: Callable
    #: What one of the two does not have.
    absent: tuple[str, ...] = ()
    #: What Pymanopt 2.2.1 gets wrong.
    wrong: tuple[str, ...] = ()
    embed: Callable = same
    #: From our arrays to theirs.
    layout: Callable = same
    #: Whether they write the tangent vector XΩ as Ω.
    in_algebra: bool = False


def split(z):
    return np.stack([z.real, z.imag])


SPAN = np.random.default_rng(0).standard_normal((6, 3))
PAIRS = {
    "euclidean": Pair(lambda: rj.Euclidean(3, 2), lambda m: m.Euclidean(3, 2)),
    "complex-euclidean": Pair(
        lambda: rj.Euclidean(3, 2, field=complex), lambda m: m.ComplexEuclidean(3, 2)
    ),
    "symmetric": Pair(lambda: rj.Symmetric(3), lambda m: m.Symmetric(3)),
    "skew": Pair(lambda: rj.SkewSymmetric(4), lambda m: m.SkewSymmetric(4)),
    "sphere": Pair(lambda: rj.Sphere(5), lambda m: m.Sphere(5)),
    "complex-sphere": Pair(
        lambda: rj.Sphere(3, field=complex), lambda m: m.Sphere(2, 3), layout=split
    ),
    "subspace": Pair(lambda: rj.SubspaceSphere(SPAN), lambda m: m.SphereSubspaceIntersection(SPAN)),
    "complement": Pair(
        lambda: rj.SubspaceSphere(SPAN, complement=True),
        lambda m: m.SphereSubspaceComplementIntersection(SPAN),
    ),
    "oblique": Pair(lambda: rj.Oblique(4, 3), lambda m: m.Oblique(3, 4), layout=np.transpose),
    "complex-oblique": Pair(
        lambda: rj.Oblique(4, 3, field=complex),
        lambda m: m.Oblique(6, 4),
        layout=lambda z: np.hstack(split(z)).T,
    ),
    "circle": Pair(lambda: rj.ComplexCircle(4), lambda m: m.ComplexCircle(4), wrong=("exp",)),
    "stiefel": Pair(lambda: rj.Stiefel(5, 3), lambda m: m.Stiefel(5, 3), absent=("log", "dist")),
    "grassmann": Pair(lambda: rj.Grassmann(6, 3), lambda m: m.Grassmann(6, 3), embed=projector),
    "complex-grassmann": Pair(
        lambda: rj.Grassmann(5, 2, field=complex),
        lambda m: m.ComplexGrassmann(5, 2),
        embed=projector,
    ),
    "so3": Pair(
        lambda: rj.SpecialOrthogonal(3), lambda m: m.SpecialOrthogonalGroup(3), in_algebra=True
    ),
    "so5": Pair(
        lambda: rj.SpecialOrthogonal(5), lambda m: m.SpecialOrthogonalGroup(5), in_algebra=True
    ),
    "unitary": Pair(
        lambda: rj.Unitary(3), lambda m: m.UnitaryGroup(3), wrong=("grad",), in_algebra=True
    ),
    "spd": Pair(lambda: rj.SPD(3), lambda m: m.SymmetricPositiveDefinite(3)),
    "hpd": Pair(
        lambda: rj.SPD(3, field=complex), lambda m: m.HermitianPositiveDefinite(3), wrong=("dim",)
    ),
    "unit-determinant": Pair(
        lambda: rj.UnitDeterminantSPD(3, field=complex),
        lambda m: m.SpecialHermitianPositiveDefinite(3),
        absent=("hessian",),
        wrong=("dim",),
    ),
    "psd": Pair(lambda: rj.PSDFixedRank(5, 3), lambda m: m.PSDFixedRank(5, 3), embed=projector),
    "complex-psd": Pair(
        lambda: rj.PSDFixedRank(4, 2, field=complex),
        lambda m: m.PSDFixedRankComplex(4, 2),
        embed=projector,
    ),
    "elliptope": Pair(
        lambda: rj.Elliptope(6, 3),
        lambda m: m.Elliptope(6, 3),
        absent=("exp", "log", "dist"),
        wrong=("hessian",),
        embed=projector,
    ),
    "poincare": Pair(lambda: rj.PoincareBall(3), lambda m: m.PoincareBall(3)),
    "positive": Pair(lambda: rj.Positive(3, 2), lambda m: m.Positive(3, 2)),
    "power": Pair(lambda: rj.Power(rj.SPD(2), 3), lambda m: m.SymmetricPositiveDefinite(2, k=3)),
    "product": Pair(
        lambda: rj.Product([rj.Sphere(3), rj.Positive(2, 2)]),
        lambda m: m.Product([m.Sphere(3), m.Positive(2, 2)]),
    ),
}


def cost_for(pair):
    def cost(x):
        entries = jnp.concatenate([jnp.ravel(a) for a in jax.tree.leaves(pair.embed(x))])
        weights = jnp.exp(1j * jnp.arange(len(entries)) ** 2)
        return jnp.sin(jnp.sum(weights * entries).real) + jnp.sum((weights * entries**3).real) / 9

    return cost


def evaluate(pair, pymanopt, seed=0):
    """The inputs, our results and theirs, all in their conventions."""
    m, other, cost = pair.ours(), pair.theirs(pymanopt.manifolds), cost_for(pair)

    def ambient_grad(x):
        return jax.tree.map(jnp.conj, jax.grad(cost)(x))

    @jax.jit
    def run(key):
        x, y = (m.random_point(jax.random.fold_in(key, i)) for i in range(2))
        v = m.random_tangent(key, x)
        results = {"grad": rj.grad(cost, m)(x), "hessian": rj.hvp(cost, m)(x, v)}
        results["exp"] = m.exp(x, v)
        if "log" not in pair.absent:
            results |= {"log": m.log(x, y), "dist": m.dist(x, y)}
        return (x, y, v, *jax.jvp(ambient_grad, (x,), (v,))), results

    inputs, ours = jax.tree.map(np.array, run(key(seed)))
    x, y, v, gradient, change = map(pair.layout, inputs)

    def tangent(u):
        return x.conj().T @ u if pair.in_algebra else u

    v = tangent(v)
    for name in ours.keys() & {"grad", "hessian", "log"}:
        ours[name] = tangent(pair.layout(ours[name]))
    ours |= {"dim": m.dim, "exp": pair.embed(pair.layout(ours["exp"]))}
    operations = {
        "dim": lambda: other.dim,
        "grad": lambda: other.euclidean_to_riemannian_gradient(x, gradient),
        "hessian": lambda: other.euclidean_to_riemannian_hessian(x, gradient, change, v),
        "exp": lambda: pair.embed(other.exp(x, v)),
        "log": lambda: other.log(x, y),
        "dist": lambda: other.dist(x, y),
    }
    with warnings.catch_warnings(action="ignore"):
        theirs = {name: call() for name, call in operations.items() if name not in pair.absent}
    theirs = {name: list(a) if isinstance(a, list) else a for name, a in theirs.items()}
    return (other, x, v, gradient, change), ours, theirs


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS.values(), ids=PAIRS)
def test_agreement(pair, pymanopt):
    _, ours, theirs = evaluate(pair, pymanopt)
    for name in theirs.keys() - set(pair.wrong):
        assert_close(ours[name], theirs[name], 1e-12, name)
    if pymanopt.__version__ == "2.2.1":
        for name in pair.wrong:
            assert np.abs(flat(ours[name]) - flat(theirs[name])).max() > 1e-3, name


@pytest.mark.parametrize("name", ["hpd", "unit-determinant"])
def test_hermitian_dimension_is_the_rank_of_pymanopts_own_projection(name, pymanopt):
    other = PAIRS[name].theirs(pymanopt.manifolds)
    units = np.concatenate([np.eye(9), 1j * np.eye(9)]).reshape(18, 3, 3)
    images = [split(other.projection(np.eye(3), unit)).ravel() for unit in units]
    assert PAIRS[name].ours().dim == np.linalg.matrix_rank(images)


@pytest.mark.slow
def test_circle_exp_turns_each_phase(pymanopt):
    (_, x, v, _, _), ours, _ = evaluate(PAIRS["circle"], pymanopt)
    assert_close(ours["exp"], x * np.exp(v / x), 1e-14)


@pytest.mark.slow
def test_unitary_gradient_is_tangent_and_gives_the_slope_along_pymanopts_exp(pymanopt):
    (other, x, v, _, _), ours, _ = evaluate(PAIRS["unitary"], pymanopt)
    cost, h = cost_for(PAIRS["unitary"]), 1e-5
    slope = (cost(other.exp(x, h * v)) - cost(other.exp(x, -h * v))) / (2 * h)
    assert_close(np.vdot(ours["grad"], v).real, slope, 1e-8)
    assert_close(ours["grad"].conj().T, -ours["grad"], 1e-14)


@pytest.mark.slow
def test_elliptope_is_pymanopts_oblique_manifold_without_the_turns(pymanopt):
    (_, x, v, gradient, change), ours, _ = evaluate(PAIRS["elliptope"], pymanopt)
    oblique = pymanopt.manifolds.Oblique(3, 6)
    total = oblique.euclidean_to_riemannian_hessian(x.T, gradient.T, change.T, v.T).T
    turns = np.stack([(x @ np.cross(np.eye(3), axis)).ravel() for axis in np.eye(3)], axis=1)
    horizontal = total.ravel() - turns @ np.linalg.lstsq(turns, total.ravel())[0]
    assert_close(ours["hessian"], horizontal, 1e-12)
    assert_close(ours["exp"], projector(oblique.exp(x.T, v.T).T), 1e-14)
