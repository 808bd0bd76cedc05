"""Manifolds as a user would write them, from a handful of methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, key, keys, rayleigh, symmetric_with

import riemannjax as rj


class Frames(rj.Manifold):
    """Its retraction is of first order, which must not spoil the Hessian."""

    n: int

    @property
    def dim(self):
        return 2 * self.n - 3

    def random_point(self, key):
        return self.retract(jax.random.normal(key, (self.n, 2)), 0)

    def project(self, x, v):
        return v - x @ (x.T @ v + v.T @ x) / 2

    def retract(self, x, v):
        q, r = jnp.linalg.qr(x + v)
        return q * jnp.sign(jnp.diag(r))


class Orthant(rj.Manifold):
    """Positive vectors, with a metric that makes log an isometry onto Euclidean space."""

    dim = 3

    def random_point(self, key):
        return jnp.exp(jax.random.normal(key, (3,)))

    def project(self, x, v):
        return v

    def inner(self, x, u, v):
        return jnp.sum(u * v / x**2)

    def retract(self, x, v):
        return x * jnp.exp(v / x)


@pytest.mark.slow
def test_an_embedded_manifold_gets_exact_derivatives_and_solves(x64):
    a, _ = symmetric_with([1, 2, 3, 5, 8])
    frames = Frames(5)
    x = frames.random_point(key())
    v = frames.random_tangent(key(1), x)
    expected = frames.project(x, a @ v - v @ (x.T @ a @ x))
    assert_close(rj.hvp(rayleigh, frames)(x, v, a), expected, 1e-13)
    assert_close(rj.minimize(rayleigh, frames, x, args=(a,)).raise_if_failed().value, 1.5, 1e-13)
    assert rj.minimize(rayleigh, frames, 2 * x, args=(a,)).status == rj.Status.INVALID_START
    assert rj.check_manifold(frames, key=key()).raise_if_failed().slope == pytest.approx(2, abs=0.1)
    with pytest.raises(TypeError, match="Frames has no exp"):
        frames.exp(x, v)


@pytest.mark.slow
def test_a_metric_of_its_own(x64):
    orthant, x, v = Orthant(), jnp.array([0.1, 1, 30]), jnp.array([1.0, 2, 3])
    # In the coordinates log x, the sum has gradient x and Hessian diag(x).
    assert_close(rj.grad(jnp.sum, orthant)(x), x**2, 1e-13)
    assert_close(rj.hvp(jnp.sum, orthant)(x, v), x * v, 1e-13)
    draws = jax.jit(jax.vmap(lambda k: orthant.random_tangent(k, x)))(keys(3000)) / x
    assert_close(draws.T @ draws / 1000, np.eye(3), 0.1)
    assert rj.check_manifold(orthant, key=key()).raise_if_failed().slope > 2.9
    solution = rj.minimize(lambda x: jnp.sum(x + v / x), orthant, x).raise_if_failed()
    assert_close(solution.x, np.sqrt(v), 1e-8)


class WrongDimension(Frames):
    dim = 10


class SlowRetraction(Frames):
    def retract(self, x, v):
        return super().retract(x, v / 2)


class FirstOrder(Orthant):
    def retract(self, x, v):
        return x + v + v**2 / x


@pytest.mark.parametrize(
    ("manifold", "message"),
    [
        (WrongDimension(5), "dim is not"),
        (SlowRetraction(5), "slope 1"),
        (FirstOrder(), "second order"),
    ],
)
def test_the_check_names_the_fault(manifold, message, x64):
    (failure,) = rj.check_manifold(manifold, key=key()).failures
    assert message in failure.replace("slope 0.99", "slope 1")
