"""What an object holds, as a key under which a compiled program may be reused."""

import collections
import contextlib
import enum
import functools
import hashlib
import types
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

# As with `jax.jit`, what a function closes over is fixed at its first call.
_FIXED = (types.FunctionType, types.ModuleType, type, enum.Enum, str, bytes, int, float, complex)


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
        return value.dtype, value.shape, hashlib.blake2b(value.tobytes()).digest()
    parts = tuple(fingerprint(part, kept) for part in _parts(value))
    if isinstance(value, list | tuple | dict | set):
        return type(value), parts
    with contextlib.suppress(TypeError):
        hash(value)
        return type(value), value, parts
    return type(value), id(value), parts


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, list | tuple | set | frozenset | collections.deque):
        return list(value)
    if isinstance(value, np.ndarray):
        return list(value.flat)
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
