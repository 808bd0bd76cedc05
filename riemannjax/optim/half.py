"""Training leaves in half precision, by way of a float32 copy in the optimizer's state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from riemannjax.optim.boxes import boxed_like, is_box
from riemannjax.optim.layout import trained_part


class Float32State(NamedTuple):
    """Pickles name this class."""

    #: The parameters' tree, with `None` for each leaf that is not in half precision.
    copies: Any
    inner: optax.OptState


def is_half(leaf: Any) -> bool:
    return getattr(leaf, "dtype", None) in (jnp.bfloat16, jnp.float16)


def widened(tree: Any) -> Any:
    """The tree with float32 in place of half precision."""
    return jax.tree.map(lambda leaf: leaf.astype("float32") if is_half(leaf) else leaf, tree)


def _trusted(copy: Array, leaf: Array) -> Array:
    """The copy where it still rounds to the leaf. Elsewhere the user has changed the leaf."""
    gap, limits = jnp.abs(copy - widened(leaf)), jnp.finfo(leaf.dtype)
    rounding = float(limits.eps) * jnp.maximum(jnp.abs(copy), float(limits.tiny))
    return jnp.where(gap <= rounding, copy, widened(leaf))


def in_float32(optimizer: optax.GradientTransformationExtraArgs) -> Any:
    """Run the optimizer on the copies. The updates take each leaf to its copy, rounded."""

    def init(params: optax.Params) -> Float32State:
        def copy(node: Any) -> Any:
            return widened(node) if any(map(is_half, jax.tree.leaves(node))) else None

        copies = jax.tree.map(copy, params, is_leaf=is_box)
        return Float32State(copies, optimizer.init(widened(params)))

    def update(grads: Any, state: Float32State, params: Any = None, **extra: Any) -> Any:
        leaves, structure = jax.tree.flatten(trained_part(params, grads))
        places = [place for place, leaf in enumerate(leaves) if is_half(leaf)]
        stored, wide = jax.tree.leaves(state.copies), list(leaves)
        if params is not None and len(stored) != len(places):
            raise ValueError(
                f"init saw {len(stored)} leaves in half precision, but update got {len(places)}."
            )
        for place, copy in zip(places, stored, strict=False):
            wide[place] = _trusted(copy, leaves[place])
        updates, inner = optimizer.update(
            widened(grads), state.inner, jax.tree.unflatten(structure, wide), **extra
        )
        changes = jax.tree.leaves(updates)
        copies = [wide[place] + changes[place] for place in places]
        for place, copy in zip(places, copies, strict=True):
            changes[place] = copy.astype(leaves[place].dtype) - leaves[place]
        return boxed_like(changes, updates), Float32State(boxed_like(copies, state.copies), inner)

    return optax.GradientTransformationExtraArgs(init, update)
