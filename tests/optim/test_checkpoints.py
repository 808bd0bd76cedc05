"""The states of the optimizers for networks can be stored, and keep their layout."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from training_support import normal

import riemannjax as rj

PARAMS = {
    "kernel": np.eye(2, 3, dtype=jnp.bfloat16),
    "lora_a": normal(4, 2),
    "lora_b": normal(2, 3),
}
MANIFOLD = rj.optim.select(PARAMS, {"kernel": rj.Orthonormal})
OPTIMIZERS = {
    "adamw": rj.optim.adamw(MANIFOLD, 0.1),
    "muon": rj.optim.muon(MANIFOLD, 0.1),
    "lora": rj.optim.lora(0.1),
}
#: Checkpoints name these paths. A change needs a migration. Optax answers for the other leaves.
STORED = {
    "adamw": {"inner/0/count": (), "inner/0/mu/kernel": (2, 3), "inner/0/nu/kernel": (2, 3)},
    "muon": {"inner/inner_states/orthonormal/inner_state/0/trace/kernel": (2, 3)},
    "lora": {
        "inner/inner_states/others/inner_state/0/mu/kernel": (2, 3),
        "inner/inner_states/pairs/inner_state/count": (),
        "inner/inner_states/pairs/inner_state/mu/lora_a": (4, 2),
        "inner/inner_states/pairs/inner_state/mu/lora_b": (2, 3),
        "inner/inner_states/pairs/inner_state/nu/0/0": (2, 2),
        "inner/inner_states/pairs/inner_state/nu/0/1": (2, 2),
    },
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_the_layout_of_a_state(name):
    found = {
        jax.tree_util.keystr(path, simple=True, separator="/"): leaf.shape
        for path, leaf in jax.tree.leaves_with_path(jax.eval_shape(OPTIMIZERS[name].init, PARAMS))
    }
    assert (STORED[name] | {"copies/kernel": (2, 3)}).items() <= found.items()


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_training_goes_on_from_a_checkpoint_bit_for_bit(name, tmp_path):
    @jax.jit
    def step(params, state):
        updates, state = OPTIMIZERS[name].update(jax.tree.map(jnp.cos, params), state, params)
        return optax.apply_updates(params, updates), state

    start = jax.device_put((PARAMS, OPTIMIZERS[name].init(PARAMS)))
    half = step(*start)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "half", half)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "half", start)
    for stored in restored, pickle.loads(pickle.dumps(half)):
        jax.tree.map(np.testing.assert_array_equal, step(*stored), step(*half))
