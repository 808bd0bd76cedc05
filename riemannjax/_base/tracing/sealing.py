"""Functions, strings and other objects in a pytree, where `jit` accepts only arrays as leaves."""

import contextlib
import enum
import functools
import hashlib
import pickle
import types
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr

_NUMERIC = (jax.Array, np.ndarray, np.number, np.bool_, int, float, complex)
_IMMUTABLE = (str, bytes, int, float, complex, np.generic, np.dtype, enum.Enum, types.EllipsisType)
# As with `jax.jit`, what a function closes over is taken to be fixed.
_FUNCTIONS = (types.FunctionType, Jaxpr, jax.custom_jvp, jax.custom_vjp, type(jax.jit(abs)))


class _Snapshot(pickle.Pickler):
    """A digest of what an object holds now. Code and JAX arrays cannot change, and enter by id."""

    def __init__(self, value: Any) -> None:
        self.hash = hashlib.blake2b()
        #: The objects that entered by id. While they live, no other can have their ids.
        self.held: list[Any] = []
        super().__init__(types.SimpleNamespace(write=self.hash.update), protocol=5)
        self.dump(value)
        self.clear_memo()

    def reducer_override(self, part: Any) -> Any:
        if part is id or not isinstance(part, (*_FUNCTIONS, type, types.ModuleType, jax.Array)):
            return NotImplemented
        self.held.append(part)
        return id, (id(part),)


@jax.tree_util.register_static
class _Sealed:
    """A value held in a tree's structure. Pickles name this class."""

    def __init__(self, value: Any) -> None:
        self.value = value
        structure, parts = None, [value]
        if type(value) is functools.partial:
            with contextlib.suppress(TypeError, ValueError):  # a dict whose keys have no order
                parts, structure = jax.tree.flatten((value.func, value.args, value.keywords))
        #: Whether the value behaves alike at every call. Any other object may change unseen.
        self.is_fixed = all(isinstance(p, (*_IMMUTABLE, *_FUNCTIONS, jax.Array)) for p in parts)
        #: What `==` compares. It has ids in place of objects, so that caches keep nothing alive.
        self.key: Any = object()
        #: A cache entry for this value must not outlive these.
        self.owners = [getattr(value, "__self__", value)] if callable(value) else []
        if self.is_fixed:
            self.key = structure, *((type(p), _value_or_id(p)) for p in parts)
            self.owners += [p for p in parts if not isinstance(p, _IMMUTABLE)]
        else:
            # A user's `jit` compares trees by `==`, so an object that has changed must differ.
            with contextlib.suppress(Exception):  # what cannot be pickled equals nothing else
                snapshot = _Snapshot((value, getattr(value, "__func__", None)))
                self.key = id(getattr(value, "__self__", value)), snapshot.hash.digest()
                self._held = snapshot.held

    def __getstate__(self) -> dict[str, Any]:
        return {"value": self.value}

    def __setstate__(self, state: dict[str, Any]) -> None:
        _Sealed.__init__(self, state["value"])

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Sealed) and self.key == other.key

    def __repr__(self) -> str:
        return repr(self.value)


def _value_or_id(part: Any) -> Any:
    return part if isinstance(part, _IMMUTABLE) else id(part)


def seal(tree: Any) -> Any:
    """Move bools, and all leaves that are no numbers or arrays, into the tree's structure."""

    def sealed(leaf: Any) -> Any:
        return leaf if isinstance(leaf, _NUMERIC) and not isinstance(leaf, bool) else _Sealed(leaf)

    return jax.tree.map(sealed, tree)


def is_sealed(node: Any) -> bool:
    return isinstance(node, _Sealed)


def is_fixed(tree: Any) -> bool:
    """Whether no sealed value in the tree can change between calls."""
    return all(n.is_fixed for n in jax.tree.leaves(tree, is_leaf=is_sealed) if is_sealed(n))


def unseal(tree: Any) -> Any:
    """Undo `seal`."""
    return jax.tree.map(lambda n: n.value if is_sealed(n) else n, tree, is_leaf=is_sealed)


def call_with(function: Any, inputs: tuple[Any, ...], sealed_args: Any) -> Any:
    """Call a user's function with its `args` last.

    Python bools are passed as NumPy's if the function accepts those, since `~True` is −2.
    """
    args = unseal(sealed_args)
    if any(isinstance(leaf, bool) for leaf in jax.tree.leaves(args)):
        with contextlib.suppress(Exception):  # a fault of another kind shows again below
            flags = jax.tree.map(lambda a: np.bool_(a) if isinstance(a, bool) else a, args)
            return function(*inputs, *flags)
    return function(*inputs, *args)
