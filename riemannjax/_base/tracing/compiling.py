"""Compiling a call, and keeping its program no longer than the user keeps the functions in it."""

import contextvars
import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax

from riemannjax._base.precision import full_precision_products
from riemannjax._base.pytree import is_sealed
from riemannjax._base.sharding import left_to_the_compiler, sharded_like

_MAX_PROGRAMS = 4096
# The sealed nodes of the call under way. As arguments, JAX's cache would keep them for good.
_sealed: contextvars.ContextVar[dict[int, Any]] = contextvars.ContextVar("sealed")


def weak_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`, for arguments with sealed parts. Keyword arguments are static."""
    programs: dict[Any, tuple[Callable[..., Any], list[Any]]] = {}

    def new_program(key: Any, owners: list[Any]) -> Callable[..., Any]:
        def run(structure: Any, options: tuple[tuple[str, Any], ...], leaves: list[Any]) -> Any:
            sealed = _sealed.get()
            args = structure.unflatten(sealed.get(i, leaf) for i, leaf in enumerate(leaves))
            return function(*args, **dict(options))

        def watch(owner: Any) -> Any:
            try:
                return weakref.ref(owner, lambda _: programs.pop(key, None))
            except TypeError:
                return owner  # the key has its `id`, which must not be used again

        if len(programs) >= _MAX_PROGRAMS:
            programs.pop(next(iter(programs)), None)
        run.__name__ = run.__qualname__ = function.__name__
        program = jax.jit(run, static_argnums=(0, 1))
        programs[key] = program, [watch(owner) for owner in owners]
        return program

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten(args, is_leaf=is_sealed)
        sealed = {i: leaf for i, leaf in enumerate(leaves) if is_sealed(leaf)}
        key = tuple((i, node.fingerprint.key) for i, node in sealed.items())
        program, _ = programs.get(key, (None, None))
        if program is None:
            program = new_program(key, [o for s in sealed.values() for o in s.fingerprint.owners])
        for i in sealed:
            leaves[i] = None
        token = _sealed.set(sealed)
        try:
            return program(structure, tuple(options.items()), leaves)
        finally:
            _sealed.reset(token)

    return call


def entry_point(point_of: Callable[..., Any]) -> Callable[..., Callable[..., Any]]:
    """`weak_jit`, with full-precision products and with results sharded as `point_of(*args)` is."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @weak_jit
        @functools.wraps(function)
        def program(*args: Any, **options: Any) -> Any:
            precise = functools.partial(full_precision_products()(function), **options)
            return left_to_the_compiler(precise, *args, like=point_of(*args))

        @functools.wraps(function)
        def call(*args: Any, **options: Any) -> Any:
            return sharded_like(program(*args, **options), point_of(*args))

        return call

    return decorate
