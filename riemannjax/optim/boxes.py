"""The boxes in which Flax keeps an array with its metadata. Flax itself is not imported."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

# Where linen, NNX and earlier NNX keep a name for each axis.
_AXIS_NAMES = ("names", "out_sharding", "sharding_names")


def is_box(node: Any) -> bool:
    """Whether this is an `AxisMetadata` of linen, such as `Partitioned`, or an NNX `Variable`."""
    return hasattr(type(node), "unbox") or _is_variable(node)


def _is_variable(node: Any) -> bool:
    kind = type(node)
    # Older versions of Flax lack `get_raw_value`.
    has_value = hasattr(kind, "get_raw_value") or hasattr(kind, "raw_value")
    return has_value and hasattr(kind, "get_metadata")


def without_lost_axes(tree: Any) -> Any:
    """Drop the names of trailing axes that a sum has removed, as Flax would try to shard them."""

    def trim(node: Any) -> Any:
        arrays = jax.tree.leaves(node)
        if not is_box(node) or len(arrays) != 1:
            return node
        metadata = node.get_metadata() if _is_variable(node) else vars(node)
        rank = jnp.ndim(arrays[0])
        for field in _AXIS_NAMES:
            names = metadata.get(field)
            if isinstance(names, tuple | PartitionSpec) and len(names) > rank:
                # Flax 0.12.0 replaces no metadata without a value.
                node = node.replace(value=arrays[0], **{field: tuple(names)[:rank]})
        return node

    return jax.tree.map(trim, tree, is_leaf=is_box)


def boxed_like(tree: Any, like: Any) -> Any:
    """The arrays of `tree` in the boxes of `like`."""
    return jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(tree))
