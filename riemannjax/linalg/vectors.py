"""Arithmetic on pytrees of real or complex arrays, seen as real vectors."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from riemannjax._base import Operator, Real, Tangent

add = optax.tree.add
subtract = optax.tree.sub
zeros_like = optax.tree.zeros_like

#: XLA fuses a sum over an axis up to this long with its inputs, and splits a longer one.
FUSED_SUM = 32


@dataclasses.dataclass
class Space:
    """All that an inner solver knows of a tangent space."""

    inner: Callable[[Tangent, Tangent], Array]
    #: Removes the normal component that round-off adds to a vector.
    project: Operator
    dim: int

    def norm(self, v: Tangent) -> Array:
        """The norm of a vector of moderate size."""
        return jnp.sqrt(self.inner(v, v))


def real_dtype(tree: Any) -> jnp.dtype:
    """The floating-point type of the tree's real and imaginary parts."""
    return jnp.finfo(jnp.result_type(jax.tree.leaves(tree)[0])).dtype


def epsilon(tree: Any) -> float:
    """The machine epsilon of the tree's precision."""
    return float(jnp.finfo(real_dtype(tree)).eps)


def tiny(tree: Any) -> float:
    """The least normal number of the tree's precision."""
    return float(jnp.finfo(real_dtype(tree)).tiny)


def is_single(tree: Any) -> bool:
    """Whether the tree is float32 or complex64."""
    return real_dtype(tree) == jnp.float32


def cast_floats(tree: Any, dtype: Any) -> Any:
    """Bring real and complex leaves to the precision `dtype`. Integers stay as they are."""

    def cast(leaf: Any) -> Any:
        if jnp.iscomplexobj(leaf):
            return jnp.asarray(leaf, complex_dtype(dtype))
        floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, dtype) if floating else leaf

    return jax.tree.map(cast, tree)


def complex_dtype(dtype: Any) -> Any:
    """The complex type with the precision of `dtype`."""
    return jnp.complex64 if jnp.finfo(dtype).bits == 32 else jnp.complex128


def scale(factor: Real, v: Any) -> Any:
    """factor·v, in the dtype of v."""
    return jax.tree.map(lambda leaf: jnp.asarray(factor, leaf.dtype) * leaf, v)


def times(factors: Any, v: Any) -> Any:
    """v with a real or boolean factor on each entry."""
    return jax.tree.map(lambda factor, leaf: factor.astype(leaf.dtype) * leaf, factors, v)


def add_scaled(u: Any, factor: Real, v: Any) -> Any:
    """u + factor·v."""
    return add(u, scale(factor, v))


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """One of two trees of the same structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def conjugate(v: Any) -> Any:
    """The complex conjugate."""
    return jax.tree.map(jnp.conj, v)


def total(terms: Any) -> Array:
    """The sum of a tree's leaves, which have one shape."""
    return functools.reduce(operator.add, jax.tree.leaves(terms))


def largest(scalars: Any) -> Array:
    """The greatest of a tree of scalars."""
    return functools.reduce(jnp.maximum, jax.tree.leaves(scalars))


def _dot(a: Array, b: Array) -> Array:
    """XLA's CPU back end makes a plain sum of many products slow, and a library call serial."""
    size = jnp.size(a)
    if size <= 256:
        return jnp.sum((jnp.conj(a) * b).real)
    if size <= 2048:
        return jnp.vdot(a, b, precision=lax.Precision.HIGHEST).real
    # Short sums vectorize, and fuse with whatever makes a and b.
    products, whole = (jnp.conj(a) * b).real.ravel(), size - size % FUSED_SUM
    sums = products[:whole].reshape(-1, FUSED_SUM).sum(axis=1)
    return sum_by_product(sums) + jnp.sum(products[whole:])


def sum_by_product(a: Array) -> Array:
    """The sum along the last axis, in one kernel however long that is."""
    return jnp.matmul(a, jnp.ones(a.shape[-1], a.dtype), precision=lax.Precision.HIGHEST)


def row_sums(a: Array) -> Array:
    """The sum of each row. Short ones are written out, or newer XLA stores all terms first."""
    if not 0 < a.shape[1] <= 16:
        return jnp.sum(a, axis=1)
    return total([lax.index_in_dim(a, k, 1, keepdims=False) for k in range(a.shape[1])])


def dot(u: Any, v: Any) -> Array:
    """The Euclidean inner product Re⟨u, v⟩."""
    return total(jax.tree.map(_dot, u, v))


def _max_abs(a: Array) -> Array:
    a = lax.stop_gradient(jnp.asarray(a))
    a = jnp.abs(a) if jnp.iscomplexobj(a) else a
    zero = np.zeros((), a.dtype)

    def widen(p: Any, q: Any) -> tuple[Array, Array]:
        return lax.min(p[0], q[0]), lax.max(p[1], q[1])

    # A joint reduction is one kernel and one pass. A single one is split into up to four.
    least, greatest = lax.reduce((a, a), (zero, zero), widen, range(a.ndim))
    return jnp.maximum(jnp.abs(least), greatest)


def max_abs(v: Any) -> Array:
    """The greatest modulus of an entry. It has no derivative."""
    return largest(jax.tree.map(_max_abs, v))


def all_finite(v: Any) -> Array:
    """Whether no entry is NaN or infinite."""
    return jnp.isfinite(max_abs(v))


def reciprocal(value: Array) -> Array:
    """1/value, and 0 at 0."""
    zero = value == 0
    return jnp.where(zero, 0, 1 / jnp.where(zero, 1, value))


def safe_sqrt(value: Array) -> Array:
    """The square root, with value and derivatives 0 where `value` is not positive."""
    zero = value <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))


def norm(v: Any, inner: Callable[[Any, Any], Array] = dot) -> Array:
    """The norm, free of overflow and underflow in the square, with derivative 0 at 0."""
    size = max_abs(v)
    size = jnp.where(size > tiny(v), jnp.minimum(size, 1 / tiny(v)), 1)
    scaled = scale(1 / size, v)
    return size * safe_sqrt(inner(scaled, scaled))


def adjoint_of(linear: Callable[[Any], Any], like: Any) -> Callable[[Any], Any]:
    """The adjoint under `dot` of a real-linear map whose inputs look like `like`."""
    _, pull_back = jax.vjp(linear, zeros_like(like))
    return lambda v: conjugate(pull_back(conjugate(v))[0])


def gradient_of(function: Callable[[Any], Array]) -> Callable[[Any], Any]:
    """The gradient under `dot`. For complex inputs, `jax.grad` returns its conjugate."""
    return lambda v: conjugate(jax.grad(function)(v))


def random_normal(key: Array, like: Any) -> Any:
    """A Gaussian tree with the shapes and dtypes of `like`, isotropic under `dot`."""
    leaves, structure = jax.tree.flatten(like)
    keys = [key] if len(leaves) == 1 else jax.random.split(key, len(leaves))
    pairs = zip(keys, leaves, strict=True)
    return jax.tree.unflatten(structure, [jax.random.normal(k, a.shape, a.dtype) for k, a in pairs])


def fixed_noise(like: Any, salt: int | Array) -> Any:
    """A fixed pattern of numbers with random signs and size about 1. Cheaper than a random key."""

    def pattern(index: int, leaf: Array) -> Array:
        bits = jnp.arange(leaf.size, dtype="uint32") + jnp.uint32(7919 * index) + jnp.uint32(salt)
        for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
            bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
        uniform = (bits >> 8).astype(real_dtype(leaf)) / 2**23 - 1
        return (uniform + jnp.sign(uniform) / 2).reshape(leaf.shape).astype(leaf.dtype)

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(
        structure, [pattern(index, leaf) for index, leaf in enumerate(leaves)]
    )


def real_coordinates(tree: Any) -> tuple[Array, Callable[[Array], Any]]:
    """All real and imaginary parts in one vector, and the function that rebuilds a tree."""
    flat, unravel = ravel_pytree(
        jax.tree.map(lambda a: jnp.stack([a.real, a.imag]) if jnp.iscomplexobj(a) else a, tree)
    )

    def join(parts: Array, leaf: Array) -> Array:
        return lax.complex(parts[0], parts[1]) if jnp.iscomplexobj(leaf) else parts

    return flat, lambda coordinates: jax.tree.map(join, unravel(coordinates), tree)
