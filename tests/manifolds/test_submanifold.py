import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, batched_if, by_precision, names, rayleigh, symmetric_with

import riemannjax as rj

A, BASIS = symmetric_with(np.linspace(1, 4, 6))


def on_sphere(x, squared_radius):
    return x @ x - squared_radius


@pytest.mark.slow
def test_a_sphere_given_by_its_equation_reaches_the_least_eigenvector(dtype):
    def solve(squared_radius, x0):
        sphere = rj.Submanifold(on_sphere, 6, args=(squared_radius,))
        return rj.minimize(rayleigh, sphere, x0, args=(A.astype(dtype),))

    radii, start = np.array([1, 1e-3, 1e3]), np.ones(6) / np.sqrt(6)
    # The last two lanes have a start that is far off, and no manifold.
    starts = np.outer([*radii, 2, 1], start)
    found = jax.device_get(batched_if(dtype == "float32", solve)(np.r_[radii**2, 1, -1], starts))
    assert names(found.status) == ["CONVERGED"] * 3 + ["INVALID_START"] * 2
    assert_close(found.value[:3] / radii**2, [0.5] * 3, by_precision(dtype, 1e-6, 1e-14))
    aligned = found.x[:3] / (found.x[:3] @ BASIS[:, :1])
    assert_close(aligned, [BASIS[:, 0]] * 3, by_precision(dtype, 1e-4, 1e-8))


def test_derivatives_of_nearest_reach_the_point_and_the_parameters(x64):
    def by_equation(z, squared_radius):
        return rj.Submanifold(on_sphere, 6, args=(squared_radius,)).nearest(z)

    def closed_form(z, squared_radius):
        return z * jnp.sqrt(squared_radius / (z @ z))

    def derivatives(nearest):
        gradient = jax.grad(lambda z, r: rayleigh(nearest(z, r), A), (0, 1))
        return jax.jit(lambda: jax.jvp(gradient, (A[0], 2.0), (A[1], 0.7)))()

    assert_close(derivatives(by_equation), derivatives(closed_form), 1e-12)


@jax.jit
def onto_ellipsoid(axes, z):
    return rj.Submanifold(lambda x, a: jnp.sum((x / a) ** 2) - 1, 3, args=(axes,)).nearest(z)


@given(st.integers(0, 2**32 - 1), st.integers(-4, 4))
def test_nearest_point_of_an_ellipsoid_solves_the_secular_equation(seed, exponent):
    rng, scale = np.random.default_rng(seed), 10.0**exponent
    axes, direction = rng.uniform(1, 10, 3), rng.standard_normal(3)
    z = rng.uniform(1.01, 10) * axes * direction / np.linalg.norm(direction)
    root = scipy.optimize.brentq(lambda t: np.sum((axes * z / (axes**2 + t)) ** 2) - 1, 0, 1e4)
    found = onto_ellipsoid(scale * axes, scale * z) / scale
    assert_close(found, axes**2 * z / (axes**2 + root), 2e-5)


def test_a_failed_search_gives_nan():
    for z in ([0.0, 0, 0], [np.inf, 0, 0], [np.nan, 1, 1]):
        assert np.isnan(onto_ellipsoid(np.ones(3), np.array(z))).all()


def test_a_step_out_of_the_domain_gives_nan():
    hyperbola = rj.Submanifold(lambda x: jnp.sum(jnp.log(x)), 2)
    ends = jax.vmap(hyperbola.retract, (None, 0))(np.ones(2), np.outer([0.5, 2], [1, -1]))
    assert np.prod(ends[0]) == pytest.approx(1, abs=1e-6) and np.isnan(ends[1]).all()


def test_orthonormal_columns_need_independent_equations():
    def whole(x):
        return x.T @ x - jnp.eye(2)

    frames = rj.Submanifold(lambda x: whole(x)[np.triu_indices(2)], (6, 2))
    x, (u, _, vt) = BASIS[:, :2], np.linalg.svd(A[:, :2], full_matrices=False)
    assert frames.dim == 9
    assert_close(frames.nearest(A[:, :2]), u @ vt, 1e-5)
    assert jax.jit(frames.contains)(x) and not jax.jit(rj.Submanifold(whole, (6, 2)).contains)(x)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rj.Submanifold(3, jnp.sum), TypeError, "must be a function, got 3"),
        (lambda: rj.Submanifold(jnp.sum, (2, 0)), ValueError, "each size must be at least 1"),
        (lambda: rj.Submanifold(on_sphere, 3, args=1.0), TypeError, "args must be a tuple"),
        (lambda: rj.Submanifold(jnp.sin, 3), ValueError, "fewer than its 3 unknowns, got 3"),
        (lambda: rj.Submanifold(lambda x: x @ x == 1, 3), TypeError, "residuals, .* got bool"),
        (lambda: rj.Submanifold(lambda x: None, 3), TypeError, "got nothing"),
        (lambda: rj.Submanifold(jnp.sum, 3).nearest([1, 2]), ValueError, r"shape \(3,\), got"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
