import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, run_example

import riemannjax as rj

nnx = pytest.importorskip("flax.nnx")


@pytest.mark.slow
def test_the_layer_finds_the_hidden_subspace():
    rows = [line.rsplit(maxsplit=2) for line in run_example("flax_orthonormal").splitlines()[1:]]
    before, after = ({row[0]: float(row[column]) for row in rows} for column in (1, 2))
    assert before["distance to subspace"] > 1 and after["distance to subspace"] < 0.05
    assert after["unexplained variance"] < 0.02
    assert after["orthonormality error"] < 1e-6


def test_an_nnx_optimizer_takes_a_dict_of_manifolds():
    model = nnx.Linear(4, 2, kernel_init=nnx.initializers.orthogonal(), rngs=nnx.Rngs(0))
    rule = rj.optim.sgd({"kernel": rj.Stiefel(4, 2), "bias": None}, 0.1, momentum=0.5)
    optimizer = nnx.Optimizer(model, rule, wrt=nnx.Param)
    target = np.random.default_rng(0).standard_normal((4, 2)).astype(np.float32)

    @nnx.jit
    def step(model, optimizer):
        grads = nnx.grad(lambda m: jnp.sum((m.kernel[...] - target) ** 2))(model)
        optimizer.update(model, grads)

    for _ in range(100):
        step(model, optimizer)
    left, _, right = np.linalg.svd(target, full_matrices=False)
    assert_close(model.kernel[...], left @ right, 1e-5)
