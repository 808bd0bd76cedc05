"""Soft thresholding of singular values, with a derivative that is finite at repeated ones."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import adjoint


def _finite(a: Array) -> tuple[Array, Array]:
    """(a, 1) if `a` is finite, else (0, NaN): LAPACK may never return from an infinite matrix."""
    sound = vectors.all_finite(a)
    return jnp.where(sound, a, 0), jnp.where(sound, 1, jnp.nan).astype(a.dtype)


def singular_values(a: Array) -> Array:
    """The singular values of each matrix in the last two axes."""
    a, mark = _finite(a)
    return mark.real * jnp.linalg.svd(a, compute_uv=False)


def _decomposed(a: Array, threshold: Array) -> tuple[Array, Array, Array, Array, Array]:
    a, mark = _finite(a)
    left, values, right = jnp.linalg.svd(a, full_matrices=False)
    kept = jnp.maximum(values - threshold, 0)
    return mark * (left * kept[..., None, :].astype(a.dtype)) @ right, left, values, kept, right


@jax.custom_jvp
def shrunk(a: Array, threshold: Array) -> Array:
    """Each matrix in the last two axes, with singular values lowered by `threshold`, or to 0."""
    return _decomposed(a, threshold)[0]


@shrunk.defjvp
def _shrunk_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (a, threshold), (change, threshold_change) = primals, tangents
    result, left, values, kept, right = _decomposed(a, threshold)

    def pairs(v: Array) -> tuple[Array, Array]:
        return v[..., :, None], v[..., None, :]

    (s, t), (p, q) = pairs(values), pairs(kept)
    # The divided differences of a ramp are exactly 0 or 1, unless they straddle its corner.
    differences = jnp.where((p > 0) == (q > 0), p > 0, (p - q) * vectors.reciprocal(s - t))
    sums, ratios = (p + q) * vectors.reciprocal(s + t), kept * vectors.reciprocal(values)
    differences, sums, ratios = (w.astype(a.dtype) for w in (differences, sums, ratios))

    rows, columns = adjoint(left) @ change, change @ adjoint(right)
    core = rows @ adjoint(right)
    within = (differences * (core + adjoint(core)) + sums * (core - adjoint(core))) / 2
    lowered = jnp.where(kept > 0, threshold_change, 0).astype(a.dtype)
    return result, (
        (left @ within - left * lowered[..., None, :]) @ right
        + ((columns - left @ core) * ratios[..., None, :]) @ right
        + (left * ratios[..., None, :]) @ (rows - core @ right)
    )
