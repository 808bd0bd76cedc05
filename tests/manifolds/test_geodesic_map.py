"""The map itself, and the bounds of Appendix C of the geodesic-map paper."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convex_references import Space
from convex_support import double_is_slow
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, by_precision, key, keys

import riemannjax as rj
from riemannjax.manifolds.geodesic_map import GeodesicMap, distortion

CURVED = {"sphere": rj.Sphere(4), "hyperbolic": rj.Hyperbolic(3, curvature=-2.5)}
ANGLE = 1.3


@functools.cache
def measured(manifold, dtype):
    """For pairs x, y in a ball about a random centre: all that the lemmas speak of."""
    unit = abs(manifold.curvature_bounds[0]) ** -0.5

    def measure(seed, x_angle, y_angle):
        chart = GeodesicMap(manifold, manifold.random_point(key()))
        x_key, y_key, grad_key = jax.random.split(seed, 3)
        x, y = (
            manifold.exp(chart.centre, unit * angle * manifold.random_tangent(k, chart.centre))
            for k, angle in ((x_key, x_angle), (y_key, y_angle))
        )
        way, grad = manifold.log(x, y), manifold.random_tangent(grad_key, x)
        u, w, between = map(chart.to_flat, (x, y, manifold.exp(x, 0.4 * way)))
        chord, back = (w - u) / chart.norm(w - u), manifold.log(x, chart.centre)
        return {
            "x angle": x_angle,
            "round trip": manifold.dist(x, chart.to_point(u)) / unit,
            "sizes": jnp.stack([chart.norm(u), chart.norm(w)]) / unit,
            "product": chart.inner(u, w) / unit**2,
            "off the line": chart.norm(between - u - chart.inner(between - u, chord) * chord),
            "distance": manifold.dist(x, y) / unit,
            "chord": chart.norm(w - u) / unit,
            "slope": manifold.inner(x, grad, way),
            "flat slope": chart.inner(chart.flat_gradient(u, grad), w - u),
            "cosine": manifold.inner(x, back, way) / manifold.norm(x, back) / manifold.norm(x, way),
            "flat cosine": -chart.inner(u, chord) / chart.norm(u),
        }

    angles = ANGLE * np.random.default_rng(0).uniform(0.01, 1, (2, 300)).astype(dtype)
    found = jax.jit(jax.vmap(measure))(keys(300), *angles)
    return {name: np.asarray(values, float) for name, values in found.items()}


@pytest.fixture(params=CURVED.values(), ids=CURVED)
def case(request, dtype):
    space = Space(np.sign(request.param.curvature_bounds[0]))
    return measured(request.param, dtype), space, by_precision(dtype, 3e-4, 1e-12)


@double_is_slow
def test_geodesics_map_to_straight_lines(case):
    found, _, tol = case
    assert found["off the line"].max() < tol and found["round trip"].max() < tol


@double_is_slow
def test_formulas_29_and_30(case):
    found, space, tol = case
    assert_close(found["sizes"][:, 0], space.tan(found["x angle"]), tol)
    heights = np.sqrt(1 + space.sign * found["sizes"] ** 2).prod(axis=1)
    assert_close((1 + space.sign * found["product"]) / heights, space.cos(found["distance"]), tol)


@double_is_slow
def test_distances_as_in_lemmas_c2_and_c3(case):
    found, space, tol = case
    least, most = sorted([1, space.cos(ANGLE) ** 2])
    ratio = found["distance"] / found["chord"]
    assert least - tol <= ratio.min() and ratio.max() <= most + tol


@double_is_slow
def test_angles_as_in_lemma_c4(case):
    found, space, tol = case
    flat, size = found["flat cosine"], found["sizes"][:, 0]
    assert_close(found["cosine"], flat / np.sqrt(1 + space.sign * size**2 * (1 - flat**2)), tol)


@double_is_slow
def test_slopes_as_in_lemma_2_2(case):
    found, space, _ = case
    constants = distortion(jnp.asarray(space.sign * 4.0), jnp.asarray(ANGLE / 2))
    ratio = (found["slope"] / found["flat slope"])[np.abs(found["slope"]) > 1e-3]
    assert constants.uphill <= ratio.min() and ratio.max() <= 1 / constants.downhill


@jax.jit
def flat_smoothness(curvature, radius, place, target):
    """‖∇²f‖ for half the squared distance to a point, and the factor that Lemma 2.3 allows."""
    manifold = rj.Hyperbolic(2, curvature=curvature)
    chart = GeodesicMap(manifold, manifold.nearest(jnp.zeros(3)))

    def point(u):
        return chart.to_point(jnp.append(0, chart.flat_radius(radius) * u))

    hessian = jax.hessian(lambda u: manifold.squared_dist(point(u), point(target)) / 2)(place)
    return hessian / chart.flat_radius(radius) ** 2, distortion(curvature, radius).smoothness


in_disc = st.tuples(st.floats(0, 1), st.floats(0, 7)).map(
    lambda polar: polar[0] * np.array([np.cos(polar[1]), np.sin(polar[1])])
)


@given(st.floats(0.1, 10), st.floats(0.05, 2), in_disc, in_disc)
def test_smoothness_as_in_lemma_2_3(root, angle, place, target):
    hessian, allowed = flat_smoothness(-(root**2), angle / root, place, target)
    smoothness = 2 * angle / np.tanh(2 * angle)  # Fact B.1
    assert np.linalg.norm(hessian, 2) <= allowed * smoothness
