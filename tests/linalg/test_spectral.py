"""Second derivatives of matrix functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from support import assert_close, by_precision, equations, key

import riemannjax as rj
from riemannjax.linalg.matrix_functions.spectral import EXP, LOG, matrix_function, squared_log_ratio


def test_second_derivatives_of_a_batch():
    def hessian_product(function, a, v):
        gradient = jax.grad(lambda a: jnp.sum(function(a) ** 2))
        return jax.jvp(gradient, (a,), (v,))[1]

    def by_series(a):
        identity = total = jnp.eye(2)
        for k in range(12, 0, -1):
            total = identity + (a + a.T) / 2 @ total / k
        return total

    a, v = jax.random.normal(key(), (2, 3, 2, 2)) / 2
    actual, expected = (
        jax.jit(hessian_product, static_argnums=0)(jax.vmap(function), a, v)
        for function in (lambda a: matrix_function(EXP, a), by_series)
    )
    assert_close(actual, expected, 1e-4)


@pytest.mark.slow
def test_the_derivative_of_a_mean_in_a_weight():
    """The mean of I and D = diag(e, e²), with weights 1 and w, is D to the power w/(1 + w)."""
    spd, ends = rj.SPD(2, metric="log-euclidean"), (jnp.eye(2), jnp.diag(jnp.exp(jnp.arange(1, 3))))

    def log_corner(weight):
        def cost(x):
            return spd.squared_dist(x, ends[0]) + weight * spd.squared_dist(x, ends[1])

        return jnp.log(rj.minimize(cost, spd, ends[0], tol=1e-4).x[1, 1])

    assert_close(jax.grad(log_corner)(1.0), 2 / 4, 1e-3)


def lines_of_pairs(field, dtype):
    """x, y and a direction for each. x⁻¹y has distinct, close, repeated and unit eigenvalues."""
    rng = np.random.default_rng(0)
    spectra = np.array([[0.1, 1, 7], [2, 2.005, 2.3], [3, 3, 0.5], [1, 1, 1]])
    real, imaginary = rng.standard_normal((2, 3, len(spectra), 3, 3)) / 4
    noise, u, v = real + 1j * imaginary if field is complex else real
    frame = np.eye(3) + noise
    middles = np.eye(3), spectra[:, None] * np.eye(3), u + u.conj().mT, v + v.conj().mT
    dtype = np.result_type(dtype, np.complex64) if field is complex else dtype
    return [(frame @ middle @ frame.conj().mT).astype(dtype) for middle in middles]


def derivatives_by_cauchy(*line):
    """Those of order 0 to 3 along the line, from values on a circle in the complex plane."""
    x, y, u, v = (a.astype(complex) for a in line)
    radius, orders = 0.02, np.arange(4)[:, None]
    t = radius * np.exp(2j * np.pi * np.arange(32) / 32)[:, None, None, None]
    values = np.sum(np.log(np.linalg.eigvals(np.linalg.solve(x + t * u, y + t * v))) ** 2, axis=-1)
    return (
        np.fft.fft(values, axis=0)[:4].real / 32 * scipy.special.factorial(orders) / radius**orders
    )


@pytest.mark.parametrize(
    ("field", "modes"),
    [
        (complex, "rf"),
        pytest.param(float, "rr", marks=pytest.mark.slow),
        pytest.param(complex, "rfr", marks=pytest.mark.slow),
    ],
)
def test_derivatives_of_the_squared_log_ratio(field, modes, dtype):
    """`modes` has a letter for each derivative: forward or reverse."""

    def derivative(x, y, u, v):
        def along(t):
            return squared_log_ratio(x + t.astype(x.dtype) * u, y + t.astype(x.dtype) * v)

        for mode in modes:
            along = jax.grad(along) if mode == "r" else jax.jacfwd(along)
        return along(jnp.zeros((), dtype))

    lines = lines_of_pairs(field, dtype)
    found = jax.jit(jax.vmap(derivative))(*lines)
    for one, expected in zip(found, derivatives_by_cauchy(*lines)[len(modes)], strict=True):
        assert_close(one, expected, by_precision(dtype, 2e-5, 1e-10) * 30 ** (len(modes) - 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [squared_log_ratio, lambda _, y: jnp.sum(matrix_function(LOG, y) ** 2)],
    ids=["ratio", "logarithm"],
)
def test_a_second_derivative_through_a_scan(function, x64):
    """Reverse mode drops custom rules there. At x = I both functions are tr log²(y)."""
    _, y, _, v = (a[:1] for a in lines_of_pairs(float, "float64"))
    x = np.eye(3)

    def along(t):
        return jax.lax.map(lambda y: function(x, y), y + t * v)[0]

    expected = derivatives_by_cauchy(x, y, 0 * x, v)[2]
    assert_close(jax.jit(jax.grad(jax.grad(along)))(0.0), expected, 1e-9)


def test_a_small_eigenvalue_keeps_its_digits():
    """y is exact in float32, and its condition number is 10⁶."""
    lower = np.array([[1, 0, 0], [1, 1 / 2, 0], [1, 1 / 4, 1 / 512]])
    y = lower @ lower.T
    expected = np.sum(np.log(np.linalg.svd(lower, compute_uv=False) ** 2) ** 2)
    assert_close(squared_log_ratio(jnp.eye(3), y.astype("float32")), expected, 1e-5)


def test_a_distance_and_its_derivatives_share_one_eigendecomposition():
    def everything(x, y):
        value_and_grad = jax.value_and_grad(rj.SPD(5).squared_dist, (0, 1))
        return jax.jvp(value_and_grad, (x, y), (x, y))

    jaxpr = jax.make_jaxpr(everything)(jnp.eye(5), jnp.eye(5))
    assert [equation.primitive.name for equation in equations(jaxpr)].count("eigh") == 1
