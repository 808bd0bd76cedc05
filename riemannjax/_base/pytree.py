"""Frozen dataclasses that are pytrees."""

import contextlib
import dataclasses
import functools
from typing import Any, Self, dataclass_transform

import jax
import numpy as np

from riemannjax._base.fingerprint import Fingerprint

_STATIC_ANNOTATIONS = (int, bool, str, "int", "bool", "str")


def static(*, default: Any = dataclasses.MISSING, kw_only: Any = dataclasses.MISSING) -> Any:
    """Mark a field as part of the pytree's structure instead of a leaf."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Frozen:
    """Every subclass is a frozen dataclass and a pytree.

    Fields annotated `int`, `bool` or `str`, or made by `static()`, are static. The others hold
    leaves. Unlike `jax.tree_util.register_dataclass`, unflattening skips the constructor: JAX
    rebuilds trees around cotangents and axis numbers, which no argument check would let through.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        dataclasses.dataclass(frozen=True, init="__init__" not in vars(cls))(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [f.name for f in fields if f.metadata.get("static", f.type in _STATIC_ANNOTATIONS)]
        traced = [f.name for f in fields if f.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in traced]

        def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(self, n) for n in traced], tuple(getattr(self, n) for n in fixed)

        def flatten_with_keys(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(self)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: Any, children: Any) -> Any:
            self = object.__new__(cls)
            vars(self).update(zip(fixed + traced, (*structure, *children), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _set(self, **fields: Any) -> None:
        """Assign fields; for constructors only."""
        vars(self).update(fields)

    def _replace(self, **fields: Any) -> Self:
        """Return a copy with some fields changed, without the constructor's checks."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **fields)
        return copy


@jax.tree_util.register_static
class _Sealed:
    """A leaf that `jit` cannot trace, such as a function or a string."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self.fingerprint = Fingerprint(value)

    @functools.cached_property
    def traced_value(self) -> Any:
        return self.fingerprint.for_tracing(self.value)

    def __getstate__(self) -> dict[str, Any]:
        return {"value": self.value}

    def __setstate__(self, state: dict[str, Any]) -> None:
        _Sealed.__init__(self, state["value"])

    def __hash__(self) -> int:
        return hash(self.fingerprint.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Sealed) and self.fingerprint.key == other.fingerprint.key

    def __repr__(self) -> str:
        return repr(self.value)


def seal(tree: Any) -> Any:
    """Move the leaves that are no numbers or arrays into the tree's structure. So go bools."""
    numeric = (jax.Array, np.ndarray, np.number, np.bool_, int, float, complex)

    def sealed(leaf: Any) -> Any:
        return leaf if isinstance(leaf, numeric) and not isinstance(leaf, bool) else _Sealed(leaf)

    return jax.tree.map(sealed, tree)


def is_sealed(node: Any) -> bool:
    return isinstance(node, _Sealed)


def unseal(tree: Any) -> Any:
    """Undo `seal`."""
    return jax.tree.map(lambda n: n.traced_value if is_sealed(n) else n, tree, is_leaf=is_sealed)


def call_with(function: Any, inputs: tuple[Any, ...], sealed_args: Any) -> Any:
    """Call a user's function with its `args` last.

    Bools go as NumPy's if it takes those, since `~True` is −2 and code for arrays negates that way.
    """
    args = unseal(sealed_args)
    if any(isinstance(leaf, bool) for leaf in jax.tree.leaves(args)):
        with contextlib.suppress(Exception):  # a fault of another kind shows again below
            flags = jax.tree.map(lambda a: np.bool_(a) if isinstance(a, bool) else a, args)
            return function(*inputs, *flags)
    return function(*inputs, *args)
