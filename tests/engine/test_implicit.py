"""Derivatives through `minimize`, against `eigh`, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, batched_if, by_precision, equations, key, rayleigh, symmetric_with

import riemannjax as rj

A, BASIS = symmetric_with([1, 2, 3, 5, 8, 9])
E, _ = symmetric_with([-1, 0.5, 1, 0, 2, -0.3], seed=1)
GRASSMANN = rj.Grassmann(6, 2)
X0 = np.eye(6)[:, :2]


def by_eigh(a):
    leading = jnp.linalg.eigh(a)[1][:, -2:]
    return leading @ leading.T


def by_args(a):
    x = rj.minimize(lambda x, a: -rayleigh(x, a + a.T), GRASSMANN, X0, args=(a,)).x
    return x @ x.T


def by_closure(a):
    x = rj.minimize(lambda x: -rayleigh(x, a + a.T), GRASSMANN, X0, solver=rj.ConjugateGradient()).x
    return x @ x.T


def central_difference(function, direction=1.0, h=1e-5):
    return (function(h * direction) - function(-h * direction)) / (2 * h)


@pytest.mark.parametrize("projector", [by_args, pytest.param(by_closure, marks=pytest.mark.slow)])
def test_a_dominant_subspace_in_both_modes(projector, dtype):
    def both_modes(function, factor):
        a, direction = factor * A, factor * E
        reverse = jax.grad(lambda a: jnp.vdot(function(a), E))(a)
        return jax.jvp(function, (a,), (direction,))[1], factor * reverse

    # The projector does not depend on the matrix's scale.
    batched = (projector, dtype) in [(by_args, "float32"), (by_closure, "float64")]
    found = batched_if(batched, lambda f: both_modes(projector, f))(jnp.array([1, 1e-8, 1e8]))
    expected = [np.stack([mode] * 3) for mode in jax.jit(lambda: both_modes(by_eigh, 1))()]
    assert_close(found, expected, by_precision(dtype, 1e-4, 1e-6))


@pytest.mark.slow
def test_second_derivatives_without_jit(x64):
    def solution(t):
        found = rj.minimize(rayleigh, rj.Sphere(6), BASIS[:, 0], args=(A + t * E,))
        return jnp.stack([found.value, found.x[0] ** 2])

    def exact(t):
        values, vectors = jnp.linalg.eigh(A + t * E)
        return jnp.stack([values[0] / 2, vectors[0, 0] ** 2])

    assert_close(jax.hessian(solution)(0.1), jax.jit(jax.hessian(exact))(0.1), 1e-8)


@pytest.mark.slow
def test_a_complex_eigenvector(x64):
    skew = np.triu(E) - np.tril(E)
    sphere = rj.Sphere(6, field=complex)

    def loss(eigenvector):
        def of(t):
            x = eigenvector(A + t * (E + 1j * skew))
            return (x[0] * jnp.conj(x[1]) * (1 + 2j)).real

        return of

    solved = loss(lambda a: rj.minimize(rayleigh, sphere, np.eye(6)[0], args=(a,)).x)
    expected = jax.jit(jax.grad(loss(lambda a: jnp.linalg.eigh(a)[1][:, 0])))(0.3)
    found = jax.jit(lambda t: (jax.grad(solved)(t), jax.jacfwd(solved)(t)))(0.3)
    assert_close(found, (expected, expected), 1e-8)


@pytest.mark.slow
def test_max_cut_whose_hessian_is_singular(x64):
    weights, change = (symmetric_with(np.linspace(-1, 2, 12), seed)[0] for seed in (2, 3))
    oblique = rj.Oblique(12, 5)

    def invariants(t):
        found = rj.minimize(
            rayleigh, oblique, oblique.random_point(key()), args=(weights + t * change,)
        )
        return jnp.stack([found.value, jnp.sum(jnp.sin(found.x @ found.x.T) * change)])

    expected = central_difference(jax.jit(invariants), h=1e-4)
    found = jax.jit(lambda t: (jax.jacfwd(invariants)(t), jax.jacrev(invariants)(t)))(0.0)
    assert_close(found, (expected, expected), 1e-6)


@pytest.mark.slow
def test_a_frechet_mean_in_its_points_and_the_curvature(x64):
    places = 2 * np.random.default_rng(0).standard_normal((5, 3))

    def summary(t):
        space = rj.Hyperbolic(2, curvature=-0.7 + t[0])
        points = jax.vmap(space.nearest)(places + t[1] * places[::-1])

        def cost(x):
            return jnp.mean(jax.vmap(space.squared_dist, (None, 0))(x, points))

        found = rj.minimize(cost, space, points[0], tol=1e-13)
        return jnp.append(found.x, found.value)

    compiled = jax.jit(summary)
    expected = np.transpose([central_difference(compiled, direction) for direction in np.eye(2)])
    assert_close(jax.jit(jax.jacrev(summary))(jnp.zeros(2)), expected, 1e-7)


@pytest.mark.slow
def test_the_equations_of_an_affine_subspace(x64):
    def nearest_to_origin(normal):
        plane = rj.AffineSubspace(normal[None], [1.0])
        return rj.minimize(lambda x: x @ x, plane, plane.nearest(jnp.arange(3.0))).x

    normal = jnp.array([1.0, 2, -1])
    expected = jax.jacobian(lambda normal: normal / (normal @ normal))(normal)
    assert_close(jax.jit(jax.jacrev(nearest_to_origin))(normal), expected, 1e-9)


@pytest.mark.slow
def test_solves_that_did_not_converge(x64):
    """A valid point gets the same formulas, and an invalid one gets zero. The start gets zero."""

    def run(t, x0):
        found = rj.minimize(rayleigh, rj.Sphere(6), x0, args=(A + t * E,), max_steps=0)
        return found.value, found.x

    x = (BASIS[:, 0] + 0.1 * BASIS[:, 3]) / np.sqrt(1.01)
    starts = jnp.stack([x, 3 * x])
    (value, _), (point, by_start) = jax.jit(jax.vmap(jax.jacrev(run, (0, 1)), (None, 0)))(
        0.0, starts
    )
    assert not by_start.any()
    tangent = np.eye(6) - np.outer(x, x)
    step = -np.linalg.pinv(tangent @ (A - x @ A @ x * np.eye(6)) @ tangent, 1e-10) @ E @ x
    assert_close(value, [x @ E @ x / 2, 0], 1e-12)
    assert_close(point, [step, 0 * x], 1e-5)


def test_memory_does_not_grow_with_the_steps():
    def largest_array(max_steps):
        def loss(a):
            return rj.minimize(rayleigh, GRASSMANN, X0, args=(a,), max_steps=max_steps).x[0, 0]

        jaxpr = jax.make_jaxpr(jax.grad(loss))(A)
        return max(out.aval.size for equation in equations(jaxpr) for out in equation.outvars)

    assert largest_array(10**6) == largest_array(10) == A.size


@pytest.mark.slow
def test_the_best_of_many_starts_has_the_envelope_derivative(x64):
    def least(t):
        return rj.multistart(
            lambda x: rayleigh(x, A + t * E), rj.Sphere(6), runs=3, key=key(), chunk_size=2
        ).best.value

    assert_close(jax.jit(jax.grad(least))(0.0), rayleigh(BASIS[:, 0], E), 1e-9)


def test_an_ill_conditioned_hessian(x64):
    diagonal = np.logspace(0, 8, 100)

    def total(b):
        def cost(x):
            return x @ (diagonal * x) / 2 - b @ x

        return rj.minimize(cost, rj.Euclidean(100), 1 / diagonal, max_steps=0, tol=1).x.sum()

    assert_close(jax.jit(jax.grad(total))(jnp.ones(100)), 1 / diagonal, 1e-7)


def test_a_constrained_solve_refuses_a_derivative():
    def least(t):
        solver = rj.GeodesicMapAGD(radius=0.1)
        return rj.minimize(lambda x: (x - t) ** 2, rj.Euclidean(), 0.0, solver=solver).x

    with pytest.raises(NotImplementedError, match="constrained to a ball"):
        jax.eval_shape(jax.grad(least), 1.0)
