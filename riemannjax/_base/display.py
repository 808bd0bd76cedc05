"""Short, readable `repr`s for results, whether single, batched or traced."""

import collections
import enum
from typing import Any

import jax
import numpy as np

from riemannjax._base.validate import is_traced


def _show(value: Any, names: type[enum.IntEnum] | None = None) -> str:
    if not isinstance(value, jax.Array | np.ndarray | np.generic) or is_traced(value):
        return repr(value)
    if not getattr(value, "is_fully_addressable", True) and not value.is_fully_replicated:  # type: ignore[union-attr]
        return f"<{value.shape} across processes>"
    array = np.asarray(value)
    if names is not None and set(array.flat) <= set(names):
        counts = collections.Counter(names(int(code)).name for code in array.flat)
        return " + ".join(name if array.ndim == 0 else f"{n} {name}" for name, n in counts.items())
    if array.size == 0 or array.dtype.kind not in "iuf":
        return repr(array)
    style = "d" if array.dtype.kind != "f" else ".6g" if array.itemsize < 8 else ".10g"
    if array.ndim == 0:
        return format(array.item(), style)
    entries: np.ndarray = array.ravel()
    return f"{np.fmin.reduce(entries):{style}} to {np.fmax.reduce(entries):{style}}"


def describe(title: str, **fields: Any) -> str:
    """`title(name=value, ...)`. A field `(codes, enum)` shows as names; a batch, as a range."""
    shown = (
        f"{name}={_show(*value) if isinstance(value, tuple) else _show(value)}"
        for name, value in fields.items()
    )
    return f"{title}({', '.join(shown)})"
