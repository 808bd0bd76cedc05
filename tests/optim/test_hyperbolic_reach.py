"""Optimizers keep hyperbolic points where their precision can hold them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_close, by_precision, flat, key
from training_support import train

import riemannjax as rj

MODELS = [rj.Hyperbolic(10), rj.PoincareBall(10, curvature=-4.0)]
OPTIMIZERS = {
    "adam": lambda manifold: rj.optim.adam(manifold, 0.2),
    "adamw": lambda manifold: rj.optim.adamw(manifold, 0.2),
    "sgd": lambda manifold: rj.optim.sgd(manifold, 1e20, momentum=0.9),
}


def radii(model, x):
    """The distances from the origin, times √−curvature."""
    x = np.asarray(x, float) * (-model.curvature) ** 0.5
    if isinstance(model, rj.Hyperbolic):
        return np.arcsinh(np.linalg.norm(x[:, 1:], axis=1))
    return 2 * np.arctanh(np.linalg.norm(x, axis=1))


def total_distance(model, x):
    return jax.vmap(model.dist, (0, None))(x, model.nearest(jnp.zeros(x.shape[1]))).sum()


@pytest.mark.parametrize(
    "name", ["adam", *(pytest.param(name, marks=pytest.mark.slow) for name in ("adamw", "sgd"))]
)
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_points_that_are_pushed_outward_stop_at_the_reach(model, name, dtype):
    table = rj.Power(model, 100)
    start = jax.jit(table.random_point)(key())
    x, state = train(OPTIMIZERS[name](table), lambda x, _: -total_distance(model, x), start, 600)
    assert np.isfinite(flat(state)).all() and jax.jit(table.contains)(x)
    np.testing.assert_allclose(radii(model, x), by_precision(dtype, 12.5, 32.6), atol=0.1)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_a_long_step_leads_back_from_the_reach_with_its_momentum(model):
    table, radius = rj.Power(model, 100), (-model.curvature) ** -0.5
    optimizer = rj.optim.sgd(table, lambda t: radius * jnp.where(t == 0, 50, 3), momentum=0.1)

    def loss(x, step):
        return jnp.where(step == 0, -1, 1.1) * total_distance(model, x)

    x, state = train(optimizer, loss, jax.jit(table.random_point)(key()), 2)
    # At the reach, each of the step's changes of coordinates on the hyperboloid is off by about 2%.
    errors = radii(model, x) - (12.5 - 3)
    assert np.sqrt(np.mean(errors**2)) < 0.03 * 3 and np.abs(errors).max() < 0.1 * 3
    assert_close(np.linalg.norm(optax.tree.get(state, "trace"), axis=1), np.ones(100), 0.1)


def test_steps_on_the_hyperboloid_follow_its_geodesics(x64):
    """Two steps with momentum and one gradient, the second of which goes straight on."""
    x = np.array([np.cosh(2), 0.6 * np.sinh(2), 0.8 * np.sinh(2)]) / 2
    direction = np.cos(2) * np.array([np.sinh(2), 0.6 * np.cosh(2), 0.8 * np.cosh(2)])
    direction += np.sin(2) * np.array([0, -0.8, 0.6])
    optimizer = rj.optim.sgd(rj.Hyperbolic(2, curvature=-4.0), 0.5, momentum=0.5)
    y, _ = train(optimizer, lambda y, t: (t == 0) * (y @ (direction * [1, -1, -1])), x, 2)
    assert_close(y, np.cosh(1.5) * x + np.sinh(1.5) * direction / 2, 1e-13)
