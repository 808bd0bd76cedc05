"""Matching a pytree prefix of manifolds with the parameters, with errors that name the leaf."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.tree_util import keystr

from riemannjax._base import validate
from riemannjax.manifolds import Manifold, as_point, point_shapes, repaired
from riemannjax.manifolds.product import Product, is_manifold

#: The parameters' tree, with a manifold in place of each point and `None` in place of free parts.
Layout: TypeAlias = Any


def is_entry(node: Any) -> bool:
    """Stop `jax.tree.map` at the entries of a prefix or a layout."""
    return node is None or is_manifold(node)


def check_prefix(prefix: Any) -> None:
    """Raise unless every leaf is a manifold or `None`."""
    for path, entry in jax.tree.leaves_with_path(prefix, is_leaf=is_entry):
        if not is_entry(entry):
            raise TypeError(
                f"manifold{keystr(path)} must be a Manifold such as Sphere(3), or None for free "
                f"parameters, got {entry!r}."
            )


def layout_at_start(prefix: Any, params: Any) -> Layout:
    """The layout for `init`, which also refuses concrete parameters far from their manifold."""
    layout = _fit(prefix, params, "params")

    def check(path: Any, manifold: Manifold | None, x: Any) -> None:
        if manifold is None:
            return
        _, valid = jax.jit(repaired)(manifold, x)
        if not validate.is_traced(valid) and not valid:
            raise ValueError(
                f"params{keystr(path)} does not lie on {type(manifold).__name__}. Initialize it "
                "with the manifold's `random_point`, or move it there with `nearest`."
            )

    jax.tree.map_with_path(check, layout, params, is_leaf=is_entry)
    return layout


def layout_for_update(prefix: Any, grads: Any, params: Any) -> Layout:
    """The layout for `update`, whose gradients must be shaped like the parameters."""
    if params is None:
        entries = jax.tree.leaves_with_path(prefix, is_leaf=is_manifold)
        leaf = keystr(entries[0][0]) if entries else ""
        raise ValueError(
            f"A step starts from the point params{leaf}, but `update` got no params. "
            "Call update(grads, state, params)."
        )
    layout = _fit(prefix, params, "params")
    found, expected = (
        {keystr(path): f"shape {jnp.shape(leaf)}" for path, leaf in jax.tree.leaves_with_path(tree)}
        for tree in (grads, params)
    )
    for leaf in expected | found:
        if found.get(leaf) != expected.get(leaf):
            raise ValueError(
                f"grads{leaf} must match params{leaf}: expected {expected.get(leaf, 'no array')}, "
                f"got {found.get(leaf, 'no array')}."
            )
    return layout


def _fit(prefix: Any, params: Any, name: str) -> Layout:
    # Optax puts empty trees in place of the parameters that it masks.
    if prefix is None or not jax.tree.leaves(params):
        return None
    if isinstance(prefix, Product):
        return _fit(prefix.tree, params, name)
    if is_manifold(prefix):
        return _spread(prefix, params, name)

    # Keys are compared, not container types, so that a dict serves for Flax's containers.
    entries, _ = _children(prefix)
    parts, structure = _children(params)
    if list(parts) == [""]:
        raise ValueError(f"{name} is an array, but the manifold tree has {_listed(entries)} there.")
    for key in entries | parts:
        if key not in parts:
            raise ValueError(
                f"The manifold tree has an entry for {name}{key}, which does not exist: "
                f"{name} has {_listed(parts)}."
            )
        if key not in entries and jax.tree.leaves(parts[key]):
            raise ValueError(
                f"The manifold tree has no entry for {name}{key}. Give it a manifold, or None to "
                "leave it free."
            )
    return structure.unflatten([_fit(entries.get(k), part, name + k) for k, part in parts.items()])


def _children(node: Any) -> tuple[dict[str, Any], Any]:
    children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda n: n is not node)
    return {keystr(path): child for path, child in children}, structure


def _listed(children: dict[str, Any]) -> str:
    return ", ".join(children) or "an empty container"


def _spread(manifold: Manifold, params: Any, name: str) -> Layout:
    """Give the manifold to every point in `params`, as a prefix's leaf stands for a subtree."""
    template = point_shapes(manifold)
    point: Any = jax.tree.structure(template)

    def is_point(node: Any) -> bool:
        return point == jax.tree.structure(node)

    def fit(path: Any, x: Any) -> Manifold:
        label = name + keystr(path)
        conformed = jax.tree.leaves(as_point(manifold, x, label))
        # `optax.apply_updates` casts back to the parameter's type, which would undo a conversion.
        for (inside, leaf), wanted in zip(jax.tree.leaves_with_path(x), conformed, strict=True):
            if jnp.result_type(leaf) != wanted.dtype:
                raise TypeError(
                    f"{label}{keystr(inside)} is {jnp.result_type(leaf)}, but "
                    f"{type(manifold).__name__} expects {wanted.dtype}."
                )
        return manifold

    return jax.tree.map_with_path(fit, params, is_leaf=is_point)
