"""Frozen dataclasses that are pytrees."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax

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
