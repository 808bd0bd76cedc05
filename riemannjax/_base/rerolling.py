"""Running a traced function so that like operations on like arrays are one batched operation.

A cost on many leaves is often a Python loop over them. Traced, that loop is unrolled, and each copy
of its body would be differentiated and compiled. Copies that depend on each other, as a network's
layers do, stay apart.

A batch is differentiated as a whole, where 0·∞ would spoil a row that needs no derivative. So rows
are batched only if they surely all carry one, through the same operands.
"""

import collections
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from riemannjax._base.pieces import alone, pieces, stacked
from riemannjax._base.tracing.traced import Traced, bound

_LEAST_BATCH = 8
# A larger operation runs no faster in a batch, and its inputs would be copied.
_LARGEST_ARRAY = 4096
# Many of jax.numpy's functions are jitted. A longer one is better differentiated once, as a whole.
_LONGEST_INLINED = 16
# No derivative passes through these, or batching would change what they do.
_OPAQUE = ("stop_gradient", "floor", "ceil", "round", "sign", "pure_callback", "ffi_call")
# These may take other data in each row, since their derivatives in the data are finite.
_TAME = ("add", "sub", "mul", "div", "dot_general", "select_n", "max", "min", "concatenate")


def rerolled(function: Traced, *inputs: Any) -> Any:
    """`function(*inputs)`, where the inputs' leaves may be pieces."""
    leaves = jax.tree.leaves(inputs)
    if function.jaxpr.effects:
        return function(*map(alone, leaves))

    def inlined(*arrays: Any) -> Any:
        outputs = _run(function.jaxpr, [*function.constants, *arrays])
        return jax.tree.unflatten(function.output_structure, outputs)

    flat = Traced.of(inlined, *(variable.aval for variable in function.input_variables))
    outputs = _run(flat.jaxpr, flat.constants + leaves, _batches(flat))
    return jax.tree.unflatten(flat.output_structure, outputs)


def _run(jaxpr: Any, inputs: list[Any], batches: list[list[Any]] | None = None) -> list[Any]:
    """The jaxpr's outputs, batch by batch; or else equation by equation."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for batch in batches or [[equation] for equation in jaxpr.eqns]:
        results = _together(batch, read) if len(batch) > 1 else None
        if results is None:
            results = [_apply(e, *(alone(read(atom)) for atom in e.invars)) for e in batch]
        for equation, outputs in zip(batch, results, strict=True):
            values.update(zip(equation.outvars, outputs, strict=True))
    return [alone(read(atom)) for atom in jaxpr.outvars]


def _apply(equation: Any, *operands: Any) -> list[Any]:
    inner = equation.params.get("jaxpr")
    if equation.primitive.name == "jit" and len(inner.eqns) <= _LONGEST_INLINED:
        return _run(inner.jaxpr, [*inner.consts, *operands])
    return bound(equation, *operands)


def _together(batch: list[Any], read: Any) -> list[Any] | None:
    """Each equation's outputs from one batched call; or `None` if JAX cannot batch them."""
    operands, axes = [], []
    for atoms in zip(*(equation.invars for equation in batch), strict=True):
        column = [read(atom) for atom in atoms]
        shared = all(value is column[0] for value in column)
        operands.append(alone(column[0]) if shared else stacked(column, atoms[0].aval.dtype))
        axes.append(None if shared else 0)
    batched = jax.vmap(lambda *row: _apply(batch[0], *row), axes, axis_size=len(batch))
    try:
        outputs = batched(*operands)
    except NotImplementedError:
        return None
    return list(zip(*(pieces(a, (a.shape[1:],) * len(batch)) for a in outputs), strict=True))


def _batches(function: Traced) -> list[list[Any]]:
    """The equations in an order that can run, with like ones at the same depth together."""
    jaxpr = function.jaxpr
    plain = [equation for equation in jaxpr.eqns if _is_plain(equation)]
    varied = _reached(function.input_variables, ((e.invars, e.outvars) for e in plain))
    needed = _reached(jaxpr.outvars, ((e.outvars, e.invars) for e in reversed(plain)))
    kinds = {id(equation): _kind(equation, varied, needed) for equation in plain}
    depths: dict[int, int] = {}
    alike = collections.defaultdict(list)
    for equation in jaxpr.eqns:
        depth = 1 + max((depths.get(id(atom), 0) for atom in equation.invars), default=0)
        depths.update(dict.fromkeys(map(id, equation.outvars), depth))
        alike[depth, kinds.get(id(equation)) or id(equation)].append(equation)
    batches: list[list[Any]] = []
    for _, like in sorted(alike.items(), key=lambda item: item[0][0]):
        batches += [like] if len(like) >= _LEAST_BATCH else [[equation] for equation in like]
    return batches


def _is_plain(equation: Any) -> bool:
    nested = any(hasattr(value, "eqns") for value in jax.tree.leaves(equation.params))
    return not nested and equation.primitive.name not in _OPAQUE


def _reached(starts: list[Any], steps: Any) -> set[int]:
    """The ids of the variables that a derivative reaches, over steps (from, to)."""
    reached = set(map(id, starts))
    for sources, targets in steps:
        if not reached.isdisjoint(map(id, sources)):
            reached.update(id(atom) for atom in targets if _is_a(atom, jnp.inexact))
    return reached


def _kind(equation: Any, varied: set[int], needed: set[int]) -> Any:
    """A key that equations share if they can run as a batch; or `None`."""
    atoms = *equation.invars, *equation.outvars
    floats = [atom for atom in equation.outvars if _is_a(atom, jnp.inexact)]
    if (
        not all(_is_a(a, jnp.number, jnp.bool_) and a.aval.size <= _LARGEST_ARRAY for a in atoms)
        or varied.isdisjoint(map(id, equation.invars))
        or not needed.issuperset(map(id, floats))
    ):
        return None

    def role(atom: Any) -> Any:
        if id(atom) in varied or isinstance(atom, Literal):
            return type(atom)
        free = not floats or equation.primitive.name in _TAME or not _is_a(atom, jnp.inexact)
        return None if free else atom

    types = ((atom.aval.shape, atom.aval.dtype) for atom in atoms)
    kind = equation.primitive, *equation.params.items(), *types, *map(role, equation.invars)
    try:
        hash(kind)
    except TypeError:
        return None
    return kind


def _is_a(atom: Any, *kinds: Any) -> bool:
    return hasattr(atom.aval, "dtype") and any(jnp.issubdtype(atom.aval.dtype, k) for k in kinds)
