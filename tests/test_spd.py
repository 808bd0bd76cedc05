"""`rj.spd` against SciPy and closed forms."""

import csv
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, by_precision, equations, shared_data
from training_support import normal

from riemannjax import spd

power = scipy.linalg.fractional_matrix_power


def symmetric(*shape, seed=0):
    a = normal(*shape, shape[-1], seed=seed, dtype=float)
    return (a + a.mT) / 2


def definite(*shape, seed=0, spread=0.5):
    return scipy.linalg.expm(spread * symmetric(*shape, seed=seed))


def each(function):
    return np.vectorize(function, signature="(n,n)->(n,n)")


def karcher_mean(points, weights):
    """Short fixed-point steps, until nothing changes."""
    x = points[0]
    for _ in range(2000):
        root = scipy.linalg.sqrtm(x)
        values, basis = np.linalg.eigh(np.linalg.inv(root) @ points @ np.linalg.inv(root))
        logs = (basis * np.log(values)[:, None]) @ basis.conj().mT
        step = np.average(logs, 0, weights)
        if np.abs(step).max() < 1e-12:
            break
        x = root @ scipy.linalg.expm(step / 5) @ root
    return x


def distance(a, b):
    return np.linalg.norm(np.log(scipy.linalg.eigvalsh(np.asarray(a, b.dtype), b)))


FUNCTIONS = {
    "logm": (spd.logm, scipy.linalg.logm),
    "expm": (spd.expm, scipy.linalg.expm),
    "sqrtm": (spd.sqrtm, scipy.linalg.sqrtm),
    "powm": (lambda a: spd.powm(a, -0.5), lambda a: power(a, -0.5)),
    "powm-array": (lambda a: spd.powm(a, jnp.array(2.5)), lambda a: power(a, 2.5)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_follow_scipy(name, dtype):
    """Two of the matrices have repeated eigenvalues."""
    function, reference = FUNCTIONS[name]
    a = np.stack([np.eye(3), np.diag([4.0, 1, 1]), *definite(2, 3)]).reshape(2, 2, 3, 3)
    shift = symmetric(2, 2, 3, seed=1)

    def along(t):
        return function(a.astype(dtype) + t * shift.astype(dtype))

    value, slope = jax.jit(lambda t: (along(t), jax.jacrev(along)(t)))(dtype.type(0))
    assert value.dtype == dtype and value.shape == a.shape
    assert_close(value, each(reference)(a), by_precision(dtype, 1e-5, 1e-12))
    expected = (each(reference)(a + 1e-5 * shift) - each(reference)(a - 1e-5 * shift)) / 2e-5
    assert_close(slope, expected, by_precision(dtype, 1e-4, 1e-8))


def test_an_exponent_broadcasts_and_has_a_derivative():
    a, exponents = definite(3), jnp.array([0.0, 0.5, -2])
    found = jax.jit(lambda p: jax.jvp(functools.partial(spd.powm, a), [p], [jnp.ones(3)]))(
        exponents
    )
    expected = np.stack([power(a, p) for p in exponents.tolist()])
    assert_close(found, (expected, expected @ scipy.linalg.logm(a)), 1e-5)


@given(seed=st.integers(0, 1000), share=st.floats(0, 1), exponent=st.integers(-12, 12))
def test_one_step_finds_the_mean_of_two_points_in_any_unit(seed, share, exponent):
    a, b = definite(2, 3, seed=seed)
    expected = a @ power(np.linalg.solve(a, b), share)
    found = spd.mean(np.stack([a, b]) * 10.0**exponent, [1 - share, share], steps=1)
    assert_close(found / 10.0**exponent, expected, 2e-5)


def test_means_and_their_derivatives_are_those_of_the_true_mean(dtype):
    """The second set has equal points, and the third has points of very different sizes."""
    points = definite(3, 4, 3, spread=0.3)
    points[1], points[2] = np.eye(3), points[2] * np.logspace(-4, 4, 4)[:, None, None]
    weights, shift = np.array([1.0, 2, 3, 4]), points @ symmetric(3, 4, 3, seed=1)
    shift = shift + shift.mT

    def along(t, cast=lambda a: a.astype(dtype), mean=spd.mean):
        return mean(cast(points) + t * cast(shift), cast(weights) + t * cast(weights[::-1]))

    def expected(t):
        return along(t, np.asarray, lambda sets, w: np.stack([karcher_mean(p, w) for p in sets]))

    value, slope = jax.jit(lambda t: (along(t), jax.jacrev(along)(t)))(dtype.type(0))
    assert value.dtype == dtype
    slopes = (expected(1e-5) - expected(-1e-5)) / 2e-5
    for lane, true in enumerate(expected(0)):
        assert_close(value[lane], true, by_precision(dtype, 1e-5, 1e-7))
        assert_close(slope[lane], slopes[lane], by_precision(dtype, 1e-4, 1e-6))


@pytest.mark.slow
def test_the_second_derivative_of_a_mean_at_equal_points(x64):
    """The midpoint of I and I + tS is √(I + tS)."""
    shift = symmetric(3)

    def along(t):
        return spd.mean(jnp.stack([jnp.eye(3), jnp.eye(3) + t * shift]), steps=2)

    assert_close(jax.jit(jax.jacfwd(jax.jacrev(along)))(0.0), -shift @ shift / 4, 1e-9)


@pytest.mark.slow
def test_the_mean_converges_where_steps_of_size_1_diverge(x64):
    wide, dead = definite(8, 4, spread=3), definite(8, 4)
    dead[::2] *= np.outer([1e-3, 1, 1, 1], [1e-3, 1, 1, 1])
    for points, found in zip((wide, dead), spd.mean(np.stack([wide, dead]), steps=20), strict=True):
        assert distance(found, karcher_mean(points, None)) < 1e-3


@pytest.mark.slow
def test_hermitian_matrices(x64):
    a = normal(4, 3, 6, dtype=float) + 1j * normal(4, 3, 6, seed=1, dtype=float)
    points = a @ a.conj().mT
    assert_close(spd.logm(points), each(scipy.linalg.logm)(points), 1e-12)
    assert distance(spd.mean(points), karcher_mean(points, None)) < 1e-4


@pytest.mark.slow
def test_the_mean_of_real_correlation_matrices():
    (path,) = shared_data("spd").iterdir()
    entries = np.array(list(csv.reader(path.read_text().splitlines()))[1:], float)[:, 1:]
    upper = np.zeros((len(entries), 28, 28))
    upper[:, *np.triu_indices(28, 1)] = entries
    found = np.asarray(spd.mean(upper + upper.mT + np.eye(28)), float)
    assert_close(
        [np.trace(found), np.linalg.slogdet(found)[1]], [10.404700362, -37.178040608], 1e-4
    )


def test_products_ask_for_full_precision():
    jaxpr = jax.make_jaxpr(jax.grad(lambda p: spd.mean(p, steps=1).sum()))(definite(2, 5))
    found = {e.params["precision"] for e in equations(jaxpr) if e.primitive.name == "dot_general"}
    assert found == {(jax.lax.Precision.HIGHEST,) * 2}


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: spd.logm(np.ones((2, 3))), ValueError, r"a must have shape \(..., n, n\)"),
        (lambda: spd.logm(-np.eye(2)), ValueError, "a must be positive definite"),
        (lambda: spd.expm(1e3 * np.eye(2)), ValueError, "overflow"),
        (lambda: spd.sqrtm(np.eye(2, dtype="float16")), TypeError, "float32 or float64"),
        (lambda: spd.powm(np.eye(2), np.nan), ValueError, "p must be finite"),
        (lambda: spd.powm(np.eye(2), 1j), TypeError, "p must be real"),
        (lambda: spd.mean(np.eye(2)), ValueError, r"\(..., count, n, n\)"),
        (lambda: spd.mean(np.zeros((2, 3, 3)), [1, 1], 1), ValueError, "must be positive definite"),
        (lambda: spd.mean(definite(2, 3), [1, -1]), ValueError, "weights must be >= 0"),
        (
            lambda: spd.mean(definite(2, 3), steps=2.5),
            TypeError,
            "steps must be a concrete integer",
        ),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
