"""Solving with a sparse positive definite matrix from compiled code.

CHOLMOD does it, through `sparsax`, where that can run; else SciPy does, on the host. Both keep the
last factor, so a call with the same entries pays for the two substitutions alone. CHOLMOD also
keeps its analysis of each pattern.
"""

import importlib.util
import sys
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import Array

from riemannjax._base.host_calls import host_call

_MOST_PATTERNS = 4


def solve(rows: Array, columns: Array, values: Array, right: Array) -> Array:
    """A⁻¹·right, for the A whose upper triangle is the sum of these entries.

    A must be safely definite: CHOLMOD ends the whole program otherwise. It has no derivative.
    """
    if not (values.dtype == jnp.float64 and has_cholmod()):
        return _by_scipy(rows, columns, values, right)
    return _by_cholmod(rows, columns, values, right)


def has_host() -> bool:
    """Whether JAX has the CPU device that a callback needs. JAX_PLATFORMS can leave it out."""
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False


def has_cholmod() -> bool:
    return jax.default_backend() == "cpu" and importlib.util.find_spec("sparsax") is not None


def forget_old_patterns() -> None:
    """CHOLMOD would keep a factor for every pattern that it has seen."""
    if (sparsax := sys.modules.get("sparsax")) and sparsax.cache_size() > _MOST_PATTERNS:
        sparsax.clear_cache()


@jax.custom_batching.custom_vmap
def _by_cholmod(rows: Array, columns: Array, values: Array, right: Array) -> Array:
    import sparsax

    sides = right.reshape(-1, right.shape[-1]).T
    # `sparsax.factor` would hold on to every factor for the life of the process.
    return sparsax.solve(rows, columns, values, sides).T.reshape(right.shape)


@_by_cholmod.def_vmap
def _in_lanes(size: int, batched: list[bool], *arguments: Array) -> tuple[Array, bool]:
    if not any(batched[:3]):
        return _by_cholmod(*arguments), True
    # CHOLMOD keeps one factor, so the lanes would make theirs anew at every call.
    by_scipy = jnp.vectorize(_by_scipy, excluded={0, 1, 2}, signature="(n)->(n)")
    return jax.vmap(by_scipy, [0 if lanes else None for lanes in batched])(*arguments), True


def symmetric_lu(matrix: Any) -> Any:
    """SciPy's LU with a fill-reducing symmetric order and no pivoting, which is Cholesky's."""
    return scipy.sparse.linalg.splu(
        scipy.sparse.csc_array(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )


class _LastFactors:
    """The matrices of the last call, one for each lane of a `vmap`, with their factors."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.kept: dict[tuple[int, ...], tuple[list[np.ndarray], Any]] = {}

    def solve(self, *arguments: Any) -> np.ndarray:
        *matrix, right = map(np.asarray, arguments)
        lanes = np.broadcast_shapes(*(a.shape[:-1] for a in (*matrix, right)))
        result, factors = np.empty((*lanes, right.shape[-1]), right.dtype), {}
        with self.lock:
            for lane in np.ndindex(lanes):
                places = [tuple(np.minimum(lane, np.array(a.shape[:-1], int) - 1)) for a in matrix]
                own = [a[place] for a, place in zip(matrix, places, strict=True)]
                key = tuple(np.max(places, axis=0).tolist())
                if key not in factors:
                    factors[key] = self.factored(self.kept.pop(key, None), own, right.shape[-1])
                one = np.broadcast_to(right, result.shape)[lane]
                result[lane] = factors[key][1].solve(one.astype(float))
            self.kept = factors
        return result

    @staticmethod
    def factored(kept: Any, entries: list[np.ndarray], size: int) -> tuple[list[np.ndarray], Any]:
        if kept is not None and all(map(np.array_equal, kept[0], entries)):
            return kept
        rows, columns, values = entries
        upper = scipy.sparse.csc_array((values.astype(float), (rows, columns)), shape=(size, size))
        return [a.copy() for a in entries], symmetric_lu(upper + scipy.sparse.triu(upper, 1).T)


_last_factors = _LastFactors()


def _by_scipy(rows: Array, columns: Array, values: Array, right: Array) -> Array:
    like = jax.ShapeDtypeStruct(right.shape, right.dtype)
    arguments = rows, columns, values, right
    return host_call(_last_factors.solve, like, *arguments, vmap_method="expand_dims")
