"""What an object holds, as a key under which a compiled program may be reused."""

import collections
import contextlib
import copy
import enum
import functools
import hashlib
import types
import weakref
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

# As with `jax.jit`, what a function closes over is fixed at its first call.
_FIXED = (types.FunctionType, types.ModuleType, type, enum.Enum, str, bytes, int, float, complex)
# The digest of each live NumPy array that has been met, by its id; None once it has changed.
_digests: dict[int, bytes | None] = {}


def fingerprint(value: Any, kept: dict[int, Any]) -> Any:
    """A hashable key that changes with anything that the value's attributes and items lead to.

    Some parts enter by their `id`. They are put in `kept`, which must live as long as the key.
    """
    if value is None or isinstance(value, _FIXED):
        return type(value), value
    if id(value) in kept:
        return list(kept).index(id(value))
    kept[id(value)] = value
    if isinstance(value, jax.Array):
        return "array", id(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.dtype, value.shape, _digest(value)
    parts = tuple(fingerprint(part, kept) for part in _parts(value))
    if isinstance(value, list | tuple | dict | set):
        return type(value), parts
    with contextlib.suppress(TypeError):
        hash(value)
        return type(value), value, parts
    return type(value), id(value), parts


def for_tracing(value: Any, kept: dict[int, Any]) -> Any:
    """The value, or a copy if one of its NumPy arrays has been changed in place.

    JAX remembers its conversion of an array to 32 bits, and would trace the old numbers again.
    """
    changed = {key for key in kept if key in _digests and _digests[key] is None}
    if not changed:
        return value
    shared = {key: part for key, part in kept.items() if key not in changed and not _parts(part)}
    return copy.deepcopy(value, shared)


def _digest(array: np.ndarray) -> bytes:
    key, digest = id(array), hashlib.blake2b(array.tobytes()).digest()
    if key not in _digests:
        weakref.finalize(array, _digests.pop, key, None)
    if _digests.setdefault(key, digest) != digest:
        _digests[key] = None
    return digest


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, list | tuple | set | frozenset | collections.deque):
        return list(value)
    if isinstance(value, np.ndarray):
        return list(value.flat) if value.dtype.hasobject else []
    if isinstance(value, jax.Array):
        return []
    if isinstance(value, types.MethodType):
        return [value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    slots = [
        getattr(value, name, None)
        for base in type(value).__mro__
        for name, member in vars(base).items()
        if isinstance(member, types.MemberDescriptorType) and "__slots__" in vars(base)
    ]
    return [*getattr(value, "__dict__", {}).values(), *slots]
