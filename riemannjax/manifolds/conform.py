"""Turning what a user passes as a point into arrays that fit a manifold."""

import reprlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from riemannjax._base import Point, Tangent, in_containers_of
from riemannjax.linalg import vectors
from riemannjax.manifolds.manifold import Manifold, point_shapes


def require_manifold(given: Any) -> None:
    """Raise unless it is a manifold. A point in its place is described, and not printed."""
    if isinstance(given, Manifold):
        return
    found = f"{reprlib.repr(given)}."
    if (leaves := jax.tree.leaves(given)) and all(map(_is_numeric, leaves)):
        kind = f"an array of shape {given.shape}" if hasattr(given, "shape") else "numbers"
        found = f"{kind}. The manifold comes before the point."
    raise TypeError(f"manifold must be a Manifold such as Sphere(3), got {found}")


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | int | float | complex)


def as_point(manifold: Manifold, x: Any, name: str = "x") -> Point:
    """Check the structure and shapes of x, and give its leaves one floating-point precision."""
    template = point_shapes(manifold)
    return _conform(manifold, template, x, name, None)


def as_tangent(manifold: Manifold, x: Point, v: Any, name: str = "v") -> Tangent:
    """The same for a tangent vector, in the precision of the point x."""
    template = jax.eval_shape(manifold.zero_tangent, x)
    return _conform(manifold, template, v, name, vectors.real_dtype(x))


def as_dense(owner: Manifold, arrays: Manifold, y: Any, name: str, expected: str) -> Any:
    """A full array that a factored manifold takes in place of factors, as a point of `arrays`."""
    try:
        return as_point(arrays, y, name)
    except (TypeError, ValueError) as error:
        found = jax.typeof(y).str_short() if hasattr(y, "dtype") else type(y)
        message = f"{type(owner).__name__} expects {name} to be {expected}, got {found}."
        raise type(error)(message) from error


def as_jit_argument(manifold: Manifold, x: Any, name: str = "x") -> Point:
    """Convert lists now, since `jit` would trace them number by number. Arrays can wait."""
    ready = all(isinstance(a, jax.Array | np.ndarray) and a.ndim > 0 for a in jax.tree.leaves(x))
    return x if ready else as_point(manifold, x, name)


def _conform(manifold: Manifold, template: Any, given: Any, name: str, dtype: Any) -> Any:
    owner = type(manifold).__name__
    expected, structure = jax.tree.flatten_with_path(template)
    try:
        parts, arrays = _arrays(template, given)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} does not fit {owner}: {_misfit(template, given, name)}") from error

    if dtype is None:
        # Python numbers and integers adopt the precision of the floating-point arrays.
        precisions = {
            jnp.finfo(array.dtype).dtype
            for part, array in zip(parts, arrays, strict=True)
            if jnp.issubdtype(array.dtype, jnp.inexact)
            and any(hasattr(leaf, "dtype") for leaf in jax.tree.leaves(part))
        } or {jnp.result_type(float)}
        dtype = precisions.pop()
        if precisions or dtype not in (jnp.float32, jnp.float64):
            found = sorted(map(str, [dtype, *precisions]))
            raise TypeError(
                f"{name} must be all float32 or all float64, got {' and '.join(found)}."
            )

    leaves = []
    for (path, wanted), array in zip(expected, arrays, strict=True):
        label = name + jax.tree_util.keystr(path)
        if array.shape != wanted.shape:
            is_stack = name == "x0" and array.shape[1:] == wanted.shape
            advice = " For a stack of starts, use rj.multistart or jax.vmap." if is_stack else ""
            raise ValueError(
                f"{label} has shape {array.shape}, but {owner} expects {wanted.shape}.{advice}"
            )
        is_complex = jnp.issubdtype(wanted.dtype, jnp.complexfloating)
        if jnp.iscomplexobj(array) and not is_complex:
            raise TypeError(f"{label} is {array.dtype}, but {owner} expects real numbers.")
        leaves.append(jnp.asarray(array, vectors.complex_dtype(dtype) if is_complex else dtype))
    return jax.tree.unflatten(structure, leaves)


def _arrays(template: Any, given: Any) -> tuple[list[Any], list[Any]]:
    """What stands at each leaf of the template, as given and as an array."""
    structure: Any = jax.tree.structure(template)
    parts = structure.flatten_up_to(in_containers_of(template, given))
    return parts, [jnp.asarray(part) for part in parts]


def _misfit(template: Any, given: Any, name: str) -> str:
    """The first place at which two trees part, in words."""
    wanted, found = _children(template), _children(given)
    if wanted and type(template) is type(given):
        for key in wanted | found:
            if key not in found or key not in wanted:
                return f"{name}{key} is {'missing' if key in wanted else 'not in the manifold'}."
        for key, part in wanted.items():
            child = in_containers_of(part, found[key])
            try:
                _arrays(part, child)
            except (TypeError, ValueError):
                return _misfit(part, child, name + key)
        return f"the static fields of {name} are not those of the manifold's tree."
    advice = ""
    if template is None:
        advice = " In a Product, a free array is Euclidean(*shape)."
    elif wanted and hasattr(given, "shape"):
        advice = " To make factors of a dense array, use the manifold's `nearest`."
    elif wanted and found:
        advice = " Build the manifold's tree from the point's, with jax.tree.map."
    return f"expected {name} to be {_outline(template)}, got {_outline(given)}.{advice}"


def _children(node: Any) -> dict[str, Any]:
    children = jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node)
    return {jax.tree_util.keystr(path): child for path, child in children if path}


def _outline(node: Any) -> str:
    if children := _children(node):
        return f"a {type(node).__name__} with {', '.join(children)}"
    return f"an array of shape {node.shape}" if hasattr(node, "shape") else repr(node)
