"""Robust losses for `least_squares`, which keep outliers from ruling a fit.

A loss ρ takes the place of the squared norm z of each residual, so that the cost is ½Σρ(z). Each is
about z for a norm well below its `scale`, and grows more slowly beyond. Set the scale to the
greatest norm that you expect of a sound residual.
"""

import abc

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Frozen, Real, validate

__all__ = ["Cauchy", "GemanMcClure", "Huber"]


class Loss(Frozen, abc.ABC):
    """A function of the squared norm, as a pytree whose leaf is the scale."""

    scale: Real = 1.0

    def __post_init__(self) -> None:
        label = f"{type(self).__name__}: scale"
        self._set(scale=validate.required_real(label, self.scale, above=0))

    def __call__(self, squared_norm: Array) -> Array:
        """ρ at each entry. It is NaN if a traced scale is not positive."""
        squared_norm = jnp.asarray(squared_norm)
        scale = jnp.asarray(self.scale, jnp.result_type(squared_norm, 1.0))
        square = jnp.where(scale > 0, scale**2, jnp.nan)
        return square * self._at_unit_scale(squared_norm / square)

    @abc.abstractmethod
    def _at_unit_scale(self, z: Array) -> Array: ...


def widened(loss: Loss, factor: Real) -> Loss:
    """The same loss with a multiple of its scale."""
    return loss._replace(scale=factor * loss.scale)


class Huber(Loss):
    """ρ(z) = z up to the scale δ, and 2δ√z − δ² beyond. It is convex, and bounds an outlier's pull.

    >>> import riemannjax as rj
    >>> float(rj.losses.Huber(2.0)(25.0))
    16.0
    """

    def _at_unit_scale(self, z: Array) -> Array:
        return jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1)


class Cauchy(Loss):
    """ρ(z) = δ²·log(1 + z/δ²) for the scale δ. An outlier's pull falls as one over its norm."""

    def _at_unit_scale(self, z: Array) -> Array:
        return jnp.log1p(z)


class GemanMcClure(Loss):
    """ρ(z) = z/(1 + z/δ²) for the scale δ. It is bounded: a gross outlier has next to no pull."""

    def _at_unit_scale(self, z: Array) -> Array:
        # Each form keeps the derivative from cancelling on its own side.
        return jnp.where(z <= 1, z / (1 + z), 1 - 1 / (1 + z))
