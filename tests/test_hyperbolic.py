"""`rj.hyperbolic` against the formulas of Ganea, Bécigneul and Hofmann, in float64 NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, by_precision, flat
from training_support import normal

import riemannjax as rj
from riemannjax import hyperbolic

C = 2.5


def dot(x, y):
    return np.sum(x * y, -1, keepdims=True)


def norm(x):
    return np.sqrt(dot(x, x))


def add(x, y):
    top = (1 + 2 * C * dot(x, y) + C * dot(y, y)) * x + (1 - C * dot(x, x)) * y
    return top / (1 + 2 * C * dot(x, y) + C**2 * dot(x, x) * dot(y, y))


def exp0(v):
    return np.tanh(C**0.5 * norm(v)) * v / (C**0.5 * norm(v))


def log0(x):
    return np.arctanh(C**0.5 * norm(x)) * x / (C**0.5 * norm(x))


def dist(x, y):
    return 2 * norm(log0(add(-x, y)))[..., 0]


def signed_dist(x, point, a):
    z = add(-point, x)
    return np.arcsinh(2 * C**0.5 * dot(z, a) / ((1 - C * dot(z, z)) * norm(a)))[..., 0] / C**0.5


def einstein_midpoint(points, weights):
    klein = 2 * points / (1 + C * dot(points, points))
    pulls = weights[..., None] / np.sqrt(1 - C * dot(klein, klein))
    mean = np.sum(pulls * klein, -2) / np.sum(pulls, -2)
    return mean / (1 + np.sqrt(1 - C * dot(mean, mean)))


def lifted(x):
    return np.concatenate([(1 + C * dot(x, x)) / C**0.5, 2 * x], -1) / (1 - C * dot(x, x))


V, M, W = (
    normal(4, 1, 3, dtype=float) / 3,
    normal(5, 2, 3, dtype=float),
    np.arange(10.0).reshape(2, 5),
)
X, Y = exp0(V), exp0(normal(5, 3, seed=1, dtype=float) / 3)
#: Each function, its formula, and arguments that broadcast.
CASES = {
    "mobius_add": (hyperbolic.mobius_add, add, (X, Y)),
    "mobius_matvec": (
        hyperbolic.mobius_matvec,
        lambda m, x: exp0(dot(m, log0(x)[..., None, :])[..., 0]),
        (M, X),
    ),
    "exp0": (hyperbolic.exp0, exp0, (V,)),
    "log0": (hyperbolic.log0, log0, (X,)),
    "dist": (hyperbolic.dist, dist, (X, Y)),
    "signed": (
        functools.partial(hyperbolic.hyperplane_dist, signed=True),
        signed_dist,
        (X, Y, M[0, 0]),
    ),
    "unsigned": (hyperbolic.hyperplane_dist, lambda *a: abs(signed_dist(*a)), (X, Y, V)),
    "midpoint": (hyperbolic.midpoint, einstein_midpoint, (Y, W + 1)),
    "to_hyperboloid": (hyperbolic.to_hyperboloid, lifted, (X,)),
    "to_ball": (
        hyperbolic.to_ball,
        lambda h: h[..., 1:] / (1 + np.sqrt(1 + C * dot(h[..., 1:], h[..., 1:]))),
        (lifted(X),),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_derivatives_follow_the_formulas(name, dtype):
    function, formula, arrays = CASES[name]
    shifts = [normal(*a.shape, seed=2, dtype=float) for a in arrays]

    def along(t):
        moved = (a.astype(dtype) + t * s.astype(dtype) for a, s in zip(arrays, shifts, strict=True))
        return function(*moved, curvature=-C)

    def expected(t):
        return formula(*(a + t * s for a, s in zip(arrays, shifts, strict=True)))

    value, slope = jax.jit(lambda t: (along(t), jax.jacrev(along)(t)))(dtype.type(0))
    assert value.dtype == dtype and value.shape == expected(0).shape
    assert_close(value, expected(0), by_precision(dtype, 1e-5, 1e-13))
    assert_close(slope, (expected(1e-6) - expected(-1e-6)) / 2e-6, by_precision(dtype, 1e-4, 1e-7))


def test_the_hyperplane_distance_is_the_least_distance_to_its_points(x64):
    x, point, (across, *along) = Y[0], Y[1], np.linalg.qr(normal(3, 3, dtype=float))[0]
    least = scipy.optimize.minimize(lambda c: dist(x, add(point, exp0(c @ along))), [0.1, 0.1]).fun
    assert_close(hyperbolic.hyperplane_dist(x, point, 7 * across, curvature=-C), least, 1e-8)


def test_gradients_are_finite_at_the_origin_and_at_the_rim(dtype):
    lengths = np.array([0, 1e-30, 0.5, 1 - 1e-6, 1 - np.finfo(dtype).eps, 1, 1.5, 1e6], dtype)
    points = lengths[:, None] * np.array([0.6, 0, -0.8], dtype)

    def everything(x, y, curvature):
        arguments = {
            "mobius_add": (x, y),
            "mobius_matvec": (jnp.outer(y, y), x),
            "exp0": (x,),
            "midpoint": (jnp.stack([x, y]),),
            "to_ball": (jnp.append(0, x),),
            "log0": (x,),
            "dist": (x, y),
            "hyperplane_dist": (x, y, y),
            "to_hyperboloid": (x,),
        }
        found = [getattr(hyperbolic, f)(*a, curvature=curvature) for f, a in arguments.items()]
        return sum(map(jnp.sum, found)), found

    pairs = jax.vmap(
        jax.vmap(jax.grad(everything, (0, 1, 2), True), (0, None, None)), (None, 0, None)
    )
    grads, found = jax.jit(pairs)(points, np.r_[points, -points], dtype.type(-1))
    assert np.isfinite(flat((grads, found))).all()
    assert norm(np.stack(found[:5]).astype(float)).max() < 1


@pytest.mark.parametrize(("length", "curvature"), [(9, -1), (1e30, -1), (9e4, -1e-8), (9e-4, -1e8)])
def test_a_long_vector_ends_inside_the_ball(length, curvature):
    """`PoincareBall(10).exp` gives NaN for most of these."""
    directions = normal(1000, 10) / norm(normal(1000, 10))
    x = hyperbolic.exp0(length * directions, curvature=curvature)
    assert jax.vmap(rj.PoincareBall(10, curvature).contains)(x).all()
    x = np.asarray(x, float) * (-curvature) ** 0.5
    assert_close(x, directions, 1e-4)
    np.testing.assert_allclose(2 * np.arctanh(norm(x)), 12.5, atol=0.1)


def test_a_result_at_the_rim_keeps_the_gradient_that_leads_back():
    x = hyperbolic.exp0(50 * normal(1000, 10))
    grads = jax.jit(jax.grad(lambda x: hyperbolic.dist(x, jnp.zeros(10)).sum()))(x)
    x = np.asarray(x, float)
    np.testing.assert_allclose(dot(grads, x) * (1 - dot(x, x)) / 2, 1, atol=0.05)


def test_the_midpoint_of_far_neighbours_halves_their_geodesic():
    """The formula in the Klein model has no digit left at this distance, 9, in float32."""
    x = np.float32(np.tanh(4.5) * np.array([[1, 0], [np.cos(1e-3), np.sin(1e-3)]]))
    middle, x = np.asarray(hyperbolic.midpoint(x), float) / C**0.5, x.astype(float) / C**0.5
    assert_close(dist(x, middle), [dist(*x) / 2] * 2, 2e-3)


@given(seed=st.integers(0, 1000), exponent=st.integers(-6, 6))
def test_adding_a_point_is_an_isometry_at_any_curvature(seed, exponent):
    unit, options = 10.0**exponent, {"curvature": -(100.0**-exponent)}
    a, x, y = hyperbolic.exp0(unit * normal(3, 4, seed=seed) / 3, **options)
    moved = hyperbolic.mobius_add(a, jnp.stack([x, y]), **options)
    assert_close(
        hyperbolic.dist(*moved, **options) / unit, hyperbolic.dist(x, y, **options) / unit, 1e-4
    )
    assert_close(hyperbolic.mobius_add(-a, moved, **options) / unit, [x / unit, y / unit], 1e-4)


def test_the_precision_is_that_of_the_arrays(x64):
    x = np.float32([[0.5, 0]])
    with jax.numpy_dtype_promotion("strict"):
        assert hyperbolic.mobius_add(x, [0, 0.5], curvature=np.float64(-1)).dtype == "float32"
        assert hyperbolic.midpoint(x, np.ones(1)).dtype == "float32"
    assert hyperbolic.dist([0, 0], [0, 0]).dtype == "float64"


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda: hyperbolic.dist(X, X[..., :2]),
            ValueError,
            r"one length .* x and y, got .*\[4,1,2\]",
        ),
        (lambda: hyperbolic.exp0(1.0), ValueError, "real vectors"),
        (lambda: hyperbolic.exp0([1j]), ValueError, "real vectors"),
        (
            lambda: hyperbolic.exp0(V.astype(jnp.bfloat16)),
            TypeError,
            "v must be float32 or float64",
        ),
        (lambda: hyperbolic.log0(X, curvature=1), ValueError, "curvature must be finite and < 0"),
        (lambda: hyperbolic.mobius_matvec(Y[0], X), ValueError, r"m must have shape"),
        (lambda: hyperbolic.to_ball([1.0]), ValueError, r"n \+ 1"),
        (lambda: hyperbolic.midpoint(Y[0]), ValueError, "points must have shape"),
        (lambda: hyperbolic.midpoint(Y[:0]), ValueError, "at least one point"),
        (lambda: hyperbolic.midpoint(Y, W[:, :4]), ValueError, r"weights .* \(..., 5\)"),
        (lambda: hyperbolic.midpoint(Y, W - 1), ValueError, "weights must be >= 0"),
        (lambda: hyperbolic.midpoint(Y, W * [[0], [1]]), ValueError, "not all 0"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
