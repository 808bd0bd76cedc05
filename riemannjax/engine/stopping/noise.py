"""Measuring the noise, or round-off in the cost, by probes: short random steps from x.

Probes also detect a wall: a steep rise in the cost on one side of x only, as at a barrier.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Tangent
from riemannjax.engine import roundoff
from riemannjax.engine.stopping.frame import ULPS, Entries, Frame, absolute, least_noise, length_of
from riemannjax.engine.stopping.units import Units
from riemannjax.linalg import vectors
from riemannjax.objective import Iterate

#: The number of probes, and the factor on the round-off that they show. Three samples seldom all
#: fall below a quarter of its usual size.
PROBES, _MARGIN = 3, 4
# In units, a probe changes the slopes by about its length. This many times more is a wall or kink.
_MOST_RESPONSE = 16
# A probe moves an entry by at most this many times √cost, in units. At the end of an exact fit,
# that still covers the rounding of x.
_MOST_STRIDE = 64


class Change(NamedTuple):
    """What a step from x did."""

    #: The change in the cost; infinite if the cost or the gradient is not finite.
    rise: Array
    #: `rise` by the trapezoid rule, over the step as rounding left it. Exact for a quadratic.
    by_slopes: Array
    #: The change in the gradient.
    grad: Tangent
    #: The change in the slope along the step, times its length.
    stiffening: Array
    #: Whether rounding left anything of the step.
    moved: Array


def change_at(frame: Frame, trial: Iterate) -> Change:
    at, grad = frame.at, frame.grad_change(trial)
    shift = vectors.subtract(trial.x, at.x)
    step = frame.objective.manifold.project(at.x, shift)
    slope, stiffening = (frame.space.inner(step, v) for v in (at.grad, grad))
    rise = jnp.where(trial.finite, trial.value - at.value, jnp.inf)
    return Change(rise, slope + stiffening / 2, grad, stiffening, vectors.max_abs(shift) != 0)


def extent(frame: Frame, units: Units, step: Tangent) -> tuple[Array, Array]:
    """A step's length in units, and what it costs to be off by a few ulps in what it moves."""
    length, blurred = units.stride(frame, step, frame.blur)
    return length, blurred**2 / 2


def gauge_sizes(frame: Frame, least_size: Array) -> Entries:
    """The sizes of the gauge: a step as large as the error that x is allowed.

    That error is relative, plus a part in proportion to `least_size` for an x near 0.
    """
    x = frame.at.x
    error, spread = roundoff.relative_resolution(x), max(frame.space.dim, 1) ** -0.5
    per_blur = error / (ULPS * vectors.epsilon(x))
    return jax.tree.map(lambda blur: per_blur * blur + error * spread * least_size, frame.blur)


def gauged_tolerance(frame: Frame, change: Change) -> Array:
    """The gradient norm that the allowed error in x explains, from the `change` over the gauge.
    It mixes the variables' units, so it only says when to run the full rule, and passes nothing."""
    at = frame.at
    tol = frame.objective.manifold.norm(at.x, change.grad)
    if frame.space.has_faces:
        tol *= 4  # a step that is cut short at a face changes the gradient by less than itself
    # Allow the same relative error in the Euclidean gradient, which may far exceed its projection.
    ulps = roundoff.relative_resolution(at.x) / vectors.epsilon(at.x)
    floor = ulps / 2 * roundoff.gradient_noise(frame.objective, at)
    return jnp.where(jnp.isfinite(tol), tol, 0) + floor


class Probes(NamedTuple):
    """What the probes so far have shown."""

    #: The round-off in the cost.
    noise: Array
    #: The next probe's length, in units.
    stride: Array
    #: The greatest rise in the cost, and the last `Change.stiffening`.
    rise: Array
    stiffening: Array
    #: The greatest change in each entry's slope.
    pulls: Entries
    #: Whether a wall is within a few ulps of x. The Hessian there hides the way along it.
    is_walled: Array

    @staticmethod
    def start(frame: Frame, hidden_noise: Array | float) -> "Probes":
        least, zero = least_noise(frame.at), jnp.zeros_like(frame.at.value)
        pulls = vectors.zeros_like(frame.blur)
        return Probes(least + hidden_noise, jnp.sqrt(least), zero, zero, pulls, jnp.bool_(False))

    def sizes(self, frame: Frame, units: Units) -> Entries:
        """Steps that are just long enough to change x and the cost, and so to round both anew."""
        at = frame.at
        # If one ulp of a variable would swamp the cost, cap its step so that rounding erases it.
        most = _MOST_STRIDE * jnp.sqrt(jnp.abs(at.value) + vectors.epsilon(at.x) * at.value_scale)

        def size(length: Array, blur: Array) -> Array:
            return jnp.maximum(self.stride * length, jnp.minimum(blur, most * length))

        return jax.tree.map(size, units.lengths, frame.blur)

    def after(self, frame: Frame, units: Units, change: Change, is_opposite: Array) -> "Probes":
        """The record after one more probe. `is_opposite` says that it mirrors the last one."""
        at = frame.at
        # If the gradient did not notice the probe, the cost has added x to larger numbers. The next
        # probe then goes as far as a Newton step could.
        unit = vectors.scale(vectors.reciprocal(at.grad_norm), at.grad)
        unnoticed = (frame.space.inner(unit, change.grad) == 0) & (at.grad_norm > 0)
        stride = jnp.maximum(self.stride, jnp.where(unnoticed, 2 * jnp.sqrt(jnp.abs(at.value)), 0))
        is_opposite &= self.stride < 2 * jnp.sqrt(least_noise(at))
        return Probes(
            noise=jnp.maximum(self.noise, self._unexplained(frame, units, change)),
            stride=stride,
            rise=jnp.maximum(self.rise, change.rise),
            stiffening=change.stiffening,
            pulls=jax.tree.map(jnp.maximum, self.pulls, absolute(frame.slopes(change.grad))),
            is_walled=self.is_walled | (is_opposite & self._meets_a_wall(frame, change)),
        )

    def _unexplained(self, frame: Frame, units: Units, change: Change) -> Array:
        """The round-off that a probe shows: the change in the cost that the slopes do not explain.

        The slopes explain the true effect of rounding x, so that is not counted. The result is 0 if
        the probe has left the region in which the cost is quadratic, as on a plateau.
        """
        epsilon = vectors.epsilon(frame.at.x)
        excess = jnp.abs(change.rise - change.by_slopes) - 8 * epsilon * jnp.abs(change.by_slopes)
        if frame.space.has_faces:
            # Next to a face a probe changes the metric itself, and with it the gradient.
            excess -= jnp.abs(change.stiffening)
        length = length_of(units.of(self.sizes(frame, units)))
        response = length_of(units.slopes(frame, change.grad))
        # Cancellation may cost half the digits, or all of them where the fit is exact.
        plausible = excess <= epsilon**0.5 * frame.at.value_scale + _MOST_RESPONSE * length**2
        return jnp.where(plausible & (response <= _MOST_RESPONSE * length), _MARGIN * excess, 0)

    def _meets_a_wall(self, frame: Frame, change: Change) -> Array:
        def lopsided(ahead: Array, behind: Array) -> Array:
            return jnp.maximum(ahead, behind) > _MOST_RESPONSE * abs(jnp.minimum(ahead, behind))

        # The edge of a penalty such as max(0, x)² is as lopsided, but changes the cost by nothing.
        epsilon, stiffenings = vectors.epsilon(frame.at.x), (self.stiffening, change.stiffening)
        harmless = epsilon**0.5 * abs(frame.at.value) + epsilon * frame.start_scale / _MOST_RESPONSE
        steep = jnp.maximum(*stiffenings) > harmless
        return lopsided(self.rise, change.rise) & lopsided(*stiffenings) & steep
