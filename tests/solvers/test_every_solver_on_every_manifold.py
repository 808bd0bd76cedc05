"""All manifolds of the contract suite in eight products, which compile faster than one or many."""

import functools

import jax
import numpy as np
import pytest
from manifold_cases import CASES
from solver_cases import SOLVERS
from support import assert_close, key

import riemannjax as rj
from riemannjax.linalg import vectors

pytestmark = [pytest.mark.slow, pytest.mark.exhaustive]

GROUPS = 8
CONSTANT_CURVATURE = ("poincare", "subspace-sphere", "positive", "simplex", "log-euclidean")


@functools.cache
def draw(name):
    """A start, and a target on the manifold with its velocity."""
    manifold, embed = CASES[name].build(), CASES[name].embed

    @jax.jit
    def compute():
        x0 = manifold.random_point(key(0))
        heading = manifold.random_tangent(key(1), x0)

        def target(t):
            return embed(manifold.retract(x0, vectors.scale(t, heading)))

        return x0, *jax.jvp(target, (0.2,), (1.0,))

    return compute()


@functools.cache
def seeking(*names):
    """A manifold, its embedding, a cost that is least at the target, and what `draw` gives."""
    if len(names) == 1:
        manifold, embed, drawn = CASES[names[0]].build(), CASES[names[0]].embed, draw(*names)
    else:
        manifold = rj.Product({name: CASES[name].build() for name in names})
        drawn = [{name: draw(name)[part] for name in names} for part in range(3)]

        def embed(x):
            return {name: CASES[name].embed(x[name]) for name in names}

    def cost(x, target):
        gap = vectors.subtract(embed(x), target)
        return vectors.dot(gap, gap)

    return manifold, embed, cost, *drawn


def in_groups(names):
    return [list(names)[start::GROUPS] for start in range(GROUPS)]


def pairs():
    for label, solver in SOLVERS.items():
        groups = in_groups(CASES)
        if isinstance(solver, rj.RAGD):
            groups = in_groups([name for name, case in CASES.items() if not case.lacks])
        if isinstance(solver, rj.GeodesicMapAGD):
            groups = [[name] for name in CONSTANT_CURVATURE]
        for index, names in enumerate(groups):
            yield pytest.param(solver, names, id=f"{label}-{index}")


@pytest.mark.parametrize(("solver", "names"), list(pairs()))
def test_the_target_is_found(solver, names, x64):
    manifold, embed, cost, x0, target, _ = seeking(*names)
    solution = rj.minimize(cost, manifold, x0, args=(target,), solver=solver, tol=1e-8, key=key())
    assert_close(jax.jit(embed)(solution.raise_if_failed().x), target, 1e-6)


@pytest.mark.parametrize("index", range(GROUPS))
def test_certify_and_implicit_derivatives(index, x64):
    manifold, embed, cost, x0, target, velocity = seeking(*in_groups(CASES)[index])

    @jax.jit
    def solve():
        def projection(t):
            moved = vectors.add_scaled(target, t, velocity)
            x = rj.minimize(cost, manifold, x0, args=(moved,), tol=1e-11).x
            return vectors.dot(embed(x), velocity), x

        slope, x = jax.grad(projection, has_aux=True)(0.0)
        return slope, rj.certify(cost, manifold, x, args=(target,), key=key())

    slope, certificate = solve()
    # The target moves along the manifold, so the minimizer moves with it.
    assert_close(slope, vectors.dot(velocity, velocity), 1e-8)
    assert certificate.is_minimum and certificate.min_eigenvalue > 0


@pytest.mark.parametrize("linear_solver", ["cg", "qr"])
@pytest.mark.parametrize("index", range(GROUPS))
def test_least_squares_and_its_covariance(index, linear_solver, x64):
    manifold, embed, _, x0, target, _ = seeking(*in_groups(CASES)[index])

    def residual(x, target):
        return vectors.subtract(embed(x), target)

    solver = rj.LevenbergMarquardt(linear_solver)
    solution = rj.least_squares(residual, manifold, x0, args=(target,), solver=solver, tol=1e-9)
    assert_close(jax.jit(embed)(solution.raise_if_failed().x), target, 1e-7)
    assert solution.stats.steps <= 20
    if linear_solver == "qr":
        found = rj.covariance(residual, manifold, x0, args=(target,), variance=1.0)
        pairs = jax.vmap(jax.vmap(manifold.inner, (None, None, 0)), (None, 0, None))
        assert_close(jax.jit(pairs)(x0, found.basis, found.basis), np.eye(manifold.dim), 1e-10)
        assert found.rank == manifold.dim
