"""Matching a pytree prefix of manifolds with the parameters, with errors that name the leaf."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import DictKey, GetAttrKey, SequenceKey, keystr

from riemannjax._base import validate
from riemannjax._base.sharding import left_to_the_compiler
from riemannjax.manifolds import Manifold, as_point, point_shapes, repaired
from riemannjax.manifolds.product import Power, Product, is_manifold
from riemannjax.optim.boxes import is_box
from riemannjax.optim.stand_ins import FOR_TRAINING, replaced

#: The parameters' tree, with a manifold in place of each point and `None` in place of free parts.
#: It holds no `Product`, not even inside a `Power`.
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


def layout_of(prefix: Any, params: Any, name: str = "params") -> Layout:
    """Raises if a key, a shape or a dtype does not fit."""
    return _fit(prefix, params, name)


def layout_at_start(prefix: Any, params: Any, name: str = "params") -> Layout:
    """The layout for `init`, which also refuses concrete parameters far from their manifold."""
    layout = replaced(layout_of(prefix, params, name), *FOR_TRAINING)

    def check(path: Any, manifold: Manifold | None, x: Any) -> None:
        if manifold is None:
            return
        valid = _is_near(manifold, x)
        if not validate.is_traced(valid) and not valid:
            raise ValueError(
                f"{name}{keystr(path)} does not lie on {type(manifold).__name__}. Move it "
                "there with `rj.optim.nearest`, or start from the manifold's `random_point`."
            )

    jax.tree.map_with_path(check, layout, params, is_leaf=is_entry)
    return layout


@jax.jit
def _is_near(manifold: Manifold, x: Any) -> Array:
    return left_to_the_compiler(repaired, manifold, x, like=x)[1]


def trained_part(params: Any, grads: Any) -> Any:
    """`params` without the functions and Python numbers that Equinox gives no gradient."""
    gradients = jax.tree.leaves_with_path(grads, is_leaf=lambda node: node is None)
    skipped = {keystr(path) for path, grad in gradients if grad is None}
    return jax.tree.map_with_path(
        lambda path, x: x if hasattr(x, "shape") or keystr(path) not in skipped else None, params
    )


def layout_for_update(prefix: Any, grads: Any, params: Any) -> Layout:
    """The layout for `update`, whose gradients must be shaped like the parameters."""
    if params is None:
        entries = jax.tree.leaves_with_path(prefix, is_leaf=is_manifold)
        leaf = keystr(entries[0][0]) if entries else ""
        raise ValueError(
            f"A step starts from the point params{leaf}, but `update` got no params. "
            "Call update(grads, state, params)."
        )
    layout = replaced(layout_of(prefix, params), *FOR_TRAINING)
    check_gradients(grads, params)
    return layout


def check_gradients(grads: Any, params: Any, name: str = "params") -> None:
    """Raise unless the gradients are shaped like the parameters."""
    if params is None:
        raise ValueError("`update` got no params. Call update(grads, state, params).")
    found, expected = (
        {keystr(path): f"shape {np.shape(leaf)}" for path, leaf in jax.tree.leaves_with_path(tree)}
        for tree in (grads, params)
    )
    for leaf in expected | found:
        if found.get(leaf) != expected.get(leaf):
            raise ValueError(
                f"grads{leaf} must match {name}{leaf}: expected {expected.get(leaf, 'no array')}, "
                f"got {found.get(leaf, 'no array')}."
            )


def _fit(prefix: Any, params: Any, name: str) -> Layout:
    # Optax puts empty trees in place of the parameters that it masks.
    if prefix is None or not jax.tree.leaves(params):
        return None
    if isinstance(prefix, Product):
        return _fit(prefix.tree, params, name)
    if is_manifold(prefix):
        return _spread(prefix, params, name)

    entries, _ = _children(prefix)
    parts, structure = _children(params)
    # Either tree may lack the other's boxes: `nnx.Optimizer` shows them to `init` alone.
    if entries.keys() != parts.keys():
        if is_box(prefix) and len(entries) == 1:
            (entry,) = entries.values()
            return _fit(entry.node, params, name)
        if is_box(params) and len(parts) == 1:
            (part,) = parts.values()
            return structure.unflatten([_fit(prefix, part.node, name + part.label)])
    if jax.tree_util.all_leaves([params]):
        raise ValueError(f"{name} is an array, but the manifold tree has {_listed(entries)} there.")
    for key, entry in entries.items():
        if key not in parts and not _is_state_of_a_model(entry.node):
            raise ValueError(
                f"The manifold tree has an entry for {name}{entry.label}, which does not exist: "
                f"{name} has {_listed(parts)}."
            )
    for key, part in parts.items():
        if key not in entries and jax.tree.leaves(part.node):
            raise ValueError(
                f"The manifold tree has no entry for {name}{part.label}. Give it a manifold, or "
                "None to leave it free."
            )
    return structure.unflatten(
        _fit(entries[key].node, part.node, name + part.label) if key in entries else None
        for key, part in parts.items()
    )


def _opened(prefix: Any) -> Any:
    """A product, or a power of one, as the tree of its factors. Anything else as it is."""
    if isinstance(prefix, Product):
        return _opened(prefix.tree)
    if isinstance(prefix, Power):
        tree = _opened(prefix.manifold)
        return jax.tree.map(lambda factor: Power(factor, prefix.k), tree, is_leaf=is_manifold)
    return prefix


def _is_state_of_a_model(entry: Any) -> bool:
    """Boxes and empty nodes come from mapping over a model, so an untrained one is no typo."""
    leaves = jax.tree.leaves(entry, is_leaf=lambda node: is_box(node) or is_entry(node))
    return all(map(is_box, leaves))


class _Child(NamedTuple):
    label: str
    node: Any


def _children(node: Any) -> tuple[dict[Any, _Child], Any]:
    """By name or index alone, so that a dict serves for a module and a list for `nnx.List`."""
    children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda n: n is not node)
    return {_key(path): _Child(keystr(path), child) for path, child in children}, structure


def _key(path: Any) -> Any:
    match path:
        case (DictKey(key=key) | GetAttrKey(name=key) | SequenceKey(idx=key),):
            return key
    return keystr(path)


def map_with_names(
    function: Callable[[tuple[str, ...], Any], Any],
    tree: Any,
    is_leaf: Callable[[tuple[str, ...], Any], bool] = lambda names, node: False,
) -> Any:
    """Map over the leaves and the names that lead to them. Flax's boxes add no name."""

    def visit(names: tuple[str, ...], node: Any) -> Any:
        if jax.tree_util.all_leaves([node]) or is_leaf(names, node):
            return function(names, node)
        children, structure = _children(node)
        return structure.unflatten(
            visit(names if is_box(node) else (*names, str(key)), child.node)
            for key, child in children.items()
        )

    return visit((), tree)


def _listed(children: dict[Any, _Child]) -> str:
    return ", ".join(child.label for child in children.values()) or "an empty container"


def _spread(manifold: Manifold, params: Any, name: str) -> Layout:
    """Give the manifold to every point in `params`, as a prefix's leaf stands for a subtree."""
    template = point_shapes(manifold)
    point: Any = jax.tree.structure(template)
    factors = _opened(manifold)

    def is_point(node: Any) -> bool:
        return point == jax.tree.structure(node)

    # A power of a product is matched by names where the containers or boxes differ.
    if not is_manifold(factors) and not all(map(is_point, jax.tree.leaves(params, is_point))):
        return _fit(factors, params, name)

    def fit(path: Any, x: Any) -> Layout:
        label = name + keystr(path)
        if not is_manifold(factors):
            return _fit(factors, x, label)
        if any(
            getattr(a, "dtype", None) in (jnp.bfloat16, jnp.float16) for a in jax.tree.leaves(x)
        ):
            raise TypeError(
                f"{label} must be float32 or float64, got {jax.tree.leaves(x)[0].dtype}. For half "
                "precision, use rj.optim.adamw or rj.optim.muon."
            )
        conformed = jax.tree.leaves(as_point(manifold, x, label))
        # `optax.apply_updates` casts back to the parameter's type, which would undo a conversion.
        for (inside, leaf), wanted in zip(jax.tree.leaves_with_path(x), conformed, strict=True):
            if jnp.result_type(leaf) != wanted.dtype:
                raise TypeError(
                    f"{label}{keystr(inside)} is {jnp.result_type(leaf)}, but "
                    f"{type(manifold).__name__} expects {wanted.dtype}."
                )
        return factors

    return jax.tree.map_with_path(fit, params, is_leaf=is_point)
