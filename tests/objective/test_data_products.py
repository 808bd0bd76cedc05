"""Rewritten products with large matrices, against JAX's own derivatives of the untouched cost."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from support import by_precision, key

import riemannjax as rj
from riemannjax._base import Traced
from riemannjax._base.precision import full_precision_products
from riemannjax._base.tracing.traced import equations_in
from riemannjax.objective.data_products import with_fast_products

N = 112


@pytest.fixture(autouse=True)
def _products_as_in_a_solve():
    with full_precision_products():
        yield


def matrices(dtype="float32"):
    """A symmetric matrix, one that is so but for a single entry, and a general one."""
    general = np.random.default_rng(0).normal(size=(N, N)).astype(dtype) / 10
    nearly = general + general.T
    nearly[3, 70] += 1
    return general + general.T, nearly, general


def operand(*shape, dtype="float32", seed=1):
    return (np.random.default_rng(seed).normal(size=shape) / 10).astype(dtype)


def weights(x, axis):
    return jnp.expand_dims(jnp.arange(1, x.shape[axis] + 1, dtype=x.dtype), 1 - axis)


#: Each with the shape of x, and whether the second product follows from the first.
COSTS = {
    "vdot": (lambda x, a: -jnp.vdot(x, a @ x) / 2, (N, 3), True),
    "vector": (lambda x, a: (x @ (a @ x)) ** 2, (N,), True),
    "sum": (lambda x, a: jnp.sum(x * (a @ x)), (N, 40), True),
    "trace": (lambda x, a: jnp.trace(x.T @ a @ x), (N, 3), True),
    "jitted": (jax.jit(lambda x, a: jnp.sum(jnp.cos(x.T @ (a @ x)))), (N, 3), True),
    "wide": (lambda x, a: jnp.sum(x * (x @ a)), (3, N), True),
    "column weights": (lambda x, a: jnp.sum((a @ x) * (x * weights(x, 1))), (N, 3), True),
    "row weights": (lambda x, a: jnp.sum((a @ x) * (x * weights(x, 0))), (N, 3), False),
    "shuffled": (lambda x, a: jnp.vdot(x.reshape(3, N).T, a @ x), (N, 3), False),
    "nonlinear": (lambda x, a: jnp.sum(jnp.sin(x) * (a @ x)), (N, 3), False),
    "squares": (lambda x, a: jnp.sum((a @ x) ** 2), (N, 3), False),
    "rectangular": (lambda x, a: jnp.sum(jnp.tanh(a[:100] @ x)), (N, 3), False),
}


def fast_gradient(cost, x, a):
    return with_fast_products(Traced.of(lambda x: jax.value_and_grad(cost)(x, a), x))


def to_second_order(gradient, x):
    result, derivative = jax.linearize(gradient, x)
    return result, derivative(jnp.cos(30 * x))


def assert_same(found, expected):
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        bound = by_precision(ours.dtype, 2e-5, 1e-13) * max(np.abs(theirs).max(), 1)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=bound)


def check(cost, x, given, dense):
    ours = jax.jit(lambda x, a: to_second_order(fast_gradient(cost, x, a), x))
    theirs = jax.jit(lambda x, a: to_second_order(lambda x: jax.value_and_grad(cost)(x, a), x))
    for a, reference in zip(given, dense, strict=True):
        assert_same(ours(x, a), theirs(x, reference))


def reuses_a_product(cost, x, a):
    found = []
    jax.eval_shape(lambda a: found.extend(equations_in(fast_gradient(cost, x, a).jaxpr.eqns)), a)
    return any(equation.primitive.name == "while" for equation in found)


@pytest.mark.parametrize("label", COSTS)
def test_dense_products_keep_two_derivatives(label, dtype):
    cost, shape, reuses = COSTS[label]
    x = operand(*shape, dtype=dtype)
    check(cost, x, matrices(dtype), matrices(dtype))
    assert reuses_a_product(cost, x, matrices(dtype)[0]) == reuses


def shuffled_with_duplicates_and_padding(dense):
    rows, columns = np.nonzero(dense)
    indices = np.tile(np.stack([rows, columns], 1), (2, 1))
    indices, values = np.vstack([indices, [[N, N]] * 5]), np.tile(dense[rows, columns] / 2, 2)
    order = np.random.default_rng(2).permutation(len(indices))
    values = np.concatenate([values, np.zeros(5, dense.dtype)])
    return BCOO((values[order], indices[order].astype("int32")), shape=dense.shape)


def compressed(dense):
    return BCSR.from_scipy_sparse(scipy.sparse.csr_array(dense))


@pytest.mark.parametrize(
    ("label", "layout"),
    [
        ("vdot", compressed),
        ("vector", compressed),
        ("trace", shuffled_with_duplicates_and_padding),
        ("squares", shuffled_with_duplicates_and_padding),
    ],
)
def test_sparse_products_keep_two_derivatives(label, layout, dtype):
    cost, shape, reuses = COSTS[label]
    dense = matrices(dtype)
    for a in dense:
        a[5], a[:, 5] = 0, 0
    x, given = operand(*shape, dtype=dtype), list(map(layout, dense))
    check(cost, x, given, dense)
    assert reuses_a_product(cost, x, given[0]) == reuses


@pytest.mark.parametrize("layout", [jnp.asarray, compressed])
def test_only_a_symmetric_matrix_skips_its_second_product(layout):
    @jax.jit
    def flags(a):
        constants = fast_gradient(COSTS["vdot"][0], operand(N, 3), a).constants
        return [constant for constant in constants if constant.dtype == bool]

    assert [flags(layout(a)) for a in matrices()] == [[True], [False], [False]]


def test_badly_scaled_rows_keep_their_relative_accuracy():
    scales = np.geomspace(1e-8, 1e8, N)[:, None]
    x = (operand(N, 3) / scales).astype("float32")
    gradient = jax.jit(lambda a: fast_gradient(COSTS["vdot"][0], x, a)(x)[1])
    for a in matrices():
        scaled = (a * (scales * scales.T)).astype("float32")
        expected = -(scaled.astype(float) + scaled.T) @ x / 2
        np.testing.assert_allclose(gradient(scaled) / scales, expected / scales, atol=1e-5)


@pytest.mark.parametrize("layout", [jnp.asarray, compressed])
def test_lanes_may_share_a_matrix_or_have_their_own(layout):
    cost, xs, dense = COSTS["vdot"][0], operand(3, N, 3), matrices()
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *map(layout, dense))
    arrays, structure = jax.tree.flatten(stacked)

    def ours(x, arrays):
        return to_second_order(fast_gradient(cost, x, structure.unflatten(arrays)), x)

    def theirs(x, a):
        return to_second_order(lambda x: jax.value_and_grad(cost)(x, a), x)

    expected = jax.jit(jax.vmap(theirs))
    assert_same(jax.jit(jax.vmap(ours))(xs, arrays), expected(xs, np.stack(dense)))
    shared = jax.jit(jax.vmap(ours, (0, None)))(xs, [array[1] for array in arrays])
    assert_same(shared, expected(xs, np.stack([dense[1]] * 3)))


def test_a_solve_and_its_derivative_match_the_eigenvectors():
    def solve(a):
        x0 = rj.Grassmann(N, 2).random_point(key())
        solution = rj.minimize(COSTS["trace"][0], rj.Grassmann(N, 2), x0, args=(a,), tol=1e-4)
        return solution.value, solution.converged

    both = jax.jit(jax.value_and_grad(solve, has_aux=True))
    for a in matrices():
        (value, converged), slope = both(a)
        values, basis = np.linalg.eigh((a + a.T).astype(float) / 2)
        assert converged
        np.testing.assert_allclose(value, values[:2].sum(), rtol=1e-5)
        np.testing.assert_allclose(slope, basis[:, :2] @ basis[:, :2].T, atol=2e-3)


@pytest.mark.slow
def test_a_reverse_rule_in_the_cost_still_gets_exact_products():
    @jax.custom_vjp
    def squared(x):
        return x**2

    squared.defvjp(lambda x: (squared(x), x), lambda x, slope: (2 * x * slope,))
    a, sphere = matrices()[0], rj.Sphere(N)

    def cost(x):
        return x @ a @ x + jnp.sum(squared(x)) ** 2

    solution = rj.minimize(cost, sphere, sphere.random_point(key()), tol=1e-4).raise_if_failed()
    np.testing.assert_allclose(solution.value, np.linalg.eigvalsh(a)[0] + 1, atol=1e-5)
    assert solution.stats.grad_evals == solution.stats.steps + 1
