"""Measuring round-off, by short steps from x."""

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

#: Three samples of round-off seldom all fall below a quarter of its usual size; hence the margin.
PROBES, _MARGIN = 3, 4
# A probe changes the slopes by about its length in units. Far more shows a wall or a kink.
_MOST_RESPONSE = 16
# An exact fit ends within this factor of the cost that rounding its variables makes, in lengths.
_MOST_STRIDE = 64


class Change(NamedTuple):
    """What a step from x did."""

    #: The change in the cost; infinite if the cost or the gradient is not finite.
    rise: Array
    #: The same by the trapezoid rule, over the step as rounding left it. A quadratic has no error.
    by_slopes: Array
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
    """A relative error in x. Part of it follows `least_size`, for the sake of an x near 0."""
    x = frame.at.x
    error, spread = roundoff.relative_resolution(x), max(frame.space.dim, 1) ** -0.5
    per_blur = error / (ULPS * vectors.epsilon(x))
    return jax.tree.map(lambda blur: per_blur * blur + error * spread * least_size, frame.blur)


def gauged_tolerance(frame: Frame, change: Change) -> Array:
    """The gradient norm that such an error explains. It mixes units, so it decides nothing: it only
    says when a verdict is worth its price."""
    at = frame.at
    tol = frame.objective.manifold.norm(at.x, change.grad)
    if frame.space.has_faces:
        tol *= 4  # a step that is cut short at a face changes the gradient by less than itself
    # The same relative error in the Euclidean gradient, which a projection may cancel down to it.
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
        # Where an ulp of a variable costs far more than the rest, cap its step so that it stays.
        most = _MOST_STRIDE * jnp.sqrt(jnp.abs(at.value) + vectors.epsilon(at.x) * at.value_scale)

        def size(length: Array, blur: Array) -> Array:
            return jnp.maximum(self.stride * length, jnp.minimum(blur, most * length))

        return jax.tree.map(size, units.lengths, frame.blur)

    def after(self, frame: Frame, units: Units, change: Change, is_opposite: Array) -> "Probes":
        """With one more probe, which may be the opposite of the last."""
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

        So it does not count what one coarse variable costs. It is 0 if the probe has left the
        region in which the cost is quadratic, as on a plateau.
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
