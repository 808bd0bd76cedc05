"""Running a traced function so that like operations on like arrays are one batched operation.

A cost on many leaves is often a Python loop over them. Traced, that loop is unrolled, and each copy
of its body would be differentiated and compiled. Copies that depend on each other, as a network's
layers do, stay apart.
"""

import collections
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from riemannjax._base.pieces import alone, pieces, stacked
from riemannjax._base.traced import Traced, primitives_of

_LEAST_BATCH = 8
# A larger operation runs no faster in a batch, and its inputs would be copied.
_LARGEST_ARRAY = 4096
# Batching would change what these do, or how often.
_UNBATCHED = ("cond", "while", "callback", "ffi", "random", "rng", "shard")
_FLAT = ("stop_gradient", "floor", "ceil", "round", "sign")


def rerolled(function: Traced, *inputs: Any) -> Any:
    """`function(*inputs)`, where the inputs' leaves may be pieces."""
    jaxpr, leaves = function.jaxpr, jax.tree.leaves(inputs)
    batches = _batches(function)
    if jaxpr.effects or all(len(batch) == 1 for batch in batches):
        return function(*map(alone, leaves))
    values = dict(zip(jaxpr.invars, function.constants + leaves, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for batch in batches:
        results = _together(batch, read) if len(batch) > 1 else None
        if results is None:
            results = [
                _apply(equation, *(alone(read(a)) for a in equation.invars)) for equation in batch
            ]
        for equation, outputs in zip(batch, results, strict=True):
            values.update(zip(equation.outvars, outputs, strict=True))
    return jax.tree.unflatten(function.output_structure, [alone(read(a)) for a in jaxpr.outvars])


def _batches(function: Traced) -> list[list[Any]]:
    """The equations in an order that can run, with like ones at the same depth together.

    A batch is differentiated as a whole, where 0·∞ would spoil a row that needs no derivative. So
    its rows must all carry one, and through the same operands.
    """
    jaxpr = function.jaxpr
    varied = _reached(function.input_variables, ((e, e.invars, e.outvars) for e in jaxpr.eqns))
    needed = _reached(jaxpr.outvars, ((e, e.outvars, e.invars) for e in reversed(jaxpr.eqns)))
    depths: dict[int, int] = {}
    alike = collections.defaultdict(list)
    for equation in jaxpr.eqns:
        depth = 1 + max((depths.get(id(atom), 0) for atom in equation.invars), default=0)
        depths.update(dict.fromkeys(map(id, equation.outvars), depth))
        inputs = tuple(id(atom) in varied for atom in equation.invars)
        outputs = tuple(id(atom) in needed for atom in equation.outvars)
        alike[depth, inputs, outputs, _kind(equation) if any(inputs) else id(equation)].append(
            equation
        )
    ordered = (alike[key] for key in sorted(alike, key=lambda key: key[0]))
    return [
        b
        for like in ordered
        for b in ([like] if len(like) >= _LEAST_BATCH else [[e] for e in like])
    ]


def _reached(starts: list[Any], steps: Any) -> set[int]:
    """The ids of the variables that a derivative reaches, over steps (equation, from, to)."""
    reached = set(map(id, starts))
    for equation, sources, targets in steps:
        if equation.primitive.name not in _FLAT and not reached.isdisjoint(map(id, sources)):
            reached.update(id(a) for a in targets if _is_a(a.aval, jnp.inexact))
    return reached


def _kind(equation: Any) -> Any:
    """A key that equations share if they can run as a batch."""
    types = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    plain = all(_is_a(t, jnp.number, jnp.bool_) and t.size <= _LARGEST_ARRAY for t in types)
    if not plain or any(word in name for name in primitives_of([equation]) for word in _UNBATCHED):
        return id(equation)
    kind = equation.primitive, *equation.params.items(), *((t.shape, t.dtype) for t in types)
    try:
        hash(kind)
    except TypeError:
        return id(equation)
    return kind


def _is_a(aval: Any, *kinds: Any) -> bool:
    return hasattr(aval, "dtype") and any(jnp.issubdtype(aval.dtype, kind) for kind in kinds)


def _together(batch: list[Any], read: Any) -> list[Any] | None:
    """Each equation's outputs from one batched call; or `None` if JAX cannot batch them."""
    operands, axes = [], []
    for atoms in zip(*(equation.invars for equation in batch), strict=True):
        column = [read(atom) for atom in atoms]
        shared = all(value is column[0] for value in column)
        operands.append(alone(column[0]) if shared else stacked(column, atoms[0].aval.dtype))
        axes.append(None if shared else 0)
    try:
        outputs = jax.vmap(lambda *row: _apply(batch[0], *row), axes, axis_size=len(batch))(
            *operands
        )
    except NotImplementedError:
        return None
    return list(zip(*(pieces(a, (a.shape[1:],) * len(batch)) for a in outputs), strict=True))


def _apply(equation: Any, *operands: Any) -> list[Any]:
    found = equation.primitive.get_bind_params(equation.params)
    functions, params = found if isinstance(found, tuple) else ((), found)  # by JAX's version
    with equation.ctx.manager:
        result = equation.primitive.bind(*functions, *operands, **params)
    return result if equation.primitive.multiple_results else [result]
