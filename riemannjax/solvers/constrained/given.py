"""The constraints and penalties that a user passes: checking them, and tracing them into one."""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemannjax import penalties
from riemannjax._base import (
    Frozen,
    Point,
    Traced,
    call_with,
    in_containers_of,
    seal,
    unseal,
    validate,
)
from riemannjax.engine.solution import Multipliers
from riemannjax.linalg import vectors
from riemannjax.manifolds import Manifold, on_packed, pack, unpack
from riemannjax.objective.errors import explained
from riemannjax.objective.functions import shaped_like
from riemannjax.solvers.constrained.terms import Outer, Terms


class GivenTerms(Frozen):
    """The keywords of `minimize`, as a tree that `jit` accepts."""

    equalities: Any
    inequalities: Any
    bounds: Any
    #: Each with its `of` beside it, so that a compiled solve does not keep that function alive.
    penalties: list[tuple[Any, Any]]
    #: Whether the penalties came as a list, as their results then do.
    listed: bool

    @classmethod
    def checked(
        cls, equalities: Any, inequalities: Any, bounds: Any, penalty: Any
    ) -> "GivenTerms | None":
        """`None` if there is no term."""
        for name, function in {"equalities": equalities, "inequalities": inequalities}.items():
            if function is not None and not callable(function):
                raise TypeError(
                    f"{name} must be one function, which may return a list, got {function!r}."
                )
        listed = type(penalty) in (list, tuple)
        each = penalty if listed else [] if penalty is None else [penalty]
        given = equalities, inequalities, _checked_bounds(bounds), list(map(_checked_penalty, each))
        if all(term is None for term in given[:3]) and not each:
            return None
        return cls(*seal(given), listed)  # type: ignore[call-arg]

    def traced(self, manifold: Manifold, args: tuple[Any, ...], x: Point) -> Terms:
        """Each function traced once. The manifold and x may be packed."""
        like, dtype = jax.eval_shape(lambda: unpack(manifold, x)), vectors.real_dtype(x)
        limits = [] if self.bounds is None else _limits(self.bounds, like)
        each = [penalty for penalty, _ in unseal(self.penalties)]

        def call(name: str, function: Any, x: Point) -> Any:
            if function is None:
                return None
            try:
                with explained(name, args):
                    result = call_with(function, (x,), args)
            except (TypeError, ValueError) as error:
                error.add_note(f"The {name} function is called with x and all {len(args)} args.")
                raise
            return _as_arrays(name, result, dtype)

        def all_terms(x: Point) -> list[Any]:
            inequalities = call("inequalities", unseal(self.inequalities), x)
            _require_real("inequalities", inequalities)
            return [
                call("equalities", unseal(self.equalities), x),
                (inequalities, [_excess(*pair, x) for pair in zip((-1, 1), limits, strict=False)]),
                *(call("penalty's of", of or _itself, x) for _, of in unseal(self.penalties)),
            ]

        trees = Traced.of(all_terms, like)
        shapes = jax.eval_shape(trees.__call__, like)
        layout = _Layout(shapes, dtype)
        if not all(layout.sizes[2:]):
            raise ValueError(f"A penalty's of must return at least one entry, got {shapes[2:]}.")
        vector = jax.ShapeDtypeStruct((sum(layout.sizes),), dtype)

        def named(entries: Array) -> Multipliers:
            equalities, (inequalities, sides), *penalized = layout.trees(entries)
            bounds = tuple(vectors.zeros_like(like) if side is None else side for side in sides)
            penalty = penalized if self.listed else next(iter(penalized), None)
            return Multipliers(equalities, inequalities, bounds or None, penalty)

        outer = Outer(
            Traced.of(lambda z: _values(each, layout.trees(z)[2:], dtype), vector),
            Traced.of(lambda z, weights: _split(each, layout, z, weights), vector, vector),
            layout.sizes,
        )
        inner = on_packed(manifold, Traced.of(lambda x: layout.flat(trees(x)), like), x)
        checks = [*_order_checks(*limits), *map(penalties.is_valid, each)]
        valid = jnp.all(jnp.array(list(map(jnp.all, checks)), bool))
        extents = None
        if limits and all(side is not None for side in limits):
            extents = pack(manifold, jax.tree.map(lambda a, b: jnp.maximum(-a, b), *limits))
        return Terms(inner, outer, Traced.of(named, vector), valid, extents)


class _Layout:
    """Between a list of trees and one real vector."""

    def __init__(self, shapes: list[Any], dtype: Any) -> None:
        self.shapes, self.dtype = shapes, dtype
        self.sizes = tuple(
            sum(a.size * (1 + jnp.iscomplexobj(a)) for a in jax.tree.leaves(part))
            for part in shapes
        )

    def flat(self, trees: Any) -> Array:
        return vectors.real_coordinates(trees)[0].astype(self.dtype)

    def trees(self, entries: Array) -> list[Any]:
        return vectors.real_coordinates(vectors.zeros_like(self.shapes))[1](entries)


def _itself(x: Point, *args: Any) -> Point:
    return x


def _checked_penalty(penalty: Any) -> tuple[Any, Any]:
    methods = (getattr(penalty, name, None) for name in ("value", "prox"))
    if isinstance(penalty, type) or not all(map(callable, methods)):
        raise TypeError(
            "penalty must be an instance such as rj.penalties.L1(0.1), or a list of them. Your own "
            f"needs the methods value and prox. Got {penalty!r}."
        )
    if (of := getattr(penalty, "of", None)) is not None and not callable(of):
        raise TypeError(f"{type(penalty).__name__}: of must be a function, got {of!r}.")
    return penalty._replace(of=None) if isinstance(penalty, penalties.Penalty) else penalty, of


def _as_arrays(name: str, result: Any, dtype: Any) -> Any:
    def as_array(leaf: Any) -> Array:
        numeric = isinstance(leaf, int | float | complex) or hasattr(leaf, "dtype")
        if not numeric or jnp.result_type(leaf) == jnp.bool_:
            raise TypeError(
                f"The {name} must return numbers, as x - 1 for x <= 1, and no comparisons. Got "
                f"{leaf!r}."
            )
        return jnp.asarray(leaf, vectors.complex_dtype(dtype) if jnp.iscomplexobj(leaf) else dtype)

    if result is None:
        raise TypeError(f"The {name} must return arrays, got None.")
    return jax.tree.map(as_array, result)


def _require_real(name: str, tree: Any) -> None:
    if any(map(jnp.iscomplexobj, jax.tree.leaves(tree))):
        raise TypeError(f"{name} need real numbers. Constrain the real part or the modulus.")


def _values(each: list[Any], trees: list[Any], dtype: Any) -> Array:
    values = [penalty.value(z) for penalty, z in zip(each, trees, strict=True)]
    for penalty, value in zip(each, values, strict=True):
        if jnp.shape(value) != () or jnp.iscomplexobj(value):
            name = type(penalty).__name__
            raise TypeError(f"{name}.value must return a real scalar, got {value!r}.")
    return jnp.array(values, dtype)


def _split(each: list[Any], layout: _Layout, z: Array, weights: Array) -> tuple[Array, Array]:
    equalities, inequalities, *penalized = layout.trees(z)
    kept = [
        vectors.zeros_like(equalities),
        jax.tree.map(lambda a: jnp.where(a > 0, 0, a), inequalities),
    ]
    rest = [equalities, vectors.subtract(inequalities, kept[1])]
    for penalty, own, first in zip(each, penalized, np.cumsum(layout.sizes)[1:], strict=False):
        p, removed = penalties.split(penalty, own, 1 / weights[first])
        kept.append(shaped_like(own, p, f"{type(penalty).__name__}.prox"))
        rest.append(vectors.subtract(own, kept[-1]) if removed is None else removed)
    return layout.flat(kept), weights * layout.flat(rest)


def _checked_bounds(bounds: Any) -> Any:
    """A side that is one infinite number becomes `None`, and so takes no work."""
    if bounds is None:
        return None
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise TypeError(f"bounds must be a pair (lower, upper), got {bounds!r}.")
    lower, upper = (
        None if isinstance(side, float) and side == sign * math.inf else side
        for sign, side in zip((-1, 1), bounds, strict=True)
    )
    leaves = jax.tree.leaves(bounds)
    if not all(isinstance(a, int | float) or hasattr(a, "dtype") for a in leaves):
        raise TypeError(f"bounds must hold numbers, arrays or None, got {bounds!r}.")
    _require_real("bounds", leaves)
    if not validate.is_traced(bounds) and not _may_be_in_order(lower, upper):
        raise ValueError(f"bounds need lower <= upper, with room between them, got {bounds}.")
    return lower, upper


def _may_be_in_order(lower: Any, upper: Any) -> bool:
    """Sides that differ in form are compared in the solve, which knows the form of x."""
    with contextlib.suppress(TypeError, ValueError):  # a side may be an array written as a list
        lower, upper = (
            None if side is None else np.asarray(side, float) for side in (lower, upper)
        )
    try:
        return all(np.all(check) for check in _order_checks(lower, upper))
    except (TypeError, ValueError):
        return True


def _limits(bounds: Any, like: Point) -> list[Any]:
    """Each side as a tree like x, or `None`."""
    _require_real("bounds", like)

    def spread(name: str, fill: float, model: Any, side: Any) -> Any:
        side = fill if side is None else side
        node: Any
        children, node = jax.tree.flatten(model, is_leaf=lambda child: child is not model)
        try:
            if isinstance(model, jax.ShapeDtypeStruct):
                return jnp.broadcast_to(jnp.asarray(side, model.dtype), model.shape)
            if isinstance(side, int | float) or hasattr(side, "dtype"):
                parts = [side] * len(children)
            else:
                parts = node.flatten_up_to(in_containers_of(model, side))
        except (TypeError, ValueError):
            shapes = jax.tree.map(jnp.shape, (model, side))
            raise ValueError(
                f"bounds: {name} must be a number, or broadcast to the shape {shapes[0]} that x "
                f"has. Got the shape {shapes[1]}."
            ) from None
        return node.unflatten(
            spread(name, fill, *pair) for pair in zip(children, parts, strict=True)
        )

    rows = zip(("lower", "upper"), (-math.inf, math.inf), unseal(bounds), strict=True)
    return [None if side is None else spread(name, fill, like, side) for name, fill, side in rows]


def _order_checks(lower: Any = None, upper: Any = None) -> list[Any]:
    """All are true throughout if some finite x meets the bounds."""
    checks = [a < math.inf for a in jax.tree.leaves(lower)]
    checks += [a > -math.inf for a in jax.tree.leaves(upper)]
    if lower is not None and upper is not None:
        checks += jax.tree.leaves(jax.tree.map(lambda a, b: a <= b, lower, upper))
    return checks


def _excess(sign: int, limit: Any, x: Point) -> Any:
    """One side of the bounds as inequalities. An infinite bound becomes −1 <= 0."""
    if limit is None:
        return None
    return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(b), sign * (a - b), -1), x, limit)
