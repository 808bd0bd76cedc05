"""Rules on paths choose the constrained leaves, and what does not fit is refused by its path."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_close

import riemannjax as rj

BLOCK = {
    "attention": {"query": {"kernel": np.ones((16, 2, 8), "float32"), "bias": np.ones((2, 8))}},
    "mlp": {"kernel": np.ones((16, 64), "float32")},
}
PARAMS = {"blocks": [BLOCK, BLOCK], "embed": np.ones((5, 16), "float32"), "count": np.int32(3)}


def chosen(manifold):
    found = jax.tree.leaves_with_path(manifold, lambda node: isinstance(node, rj.Manifold))
    return {jax.tree_util.keystr(path, simple=True, separator="/"): m for path, m in found}


@pytest.mark.parametrize(
    "params", [PARAMS, jax.eval_shape(lambda: PARAMS)], ids=["arrays", "shapes"]
)
def test_the_first_matching_rule_wins(params):
    rules = {"blocks/1/mlp/*": None, "*/kernel": rj.Orthonormal, "e*": rj.Oblique(5, 16)}
    assert repr(chosen(rj.optim.select(params, rules))) == repr(
        {
            "blocks/0/attention/query/kernel": rj.Orthonormal((16, 2, 8)),
            "blocks/0/mlp/kernel": rj.Orthonormal((16, 64)),
            "blocks/1/attention/query/kernel": rj.Orthonormal((16, 2, 8)),
            "embed": rj.Oblique(5, 16),
        }
    )


def test_a_point_may_be_a_pytree():
    low_rank = rj.FixedRank(4, 3, 2)
    params = {"layer": jax.eval_shape(low_rank.random_point, jax.random.key(0))}
    assert rj.optim.select(params, {"layer": low_rank})["layer"] is low_rank


@pytest.mark.parametrize(
    ("rules", "error", "message"),
    [
        ({"*/kernal": rj.Orthonormal}, ValueError, r"(?s)\['\*/kernal'\].*  blocks/1/mlp/kernel"),
        ({"count": rj.UnitNorm}, ValueError, r"No parameter matches \['count'\]"),
        ({"embed": rj.Stiefel(16, 5)}, ValueError, r"embed has the shape \(5, 16\).*\(16, 5\)"),
        ({"*/mlp/*": lambda s: rj.Stiefel(*s)}, ValueError, "blocks/0/mlp/kernel .* refuses"),
        ({"embed": len}, TypeError, "embed has the shape .* gives 2 and no manifold"),
        ({"embed": "sphere"}, TypeError, 'The rule for "embed" must be a manifold'),
        (["embed"], TypeError, "rules must be like"),
    ],
)
def test_rules_that_do_not_fit(rules, error, message):
    with pytest.raises(error, match=message):
        rj.optim.select(PARAMS, rules)


@pytest.mark.parametrize("build", [rj.optim.adamw, rj.optim.muon])
def test_kernels_that_do_not_fit(build):
    optimizer = build({"kernel": rj.Orthonormal((2, 3))}, 0.1)
    with pytest.raises(ValueError, match=r"params\['kernel'\] has shape \(3, 2\), but Orthonormal"):
        optimizer.init({"kernel": np.eye(3, 2, dtype="float32")})
    with pytest.raises(ValueError, match=r"params\['kernel'\] does not lie on .*optim.nearest"):
        optimizer.init({"kernel": np.ones((2, 3), jnp.bfloat16)})


def test_injected_settings_in_half_precision():
    """`optax.inject_hyperparams` would round b2 to 1."""
    with pytest.raises(TypeError, match=r"hyperparam_dtype=jnp\.float32"):
        optax.inject_hyperparams(rj.optim.adamw)(None, 0.1).init(np.ones(2, jnp.bfloat16))


def test_nearest_keeps_half_precision_and_free_leaves():
    params = {"rows": jnp.array([[3, 4]], jnp.bfloat16), "free": jnp.ones(2)}
    moved = rj.optim.nearest(rj.optim.select(params, {"rows": rj.UnitNorm}), params)
    assert moved["free"] is params["free"] and moved["rows"].dtype == jnp.bfloat16
    assert_close(moved["rows"].astype("float32"), [0.6, 0.8], 2**-8)
