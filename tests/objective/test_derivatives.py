import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, key, rayleigh, symmetric_with

import riemannjax as rj

A, _ = symmetric_with([1, 2, 3, 5, 8])
X = np.arange(1, 6) / np.sqrt(55)
SPHERE = rj.Sphere(5)


def sphere_grad(x, a):
    return a @ x - (x @ a @ x) * x


def sphere_hvp(x, v, a):
    return a @ v - (x @ a @ v) * x - (x @ a @ x) * v


def test_pullback_and_its_gradient_away_from_zero(x64):
    s = sphere_grad(X, A)
    y, length = (X + s) / np.linalg.norm(X + s), np.linalg.norm(X + s)
    value, slope = jax.value_and_grad(rj.pullback(rayleigh, SPHERE, X))(s, A)
    expected = sphere_grad(y, A) / length
    assert_close((value, slope), (y @ A @ y / 2, expected - X * (X @ expected)), 1e-14)


def test_gradient_on_spd(x64):
    g = np.random.default_rng(0).standard_normal((5, 5))
    assert_close(rj.grad(lambda x: jnp.sum(g * x), rj.SPD(5))(A), A @ (g + g.T) @ A / 2, 1e-13)


def test_gradient_of_a_complex_square():
    grad = rj.grad(lambda z: jnp.abs(z) ** 2, rj.Euclidean(field=complex))(3 + 4j)
    assert_close(grad, 6 + 8j, 1e-6)


@pytest.mark.parametrize("manifold", [rj.Sphere(5), rj.SpecialOrthogonal(5), rj.SPD(5)], ids=repr)
def test_hessians_have_their_curvature_term(manifold, x64):
    x = manifold.random_point(key())
    check = rj.check_hessian(lambda x: jnp.sum(jnp.sin(A @ x)), manifold, x, key=key(1))
    assert check.raise_if_failed().slope == pytest.approx(3, abs=0.1)


def test_gradient_check(dtype):
    def check(**given):
        return rj.check_gradient(rayleigh, SPHERE, X, args=(A,), key=key(), **given)

    assert check(grad=sphere_grad).raise_if_failed().slope == pytest.approx(2, abs=0.1)
    with pytest.raises(AssertionError, match="gradient is not tangent"):
        check(grad=lambda x, a: a @ x).raise_if_failed()
    doubled = check(euclidean_grad=lambda x, a: 2 * a @ x)
    assert not doubled and doubled.slope == pytest.approx(1, abs=0.1)
    assert not check(grad=lambda x, a: x * jnp.nan)


def test_hessian_check(dtype):
    def check(hvp):
        return rj.check_hessian(rayleigh, SPHERE, X, args=(A,), key=key(), hvp=hvp)

    assert check(sphere_hvp).raise_if_failed().slope == pytest.approx(3, abs=0.2)
    flat = check(lambda x, v, a: a @ v - (x @ a @ v) * x)
    assert not flat and flat.slope == pytest.approx(2, abs=0.1)
    twist = np.triu(A) - np.tril(A)
    twisted = check(lambda x, v, a: sphere_hvp(x, v, a) + SPHERE.project(x, twist @ v))
    assert twisted.failures == ("The Hessian is not symmetric.",)


def test_checks_pass_where_the_remainder_is_zero(x64):
    assert rj.check_hessian(rayleigh, rj.Euclidean(5), X, args=(A,), key=key()).slope == np.inf
    with pytest.raises(ValueError, match="nearest"):
        rj.check_gradient(rayleigh, SPHERE, 2 * X, args=(A,), key=key())
