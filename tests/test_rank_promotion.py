"""Nothing broadcasts between ranks implicitly, since a user may have told JAX to refuse that.

Tracing is enough to find out. Each solver, and a solve on each manifold, is in test_export.py.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from manifold_cases import CASES
from support import key

import riemannjax as rj
from riemannjax import problems

slow = functools.partial(pytest.param, marks=pytest.mark.slow)

#: Each method's arguments and result: a point, a tangent vector, a key or a scalar.
METHODS = {
    "nearest": ("x", "x"),
    "contains": ("x", "s"),
    "typical_distance": ("x", "s"),
    "random_tangent": ("kx", "v"),
    "project": ("xx", "v"),
    "inner": ("xvv", "s"),
    "retract": ("xv", "x"),
    "transport": ("xxv", "v"),
    "exp": ("xv", "x"),
    "log": ("xx", "v"),
    "dist": ("xx", "s"),
    "velocity": ("xv", "x"),
    "acceleration": ("xv", "x"),
    "dual_to_tangent": ("xv", "v"),
}
#: Options and sizes that take a branch which the contract suite's cases do not.
VARIANTS = {
    "stiefel": {"retraction": "exp", "n": 7, "p": 5},
    "complex-grassmann": {"retraction": "qr"},
    "so3": {"n": 2, "retraction": "exp"},
    "so5": {"retraction": "qr"},
    "oblique": {"p": 40},
    "sphere": {"n": 3000, "field": complex},
    "spd": {"retraction": "exp"},
    "log-euclidean": {"field": complex},
    "bures-wasserstein": {"field": complex},
    "unit-determinant": {"field": complex},
    "elliptope": {"field": complex},
    "fixed-rank": {"r": 4},
}


@pytest.fixture(autouse=True)
def _no_rank_promotion():
    with jax.numpy_rank_promotion("raise"):
        yield


def shapes(tree):
    return [leaf.shape for leaf in jax.tree.leaves(tree)]


def cost(x, weight=1.0):
    return sum(jnp.sum(jnp.sin(weight * leaf)).real for leaf in jax.tree.leaves(x))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [pytest.param(name, {}, id=name) for name in CASES]
    + [pytest.param(*variant, id=f"{variant[0]}-variant") for variant in VARIANTS.items()],
)
def test_every_method(name, options):
    manifold = CASES[name].build()._replace(**options)
    x = jax.eval_shape(manifold.random_point, key())
    like = {"x": x, "v": jax.eval_shape(manifold.zero_tangent, x), "k": key(), "s": np.zeros(())}
    for method, (arguments, result) in METHODS.items():
        if method not in CASES[name].lacks:
            found = jax.eval_shape(getattr(manifold, method), *map(like.get, arguments))
            assert shapes(found) == shapes(like[result]), method


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("so5", "log"),
        slow("unitary", "log"),
        ("stiefel", "nearest"),
        slow("complex-spd", "dist"),
        slow("log-euclidean", "log"),
        slow("submanifold", "nearest"),
    ],
)
def test_second_derivatives_by_custom_rules(name, method):
    manifold = CASES[name].build()
    points = (jax.eval_shape(manifold.random_point, key()),) * len(METHODS[method][0])
    gradient = jax.grad(lambda points: cost(getattr(manifold, method)(*points)))
    product = jax.eval_shape(lambda points: jax.jvp(gradient, (points,), (points,))[1], points)
    assert shapes(product) == shapes(points)


def test_derivatives_of_the_nearest_matrix_of_fixed_rank():
    hessian = jax.hessian(lambda y: cost(rj.FixedRank(5, 4, 2).nearest(y)))
    assert jax.eval_shape(hessian, np.ones((5, 4))).shape == (5, 4, 5, 4)


@pytest.mark.parametrize("name", ["affine", slow("generalized-grassmann")])
def test_derivatives_of_a_solve(name):
    manifold = CASES[name].build()

    def solve(x0, manifold, weight):
        return rj.minimize(cost, manifold, x0, args=(weight,), tol=1e-3).x

    def derivatives(x0, *given):
        forward = jax.jvp(functools.partial(solve, x0), given, given)[1]
        return forward, jax.grad(lambda given: cost(solve(x0, *given)))(given)

    x0 = jax.eval_shape(manifold.random_point, key())
    found = jax.eval_shape(derivatives, x0, manifold, 1.0)
    assert shapes(found) == shapes((x0, manifold, np.ones(())))


def test_certify():
    manifold = CASES["stiefel"].build()
    x = jax.eval_shape(manifold.random_point, key())
    certificate = jax.eval_shape(lambda x: rj.certify(cost, manifold, x, key=key()), x)
    assert certificate.eigenvector.shape == x.shape


@pytest.mark.slow
def test_multistart():
    def search(key):
        return rj.multistart(cost, rj.Oblique(4, 3), runs=5, chunk_size=2, key=key, tol=1e-3)

    found = jax.eval_shape(search, key())
    assert found.values.shape == (5,) and found.best.x.shape == (4, 3)


@pytest.mark.slow
def test_the_checks():
    manifold, x = rj.Positive(2, 3), np.full((2, 3), 0.5)
    assert rj.check_manifold(manifold, key=key())
    assert rj.check_gradient(cost, manifold, x, key=key())
    assert rj.check_hessian(cost, manifold, x, key=key())


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(lambda: problems.random_svd(key(), m=5, n=6, p=2), id="svd"),
        pytest.param(lambda: problems.random_completion(key(), m=8, n=9, rank=2), id="completion"),
        slow(lambda: problems.subspace(scipy.sparse.eye_array(5), 2), id="subspace"),
        slow(lambda: problems.maxcut(1 - np.eye(5)), id="maxcut"),
        slow(lambda: problems.random_rotations(key(), n=4, edge_probability=1), id="rotations"),
        slow(lambda: problems.random_shapefit(key(), n=5, edge_probability=1), id="shapefit"),
        slow(lambda: problems.frechet_mean(rj.SPD(2), [np.eye(2)] * 3), id="mean"),
    ],
)
def test_the_hessian_of_each_problem(build):
    problem = build()
    x = jax.eval_shape(problem.initial_point, key())
    product = jax.eval_shape(rj.hvp(problem.cost, problem.manifold), x, x, *problem.args)
    assert shapes(product) == shapes(x)


def test_the_default_rule_passes_strict_dtype_promotion():
    def solved(x0):
        return rj.minimize(lambda x: x[0], rj.Sphere(2), x0, history=True, max_steps=3).x

    with jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(solved, jnp.ones(2)).dtype == jnp.float32
