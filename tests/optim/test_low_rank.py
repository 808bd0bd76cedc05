"""Training on `FixedRank` when the rank is too high, or the start is 0."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import flat
from training_support import normal, train

import riemannjax as rj

MANIFOLD = rj.FixedRank(64, 64, 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [
        pytest.param(rj.optim.wrap(MANIFOLD, optax.adam(1e-3)), id="wrap"),
        pytest.param(rj.optim.adam(MANIFOLD, 0.1), id="adam-0.1"),
        pytest.param(rj.optim.adam(MANIFOLD, 0.03), id="adam-0.03", marks=pytest.mark.slow),
        pytest.param(rj.optim.adamw(MANIFOLD, 1e-3), id="adamw", marks=pytest.mark.slow),
    ],
)
def test_a_target_of_rank_one_is_reached_and_kept(optimizer):
    """The loss starts at 16. Ten starts have S = 0.01·I, and two have S = 0."""

    def loss(x, _=None):
        return jnp.sum((MANIFOLD.to_dense(x) - 1 / 16) ** 2)

    def run(start):
        x, state = train(optimizer, loss, start, 1000)
        return loss(x), state

    u, v = np.linalg.qr(normal(2, 12, 64, 4))[0]
    cores = np.float32([0.01] * 10 + [0] * 2)[:, None, None] * np.eye(4, dtype="float32")
    losses, states = jax.jit(jax.vmap(run))((u, cores, v))
    assert np.isfinite(flat(states)).all()
    assert losses.max() < 1e-3
