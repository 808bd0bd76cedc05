"""Calling NumPy code from a compiled program, in the precision of that program."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def host_call(function: Callable[..., Any], like: Any, *inputs: Any, vmap_method: str) -> Any:
    """`jax.pure_callback`, with 64-bit numbers sent as 32-bit words.

    The callback runs on another thread. `with jax.enable_x64(True)` does not reach that one, so JAX
    would round the numbers there.
    """

    @jax.custom_jvp
    def call(*inputs: Any) -> Any:
        given, results = (jax.tree.flatten(tree) for tree in (inputs, like))
        on_host = _OnHost(function, given[1], tuple(np.dtype(a.dtype) for a in given[0]))
        shapes = jax.eval_shape(lambda: [_words(jnp.zeros(a.shape, a.dtype)) for a in results[0]])
        found = jax.pure_callback(on_host, shapes, *map(_words, given[0]), vmap_method=vmap_method)
        return jax.tree.unflatten(results[1], map(_numbers, found, (a.dtype for a in results[0])))

    @call.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        # Words are integers, whose derivative would silently be 0.
        raise ValueError("A function that runs on the host has no derivative.")

    return call(*inputs)


def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.complex128, np.int64, np.uint64)


def _words(array: Array) -> Array:
    if not _is_wide(array.dtype):
        return array
    parts = (array.real, array.imag) if jnp.iscomplexobj(array) else (array,)
    return jnp.concatenate([lax.bitcast_convert_type(part, np.uint32) for part in parts], axis=-1)


def _numbers(words: Array, dtype: Any) -> Array:
    if dtype == np.complex128:
        return lax.complex(*(_numbers(half, np.float64) for half in jnp.split(words, 2, axis=-1)))
    return lax.bitcast_convert_type(words, dtype) if _is_wide(dtype) else words


@dataclasses.dataclass(frozen=True)
class _OnHost:
    """The callback. Equal functions give equal callbacks, and so can share a program."""

    function: Callable[..., Any]
    structure: Any
    dtypes: tuple[Any, ...]

    def __call__(self, *given: Any) -> list[np.ndarray]:
        leaves = [
            np.ascontiguousarray(a).view(dtype)[..., 0] if _is_wide(dtype) else np.asarray(a)
            for a, dtype in zip(given, self.dtypes, strict=True)
        ]
        results = map(np.asarray, jax.tree.leaves(self.function(*self.structure.unflatten(leaves))))
        return [a[..., None].copy().view(np.uint32) if _is_wide(a.dtype) else a for a in results]
