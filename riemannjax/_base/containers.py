"""Comparing trees' containers, and taking one kind for another."""

from collections.abc import Callable
from typing import Any

import jax


def have_one_structure(first: Any, second: Any) -> bool:
    structure: Any = jax.tree.structure(first)
    return structure == jax.tree.structure(second)


def in_containers_of(
    model: Any, tree: Any, is_leaf: Callable[[Any], bool] = lambda node: False
) -> Any:
    """The tree with a list or a tuple wherever the model has a sequence of that length.

    What does not fit is left as it is, for the caller to report.
    """
    if is_leaf(model):
        return tree
    if type(model) is dict and type(tree) is dict and model.keys() == tree.keys():
        return {key: in_containers_of(model[key], tree[key], is_leaf) for key in model}
    sequences = isinstance(model, list | tuple) and isinstance(tree, list | tuple)
    # The fields of two kinds of named tuple may mean different things.
    if sequences and len(model) == len(tree) and {type(model), type(tree)} & {list, tuple}:
        structure: Any = jax.tree.structure(model, is_leaf=lambda node: node is not model)
        parts = zip(model, tree, strict=True)
        return structure.unflatten(in_containers_of(own, part, is_leaf) for own, part in parts)
    return tree
