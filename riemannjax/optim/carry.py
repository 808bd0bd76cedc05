"""Carrying the state of an optax optimizer from one tangent space to the next.

Optax does not say what kind of quantity a field of a state holds, so the names tell.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

# Sums of gradients or of steps. Sums of their squares are no vectors, and stay as they are.
_VECTORS = (
    *("mu", "m", "m1", "m2", "trace", "ema", "exp_avg", "previous_gradient"),
    *("acc_grads", "grad_acc", "grad_sum", "cumulative_gradients"),
    *("updates", "diff_params_memory", "diff_updates_memory"),
)
_VECTORS_BY_STATE = {
    "ScaleByAdanState": ("m", "v", "g"),
    "ScaleBySM3State": ("nu",),
    "MadgradState": ("s",),
}
# Earlier or averaged parameters.
_POSITIONS = ("params", "params0", "init_params", "init_particles", "x0", "z")

Move = Callable[[Any], Any]


def carry(state: Any, like: Any, move_vector: Move, move_position: Move) -> Any:
    """Move every field that holds vectors or positions. `like` is shaped like a gradient."""

    def visit(node: Any) -> Any:
        if not _is_state(node):
            return node
        vectors = _VECTORS_BY_STATE.get(type(node).__name__, _VECTORS)
        moves = dict.fromkeys(vectors, move_vector) | dict.fromkeys(_POSITIONS, move_position)
        fields = {
            name: _moved(value, like, moves[name]) if name in moves else walk(value)
            for name, value in node._asdict().items()
        }
        # A line search caches the value with a gradient that belongs to the old tangent space.
        # An infinite value makes `optax.value_and_grad_from_state` evaluate both afresh.
        if {"value", "grad"} <= fields.keys():
            fields["value"] = jnp.full_like(fields["value"], jnp.inf)
        return node._replace(**fields)

    def walk(tree: Any) -> Any:
        return jax.tree.map(visit, tree, is_leaf=_is_state)

    return walk(state)


def _is_state(node: Any) -> bool:
    return isinstance(node, tuple) and hasattr(node, "_fields")


def _moved(field: Any, like: Any, move: Move) -> Any:
    """Apply `move` to a field, of which optax may have masked some leaves or stacked several."""
    structure: Any
    models, structure = jax.tree.flatten(like)
    try:
        parts = structure.flatten_up_to(field)
    except (TypeError, ValueError):
        return field
    present = [i for i, part in enumerate(parts) if hasattr(part, "shape")]
    if not present:
        return field
    first = present[0]
    stack = parts[first].shape[:1] if parts[first].ndim > jnp.ndim(models[first]) else ()
    if any(parts[i].shape != stack + jnp.shape(models[i]) for i in present):
        return field

    filled = [
        part if i in present else jnp.zeros(stack + jnp.shape(model), jnp.result_type(model))
        for i, (part, model) in enumerate(zip(parts, models, strict=True))
    ]
    moved = jax.tree.leaves((jax.vmap(move) if stack else move)(structure.unflatten(filled)))
    for i in present:
        parts[i] = moved[i].astype(parts[i].dtype)
    return structure.unflatten(parts)
