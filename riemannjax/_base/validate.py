"""Checks on arguments, with messages that say what was given and what was expected."""

import math
import operator
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(value: Any) -> bool:
    """Whether any leaf is unknown until run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def size(name: str, value: Any, *, least: int = 1) -> int:
    """Return `value` as a Python integer of at least `least`."""
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a concrete integer, got {value!r}.") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}.")
    return number


def count(name: str, value: Any, *, least: int = 1) -> Any:
    """Like `size`, but `None` and traced integers pass."""
    return value if value is None or is_traced(value) else size(name, value, least=least)


def in_range(
    value: Any,
    *,
    above: float = -math.inf,
    below: float = math.inf,
    least: float = -math.inf,
    most: float = math.inf,
) -> Any:
    """Whether a concrete or traced number is finite and within the limits."""
    return (above < value) & (value < below) & (least <= value) & (value <= most)


def real(name: str, value: Any, **limits: float) -> Any:
    """Return `value` as a Python float that is `in_range`. `None` and traced scalars pass.

    A Python float, unlike a NumPy scalar, does not promote float32 to float64.
    """
    if value is None:
        return None
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if array.shape != () or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real scalar, got {value!r}.")
    if is_traced(value):
        return value if array.dtype.kind == "f" else array.astype(float)
    number = float(value)
    if not in_range(number, **limits):
        signs = {"above": ">", "least": ">=", "below": "<", "most": "<="}
        wanted = " and ".join(["finite", *(f"{signs[k]} {limit:g}" for k, limit in limits.items())])
        raise ValueError(f"{name} must be {wanted}, got {number:g}.")
    return number


def required_real(name: str, value: Any, **limits: float) -> Any:
    """Like `real`, but `None` is an error."""
    if value is None:
        raise TypeError(f"{name} must be a real scalar, got None.")
    return real(name, value, **limits)


def rate(name: str, value: Any) -> Any:
    """A learning rate or a schedule of them."""
    return value if callable(value) else required_real(name, value, least=0)


def choice(name: str, value: Any, options: Collection[Any]) -> None:
    """Raise unless `value` is one of `options`."""
    if not any(type(value) is type(option) and value == option for option in options):
        raise ValueError(f"{name} must be one of {list(options)}, got {value!r}.")


def float_arrays(**given: Any) -> list[jax.Array]:
    """Arrays in one precision, single or double. Lists and integers adopt that of the others."""
    arrays = list(map(jnp.asarray, given.values()))
    bits = set()
    for (name, value), array in zip(given.items(), arrays, strict=True):
        if hasattr(value, "dtype") and jnp.issubdtype(array.dtype, jnp.inexact):
            if jnp.finfo(array.dtype).bits < 32:
                raise TypeError(f"{name} must be float32 or float64, got {array.dtype}.")
            bits.add(jnp.finfo(array.dtype).bits)
    most = max(bits, default=jnp.finfo(jnp.result_type(float)).bits)
    return [
        a.astype(f"complex{2 * most}" if jnp.iscomplexobj(a) else f"float{most}") for a in arrays
    ]


def shares(weights: Any, count: int, dtype: Any) -> jax.Array:
    """Weights that add up to 1 along their last axis. `None` gives equal ones, and traced weights
    that are invalid give NaN."""
    if count == 0:
        raise ValueError("points must hold at least one point.")
    if weights is None:
        return jnp.full(count, 1 / count, dtype)
    weights = jnp.asarray(weights)
    if weights.shape[-1:] != (count,) or jnp.iscomplexobj(weights):
        found = jax.typeof(weights).str_short()
        raise ValueError(f"weights must be real, with shape (..., {count}), got {found}.")
    weights = weights.astype(dtype)
    total = weights.sum(-1, keepdims=True)
    valid = jnp.all(weights >= 0, -1, keepdims=True) & in_range(total, above=0)
    if not is_traced(valid) and not valid.all():
        raise ValueError(
            f"weights must be >= 0 and not all 0, with a finite sum, but the least is "
            f"{weights.min()} and the greatest {weights.max()}."
        )
    return jnp.where(valid, weights / total, jnp.nan)


def random_key(key: Any) -> Any:
    """Return `key` if it is one JAX random key, typed or raw."""
    if isinstance(key, jax.Array | np.ndarray):
        typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        if (typed and key.ndim == 0) or (key.dtype == np.uint32 and key.ndim == 1):
            return key
    raise TypeError(f"key must be a single key such as jax.random.key(0), got {key!r}.")


def convexity(owner: str, smoothness: Any, strong_convexity: Any) -> None:
    """Raise if μ > L, where both are concrete."""
    if not is_traced((smoothness, strong_convexity)) and strong_convexity > smoothness:
        raise ValueError(
            f"{owner}: strong_convexity must be at most smoothness, got {strong_convexity:g} and "
            f"{smoothness:g}."
        )
