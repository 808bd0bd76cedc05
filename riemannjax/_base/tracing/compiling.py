"""Compiling calls whose arguments hold the user's functions.

An entry point first traces those functions. What they trace to, and not which objects they are,
picks the compiled program. The arrays and floats in them become that program's arguments.
"""

import contextvars
import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr

from riemannjax._base.precision import full_precision_products
from riemannjax._base.sharding import left_to_the_compiler, sharded_like
from riemannjax._base.tracing.keys import Keys, NoKeyError
from riemannjax._base.tracing.lifting import lifted, on_device
from riemannjax._base.tracing.sealing import is_fixed, is_sealed
from riemannjax._base.tracing.traced import OWN_PREFIX, Traced, is_tracing

# Each compiled program takes memory maps, and a process may have only so many.
_MOST_PROGRAMS, _MOST_FUNCTIONS = 64, 4096
# The sealed nodes of the call under way. As arguments, JAX's cache would keep them for good.
_sealed: contextvars.ContextVar[list[Any]] = contextvars.ContextVar("sealed")


class _Cache:
    """Keeps the entries that were used last, each only as long as all of its owners live."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._entries: dict[Any, tuple[Any, list[Any]]] = {}

    def get(self, key: Any, make: Callable[[], Any], owners: list[Any]) -> Any:
        def watched(owner: Any) -> Any:
            try:
                return weakref.ref(owner, lambda _: self._entries.pop(key, None))
            except TypeError:
                return owner  # the key may hold its id, which must not be used again

        entry = self._entries.pop(key, None) or (make(), list(map(watched, owners)))
        self._entries[key] = entry
        if len(self._entries) > self._size:
            # Another thread, or the death of an owner, may change the entries meanwhile.
            self._entries.pop(next(iter(self._entries.copy())), None)
        return entry[0]


def _split(tree: Any) -> tuple[list[Any], list[Any], Any]:
    """A tree's arrays and its sealed nodes, each with `None` in the other's places."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_sealed)
    arrays = [None if is_sealed(leaf) else leaf for leaf in leaves]
    return arrays, [leaf if is_sealed(leaf) else None for leaf in leaves], structure


def _joined(arrays: list[Any], sealed: list[Any], structure: Any) -> Any:
    return structure.unflatten(node or array for array, node in zip(arrays, sealed, strict=True))


def _owners(sealed: list[Any]) -> list[Any]:
    return [owner for node in sealed if node for owner in node.owners]


def _identities(sealed: list[Any]) -> tuple[Any, ...]:
    return tuple(node and node.key for node in sealed)


def weak_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`, for arguments whose sealed values are all fixed. It keeps none alive.

    Keywords are static.
    """
    programs = _Cache(_MOST_FUNCTIONS)

    def call(*args: Any, **options: Any) -> Any:
        arrays, sealed, structure = _split(args)

        def run(arrays: list[Any]) -> Any:
            return function(*_joined(arrays, _sealed.get(), structure), **options)

        run.__name__ = run.__qualname__ = function.__name__
        key = structure, _identities(sealed), *options.items()
        program = programs.get(key, lambda: jax.jit(run), _owners(sealed))
        token = _sealed.set(sealed)
        try:
            return program(arrays)
        finally:
            _sealed.reset(token)

    return call


@jax.tree_util.register_static
class _Signature:
    """Stands for some arrays' types, and for JAX's settings that affect tracing."""


# JAX's cache gives the same object for as long as it would reuse a trace.
_signature = jax.jit(lambda arrays: _Signature())
_programs = _Cache(_MOST_PROGRAMS)


def _signature_of(arrays: list[Any]) -> _Signature:
    # A call runs an empty program by JAX's fast path, which `eval_shape` lacks.
    return _signature.eval_shape(arrays) if is_tracing() else _signature(arrays)


def entry_point(
    prepare: Callable[..., tuple[Any, ...]], point_of: Callable[..., Any] = lambda *args: ()
) -> Callable[..., Callable[..., Any]]:
    """Compile `function(*prepare(*args))`. Both take the call's keywords, which are static.

    `prepare` turns the user's functions into `Traced` ones. It runs at every call, unless all of
    them are fixed and were seen before. Matrix products get full precision, and results are sharded
    as `point_of(*args)` is.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def unshared(*args: Any, **options: Any) -> Any:
            """The whole call in one trace, for functions that have no key."""

            @full_precision_products()
            def run(*args: Any) -> Any:
                return function(*prepare(*args, **options), **options)

            return left_to_the_compiler(run, *args, like=point_of(*args))

        known, by_identity = _Cache(_MOST_FUNCTIONS), weak_jit(unshared)

        @functools.wraps(function)
        def call(*args: Any, **options: Any) -> Any:
            arrays, sealed, structure = _split(args)
            arrays = list(map(_in_jax_precision, arrays))

            def find() -> Callable[[list[Any]], Any] | None:
                try:
                    prepared = _Prepared.of(
                        lambda own: prepare(*_joined(own, sealed, structure), **options), arrays
                    )
                except NoKeyError:
                    return None
                places = _joined(list(range(len(arrays))), sealed, structure)
                point = tuple(jax.tree.leaves(point_of(*places)))
                return _program_for(function, options, prepared, point, _owners(sealed))

            if fixed := is_fixed(sealed):
                key = structure, _identities(sealed), _signature_of(arrays), *options.items()
                program = known.get(key, find, _owners(sealed))
            else:
                program = find()
            if program is not None:
                result = program(arrays)
            else:
                compiled = by_identity if fixed else weak_jit(unshared)
                result = compiled(*_joined(arrays, sealed, structure), **options)
            return sharded_like(result, point_of(*args))

        return call

    return decorate


def jit_by_trace(function: Callable[..., Any]) -> Callable[..., Any]:
    """An entry point that is quick to trace as a whole, such as a loop around `minimize`."""

    def run(result: Any, **options: Any) -> Any:
        return result

    run.__name__ = function.__name__
    return entry_point(lambda *args, **options: (function(*args, **options),))(run)


def _in_jax_precision(leaf: Any) -> Any:
    """JAX would reuse its conversion of this NumPy array, though the array may have changed."""
    if type(leaf) is not np.ndarray:
        return leaf
    return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)


class _Prepared(NamedTuple):
    """A function from a call's arrays to its prepared arguments, in the parts of `_split`."""

    arrays: Traced
    sealed: list[Any]
    structure: Any
    #: Equal keys mean equal programs. See `Keys` for `holds_data`.
    key: Any
    holds_data: bool

    @classmethod
    def of(cls, prepare: Callable[[list[Any]], Any], arrays: list[Any]) -> "_Prepared":
        parts: dict[str, Any] = {}

        def is_traced(node: Any) -> bool:
            return isinstance(node, Traced)

        def flat(arrays: list[Any]) -> list[Any]:
            tree = jax.tree.map(
                lambda n: lifted(n) if is_traced(n) else n, prepare(arrays), is_leaf=is_traced
            )
            leaves, parts["sealed"], parts["structure"] = _split(tree)
            return leaves

        @full_precision_products()
        def trace(arrays: list[Any]) -> tuple[()]:
            traced, keys = lifted(Traced.of(flat, arrays)), Keys()
            of_sealed = [
                node and (keys.of(node.value) if isinstance(node.value, Jaxpr) else node.key)
                for node in parts["sealed"]
            ]
            key = parts["structure"], keys.of(traced.jaxpr), *of_sealed
            parts.update(arrays=traced, key=key, holds_data=keys.holds_data)
            return ()

        # The user's functions and their rules must see the mesh that the program will give them.
        jax.eval_shape(lambda arrays: left_to_the_compiler(trace, arrays, like=()), arrays)
        return cls(*map(parts.pop, cls._fields))


def _program_for(
    function: Callable[..., Any],
    options: dict[str, Any],
    prepared: _Prepared,
    point: tuple[int, ...],
    owners: list[Any],
) -> Callable[[list[Any]], Any]:
    """The program of an equal call, or else a new one, as a function of the call's arrays.

    `point` has the places among those of the point's leaves. A program that holds the user's data
    is kept only while the `owners` live.
    """
    traced, sealed, structure, key, holds_data = prepared
    constants, traced = list(map(on_device, traced.constants)), traced._replace(constants=[])

    @full_precision_products()
    def run(constants: list[Any], arrays: list[Any]) -> Any:
        return function(*_joined(traced(constants, arrays), sealed, structure), **options)

    def program(constants: list[Any], arrays: list[Any]) -> Any:
        return left_to_the_compiler(run, constants, arrays, like=[arrays[i] for i in point])

    program.__name__ = program.__qualname__ = OWN_PREFIX + function.__name__.lstrip("_")
    key = function, *options.items(), point, key
    jitted = _programs.get(key, lambda: jax.jit(program), owners if holds_data else [])
    return functools.partial(jitted, constants)
