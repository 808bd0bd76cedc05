"""Choosing the constrained parameters by name, and moving them onto their manifolds."""

import fnmatch
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from riemannjax.manifolds import point_shapes
from riemannjax.manifolds.product import is_manifold
from riemannjax.optim.factors import per_factor, unchanged
from riemannjax.optim.half import widened
from riemannjax.optim.layout import check_prefix, layout_of, map_with_names

_MOST_LISTED = 60


def select(params: Any, rules: Mapping[str, Any]) -> Any:
    """The manifold tree for these parameters, from rules on their paths.

    Args:
        params: the parameters of any framework, or just their shapes from `jax.eval_shape`.
        rules: each maps a glob to a manifold, to a function from a leaf's shape to a manifold, or
            to `None`. A path joins names and indices with "/", and `*` matches that sign too. The
            first match wins, and other leaves are free. A manifold whose points are pytrees is
            matched with the path of a whole point. A rule that matches nothing is an error.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> params = {"layers": [{"kernel": jnp.ones((2, 3)), "bias": jnp.ones(3)}]}
    >>> rj.optim.select(params, {"*/kernel": rj.UnitNorm})
    {'layers': [{'bias': None, 'kernel': UnitNorm(shape=(2, 3), axes=(1,))}]}
    """
    if not isinstance(rules, Mapping) or not all(isinstance(glob, str) for glob in rules):
        raise TypeError(f'rules must be like {{"*/kernel": rj.Orthonormal}}, got {rules!r}.')
    for glob, rule in rules.items():
        if not (rule is None or is_manifold(rule) or callable(rule)):
            raise TypeError(
                f'The rule for "{glob}" must be a manifold, a function of a shape or None, '
                f"got {rule!r}."
            )
    paths, unused = [], dict.fromkeys(rules)

    def globs_for(path: str) -> list[str]:
        return [glob for glob in rules if fnmatch.fnmatchcase(path, glob)]

    def is_point(names: tuple[str, ...], node: Any) -> bool:
        rule: Any = next((rules[glob] for glob in globs_for("/".join(names))), None)
        structure: Any = jax.tree.structure(node)
        return is_manifold(rule) and structure == jax.tree.structure(point_shapes(rule))

    def choose(names: tuple[str, ...], x: Any) -> Any:
        if not all(_is_trainable(leaf) for leaf in jax.tree.leaves(x)):
            return None
        paths.append(path := "/".join(names))
        globs = globs_for(path)
        for glob in globs:
            unused.pop(glob, None)
        return _manifold_for(path, x, globs[0], rules[globs[0]]) if globs else None

    manifold = map_with_names(choose, params, is_point)
    if unused:
        listed = "\n  ".join(paths[:_MOST_LISTED] + ["..."] * (len(paths) > _MOST_LISTED))
        raise ValueError(f"No parameter matches {list(unused)}. The paths are:\n  {listed}")
    return manifold


def _is_trainable(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _manifold_for(path: str, x: Any, glob: str, rule: Any) -> Any:
    shape = jax.tree.map(lambda leaf: leaf.shape, x)
    where = f'{path} has the shape {shape}, and matches "{glob}"'
    try:
        manifold = rule(shape) if callable(rule) else rule
    except (TypeError, ValueError) as error:
        raise ValueError(f"{where}, whose rule refuses that shape: {error}") from error
    if manifold is None:
        return None
    if not is_manifold(manifold):
        raise TypeError(f"{where}, whose rule gives {manifold!r} and no manifold.")
    if (wanted := jax.tree.map(lambda leaf: leaf.shape, point_shapes(manifold))) != shape:
        raise ValueError(f"{where}, but {type(manifold).__name__} expects {wanted}.")
    return manifold


_nearest = per_factor(lambda manifold, x: manifold.nearest(x), unchanged)


def nearest(manifold: Any, params: Any) -> Any:
    """The parameters, with each constrained leaf moved to the nearest point of its manifold.

    Leaves keep their dtype, their sharding and their boxes.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> moved = rj.optim.nearest([rj.UnitNorm(2), None], [jnp.array([0.0, 3.0]), 3.0])
    >>> moved[0].tolist(), moved[1]
    ([0.0, 1.0], 3.0)
    """
    check_prefix(manifold)
    wide = widened(params)
    moved = _nearest(layout_of(manifold, wide), wide)
    return jax.tree.map(
        lambda new, old: old if new is old else new.astype(old.dtype), moved, params
    )
