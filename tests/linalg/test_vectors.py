"""Sums and products take another path for each range of sizes. NumPy has the right values."""

import jax
import numpy as np
import pytest
from support import assert_close

import riemannjax as rj
from riemannjax.linalg import matrices, vectors

SHAPES = [(), (7,), (50, 9), (64, 64), (101, 33)]


def drawn(shape, field, dtype, count):
    real, imaginary = np.random.default_rng(0).standard_normal((2, count, *shape)).astype(dtype)
    return real + 1j * imaginary if field is complex else real


@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_dot_and_its_gradient(shape, field, dtype):
    us, vs = np.split(drawn(shape, field, dtype, 4), 2)
    values, grads = jax.jit(jax.vmap(jax.value_and_grad(vectors.dot)))(us, vs)
    expected = [np.vdot(u.astype(complex), v).real for u, v in zip(us, vs, strict=True)]
    assert values.dtype == dtype
    np.testing.assert_allclose(values, expected, rtol=0, atol=us.size * np.finfo(dtype).eps)
    np.testing.assert_array_equal(grads, np.conj(vs))


@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_max_abs_sees_either_sign_and_whatever_is_not_finite(shape, field, dtype):
    batch = drawn(shape, field, dtype, 6)
    rows = batch.reshape(6, -1)
    rows[1:, rows.shape[1] // 2] = [9, -9, np.inf, -np.inf, np.nan]
    np.testing.assert_allclose(
        jax.jit(jax.vmap(vectors.max_abs))(batch), np.abs(rows).max(axis=1), rtol=1e-6
    )


def test_long_rows_are_projected_one_by_one(dtype):
    x, v = drawn((5, 40), float, dtype, 2)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    assert_close(rj.Oblique(5, 40).project(x, v), v - x * np.sum(x * v, 1, keepdims=True), 1e-5)


@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize(
    "sizes", [(3, 50, 4), (3, 20_000, 3), (50, 3, 4), (2, 4, 50), (50, 0, 3), (9, 3, 9)], ids=str
)
def test_matrix_product_and_its_derivative(sizes, field, dtype):
    rows, terms, columns = sizes
    a, b = drawn((rows, terms), field, dtype, 2), drawn((terms, columns), field, dtype, 2)
    product, change = jax.jit(lambda *ab: jax.jvp(jax.vmap(matrices.matmul), ab, ab))(a, b)
    expected, error = a.astype(complex) @ b, 10 * terms * np.finfo(dtype).eps
    assert product.dtype == a.dtype and product.shape == expected.shape
    np.testing.assert_allclose(product, expected, rtol=0, atol=error)
    np.testing.assert_allclose(change, 2 * expected, rtol=0, atol=2 * error)
    # Tangents other than the factors tell the product rule's two terms apart.
    da, db = a[::-1], b[::-1]
    _, change = jax.jvp(jax.vmap(matrices.matmul), (a, b), (da, db))
    expected = da.astype(complex) @ b + a.astype(complex) @ db
    np.testing.assert_allclose(change, expected, rtol=0, atol=2 * error)
