"""Nonsmooth terms for the `penalty` of `minimize`.

A penalty is a convex function of `of(x, *args)`. That is a smooth function which returns any pytree
of real or complex arrays, and is x itself by default. The solve reaches a penalty through its prox,
so it ends on the kink and not next to it.
"""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from riemannjax._base import Frozen, Real, static, validate
from riemannjax.linalg import vectors
from riemannjax.linalg.shrinkage import shrunk, singular_values

__all__ = ["L1", "GroupL2", "Max", "Nuclear", "Penalty"]


class Penalty(Frozen, abc.ABC):
    """A convex function h, as a frozen pytree.

    To write your own, subclass this, declare fields as in a dataclass, and define `value` and
    `prox`. JAX must be able to differentiate `prox`. For a convex set, `value` is 0 inside and
    infinite outside, and `prox` is the projection.
    """

    of: Callable[..., Any] | None = static(default=None, kw_only=True)

    @abc.abstractmethod
    def value(self, z: Any) -> Array:
        """h(z), a real scalar."""

    @abc.abstractmethod
    def prox(self, z: Any, step: Real) -> Any:
        """The p that minimizes h(p) + ‖p − z‖²/(2·step), for a positive scalar `step`."""


class Weighted(Penalty):
    """The penalties of this module. The members other than `weight` are internal."""

    weight: Any = 1.0

    def __post_init__(self) -> None:
        label = f"{type(self).__name__}: weight"
        if callable(self.weight):
            raise TypeError(f"{label} must be a number, got {self.weight!r}. Pass that as of=.")
        if np.ndim(self.weight) == 0:
            self._set(weight=validate.required_real(label, self.weight, least=0))
            return
        weight = jnp.asarray(self.weight)
        if jnp.iscomplexobj(weight):
            raise TypeError(f"{label} must be real, got {weight.dtype}.")
        if not validate.is_traced(weight) and not is_valid(self._replace(weight=weight)):
            raise ValueError(f"{label} must be finite and >= 0 in each entry, got {weight}.")
        self._set(weight=weight)

    def prox(self, z: Any, step: Real) -> Any:
        return self._split(_inexact(z), step)[0]

    @abc.abstractmethod
    def _split(self, z: Any, step: Real) -> tuple[Any, Any]:
        """The prox p, and z − p without the cancellation of a subtraction."""

    def _weights(self, like: Array) -> Array:
        """One for each entry of a real array."""
        weight = jnp.asarray(self.weight, like.dtype)
        try:
            return jnp.broadcast_to(weight, like.shape)
        except ValueError:
            raise ValueError(
                f"{type(self).__name__}: weight must broadcast to shape {like.shape}, got "
                f"{weight.shape}."
            ) from None


class _SumOfNorms(Weighted):
    @abc.abstractmethod
    def _norms(self, a: Array) -> Array:
        """With derivative 0 at 0."""

    @abc.abstractmethod
    def _scaled(self, factors: Array, a: Array) -> Array:
        """Each group of entries times its factor."""

    def value(self, z: Any) -> Array:
        norms = map(self._norms, jax.tree.leaves(_inexact(z)))
        return vectors.total([jnp.sum(self._weights(n) * n) for n in norms])

    def _split(self, z: Any, step: Real) -> tuple[Any, Any]:
        def removed(a: Array) -> Array:
            norms = self._norms(a)
            radii = step * self._weights(norms)
            outside = norms > radii
            # At radius 0 nothing is removed, and so nothing is held at 0.
            shares = jnp.where(outside, radii / jnp.where(outside, norms, 1), radii > 0)
            return self._scaled(shares.astype(a.dtype), a)

        rest = jax.tree.map(removed, z)
        return vectors.subtract(z, rest), rest


class L1(_SumOfNorms):
    """weight·Σ|zᵢ|, which makes entries exactly 0. The weight may be an array, one for each entry.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> cost = lambda x: jnp.sum((x - jnp.array([2.0, 0.3])) ** 2) / 2
    >>> found = rj.minimize(cost, rj.Euclidean(2), jnp.ones(2), penalty=rj.penalties.L1(0.5))
    >>> found.penalized.round(4).tolist()
    [1.5, 0.0]
    """

    def _norms(self, a: Array) -> Array:
        return jnp.where(a == 0, 0, jnp.abs(jnp.where(a == 0, 1, a)))

    def _scaled(self, factors: Array, a: Array) -> Array:
        return factors * a


class GroupL2(_SumOfNorms):
    """weight·Σ‖z‖ over the norms along the last axis, which makes whole rows exactly 0.

    The weight may be an array, one for each row.
    """

    def _norms(self, a: Array) -> Array:
        _require_axes(self, a, 1)
        return jnp.vectorize(vectors.norm, signature="(n)->()")(a)

    def _scaled(self, factors: Array, a: Array) -> Array:
        return factors[..., None] * a


class Nuclear(Weighted):
    """weight times the sum of the singular values over the last two axes, which lowers the rank.

    The weight may be an array, one for each matrix.
    """

    def value(self, z: Any) -> Array:
        sums = [singular_values(a).sum(axis=-1) for a in jax.tree.leaves(self._matrices(z))]
        return vectors.total([jnp.sum(self._weights(s) * s) for s in sums])

    def _split(self, z: Any, step: Real) -> tuple[Any, Any]:
        def prox(a: Array) -> Array:
            return shrunk(a, step * self._weights(a.real[..., 0, 0])[..., None])

        kept = jax.tree.map(prox, self._matrices(z))
        return kept, vectors.subtract(z, kept)

    def _matrices(self, z: Any) -> Any:
        for a in jax.tree.leaves(z := _inexact(z)):
            _require_axes(self, a, 2)
        return z


class Max(Weighted):
    """weight·max zᵢ over all entries, which are real. For max |zᵢ|, let `of` return (z, −z)."""

    def value(self, z: Any) -> Array:
        greatest = jnp.max(self._entries(z)[0])
        return self._weights(greatest) * greatest

    def _split(self, z: Any, step: Real) -> tuple[Any, Any]:
        entries, rebuild = self._entries(z)
        top = jnp.max(jax.lax.stop_gradient(entries))
        below = entries - top
        # The prox cuts the entries off at the level above which they hold weight·step.
        excess = step * self._weights(top)
        counts = jnp.arange(1, len(entries) + 1, dtype=entries.dtype)
        levels = (jnp.cumsum(jnp.sort(jax.lax.stop_gradient(below))[::-1]) - excess) / counts
        cut = below >= jnp.minimum(jnp.max(levels), 0)
        level = (jnp.sum(jnp.where(cut, below, 0)) - excess) / jnp.sum(cut).astype(top.dtype)
        kept, rest = jnp.where(cut, top + level, entries), jnp.where(cut, below - level, 0)
        return rebuild(kept), rebuild(rest)

    def _entries(self, z: Any) -> tuple[Array, Callable[[Array], Any]]:
        entries, rebuild = ravel_pytree(_inexact(z))
        if jnp.iscomplexobj(entries):
            raise TypeError(f"Max needs real entries, got {entries.dtype}.")
        return entries, rebuild


def _inexact(z: Any) -> Any:
    return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a, 1.0)), z)


def _require_axes(penalty: Penalty, a: Array, count: int) -> None:
    if a.ndim < count:
        raise ValueError(
            f"{type(penalty).__name__} needs arrays with {count} or more axes, got shape {a.shape}."
        )


def split(penalty: Any, z: Any, step: Real) -> tuple[Any, Any]:
    """The prox p of any penalty; and z − p, or `None` if only a subtraction gives that."""
    if type(penalty).__module__ == __name__:
        return penalty._split(z, step)
    return penalty.prox(z, step), None


def is_valid(penalty: Any) -> Array:
    """The constructor's check again, for a weight that was traced when it ran."""
    if not isinstance(penalty, Weighted):
        return jnp.bool_(True)
    return jnp.all(validate.in_range(jnp.asarray(penalty.weight), least=0))
