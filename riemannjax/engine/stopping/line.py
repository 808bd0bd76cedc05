"""Trials along a proposed step. The slopes say where to try next, and the cost alone decides."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax.engine.stopping.noise import Change
from riemannjax.linalg import vectors

# Trials shrink the step by this factor, or grow it by at least this, until they bracket a length.
# It can be coarse, since a trial need only show a gain: the solver does the rest.
_FACTOR = 8.0
# The edge of a plateau is found to this factor, since the gain beyond it may be narrow.
_FINE_FACTOR = 1.5
# The limit on trials for each sign of t. Squaring t spans float64's range in nine trials, and
# bisection comes back in as many.
_MOST_TRIALS = 20
# A step along negative curvature first aims at this many times the noise, so that its gain shows.
_FIRST_GAIN = 16


class Line(NamedTuple):
    """The search over the multiples t of a step, for which the model is slope·t + bend·t².

    Newton's step has a negative slope. A step along negative curvature has a negative bend, and is
    tried with both signs, since a cubic term or a sudden rise in the cost may block one side.
    """

    slope: Array
    bend: Array
    #: The t to try next, and whether it repeats the best t so that the search ends at that point.
    length: Array
    is_last: Array
    #: For this sign of t, the greatest |t| that was too short, and the least that was too long.
    low: Array
    high: Array
    #: The t with the lowest cost so far, and the change in the cost there.
    best: Array
    least_rise: Array
    #: Whether all trials left the cost within its noise.
    is_level: Array
    #: Whether a long trial left the cost exactly as it was, though the slopes showed a gain.
    is_unresolved: Array
    trials: Array

    @staticmethod
    def start(slope: Array, bend: Array) -> "Line":
        zero, false = jnp.zeros_like(slope), jnp.bool_(False)
        lengths = zero + 1, false, zero, zero + jnp.inf, zero
        return Line(slope, bend, *lengths, zero, ~false, false, jnp.int32(0))

    def promise(self, length: Array | float) -> Array:
        """The fall in the cost that the model predicts at this t."""
        return -(self.slope + self.bend * jnp.abs(length)) * jnp.abs(length)

    def gains(self, least: Array) -> Array:
        return (self.promise(1.0) > 0) & (self.least_rise < -least / 2)

    def after(self, change: Change, noise: Array, least: Array) -> tuple["Line", Array]:
        """The search after a trial at `length`, and whether it has ended there.

        `least` is the least promise that is worth a trial.
        """
        line, bends = self._recorded(change, noise), self.bend < 0
        tried, gains = jnp.abs(self.length), line.gains(least)
        between = jnp.sqrt(line.low) * jnp.sqrt(line.high)
        longer = jnp.where(jnp.isfinite(line.high), between, tried * jnp.maximum(tried, _FACTOR))
        length = jnp.sign(self.length) * jnp.where(line.low > 0, longer, tried / _FACTOR)

        # On a plateau the cost falls faster than its model, so a bend is followed below the noise.
        too_little = line.is_unresolved | (line.promise(length) <= least)
        narrow = line.high <= jnp.where(bends & ~gains, _FINE_FACTOR, 1.5 * _FACTOR) * line.low
        spent = jnp.where(line.low > 0, narrow, gains | (too_little & ~bends))
        spent |= (bends & line.is_level & (line.low == 0)) | (line.trials % _MOST_TRIALS == 0)
        spent |= ~(self.promise(1.0) > 0)
        turns = spent & bends & ~gains & (self.length > 0)
        returns = spent & gains & (line.best != self.length) & ~self.is_last
        other_side = Line.start(self.slope, self.bend)._replace(length=-jnp.ones_like(length))
        line = line._replace(length=jnp.where(returns, line.best, length), is_last=returns)
        line = vectors.select(turns, other_side._replace(trials=jnp.int32(_MOST_TRIALS)), line)
        return line, self.is_last | (spent & ~returns & ~turns)

    def _recorded(self, change: Change, noise: Array) -> "Line":
        tried, level = jnp.abs(self.length), jnp.abs(change.rise) <= noise
        # A trial is too short if the slopes show 3/4 of the promise. At a quadratic's minimum
        # they show half.
        short = jnp.isfinite(change.rise) & (change.by_slopes <= -0.75 * self.promise(tried))
        short |= ~change.moved | ((self.bend < 0) & level & jnp.isfinite(self.high))
        unresolved = (change.rise == 0) & (change.by_slopes < -noise) & (tried * _FACTOR**2 >= 1)
        return self._replace(
            low=jnp.where(short, tried, self.low),
            high=jnp.where(short, self.high, tried),
            best=jnp.where(change.rise < self.least_rise, self.length, self.best),
            least_rise=jnp.minimum(change.rise, self.least_rise),
            is_level=self.is_level & level,
            is_unresolved=self.is_unresolved | unresolved,
            trials=self.trials + 1,
        )


def along_curvature(
    second: Array, slope: Array, noise: Array, rounding: Array
) -> tuple[Array, Line]:
    """The multiple of a direction to try first, and the search that starts with it.

    `slope` and `second` < 0 are the cost's derivatives along the direction. The step is the
    shortest that clears both the cost's noise and what rounding x costs.
    """
    aim = _FIRST_GAIN * noise + rounding
    factor = jnp.sqrt(2 * aim) / jnp.sqrt(-second)
    return jnp.where(slope > 0, -factor, factor), Line.start(jnp.zeros_like(aim), -aim)
