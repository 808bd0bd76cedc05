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
from jax.extend.core import Jaxpr

_PLAIN = (types.ModuleType, type, enum.Enum, str, bytes, int, float, complex)
# As with `jax.jit`, what a function closes over is fixed at its first call.
_FIXED = (types.FunctionType, Jaxpr, jax.Array)
# The digest of each live NumPy array that has been met, by its id; None once it has changed.
_digests: dict[int, bytes | None] = {}


class Fingerprint:
    """Its hashable `key` changes with anything that the value's attributes and items lead to.

    The `owners` enter by their `id`, so that the key does not keep them alive. It is good for as
    long as they live.
    """

    def __init__(self, value: Any) -> None:
        self.owners: list[Any] = []
        self._met: dict[int, Any] = {}
        self.key = self._key_of(value)

    def _key_of(self, value: Any) -> Any:
        if value is None or isinstance(value, _PLAIN):
            return type(value), value
        if id(value) in self._met:
            return list(self._met).index(id(value))
        self._met[id(value)] = value
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return value.dtype, value.shape, _digest(value)
        parts = tuple(map(self._key_of, _parts(value)))
        if isinstance(value, list | tuple | dict | set | types.MethodType):
            return type(value), parts
        if type(value).__eq__ is not object.__eq__:
            with contextlib.suppress(TypeError):
                hash(value)
                return type(value), value, parts
        self.owners.append(value)
        return type(value), id(value), parts

    def for_tracing(self, value: Any) -> Any:
        """The value, or a copy if one of its NumPy arrays has been changed in place.

        JAX remembers its conversion of an array to 32 bits, and would trace the old numbers again.
        """
        changed = {key for key in self._met if key in _digests and _digests[key] is None}
        if not changed:
            return value
        shared = {k: part for k, part in self._met.items() if k not in changed and not _parts(part)}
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
    if isinstance(value, _FIXED):
        return []
    if isinstance(value, types.MethodType):
        return [value.__self__, value.__func__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    slots = [
        getattr(value, name, None)
        for base in type(value).__mro__
        for name, member in vars(base).items()
        if isinstance(member, types.MemberDescriptorType) and "__slots__" in vars(base)
    ]
    return [*getattr(value, "__dict__", {}).values(), *slots]
