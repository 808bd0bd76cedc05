"""Trials along a proposed step. The slopes say where to try next, and the cost alone decides."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Tangent
from riemannjax.engine.stopping.noise import Change, rounding_cost
from riemannjax.engine.stopping.units import Frame, Units
from riemannjax.linalg import vectors

# The least factor between two lengths. A trial need only show a gain: the solver does the rest.
_FACTOR = 8.0
# Factors that square reach the end of float64's range in nine trials, and come back in as many.
_MOST_TRIALS = 20
# A step along negative curvature first aims at this many times the noise, so that its gain shows.
_FIRST_GAIN = 16


class Line(NamedTuple):
    """The search over the multiples t of a step, along which the cost should change by
    slope·t + bend·t². Each of the two is negative or 0."""

    slope: Array
    bend: Array
    #: The t to try next, and whether it is the best one, tried again to end there.
    length: Array
    is_last: Array
    #: The greatest |t| that was too short, and the least that was too long.
    low: Array
    high: Array
    best: Array
    least_rise: Array
    #: The greatest change in the cost, up or down.
    spread: Array
    #: Whether one of the longer trials left the cost exactly as it was, though the slopes showed a gain.
    is_level: Array
    trials: Array

    @staticmethod
    def start(slope: Array, bend: Array) -> "Line":
        zero, false = jnp.zeros_like(slope), jnp.bool_(False)
        return Line(
            slope,
            bend,
            zero + 1,
            false,
            zero,
            zero + jnp.inf,
            zero,
            zero,
            zero,
            false,
            jnp.int32(0),
        )

    def promise(self, length: Array) -> Array:
        return -(self.slope + self.bend * jnp.abs(length)) * jnp.abs(length)

    def gains(self, noise: Array) -> Array:
        return self.least_rise < -noise / 2

    def after(self, change: Change, noise: Array) -> tuple["Line", Array]:
        """The search after a trial at `length`, and whether it has ended there."""
        tried, better = jnp.abs(self.length), change.rise < self.least_rise
        # At the end of a Newton step the slopes give half the promise. At 3/4 there is far to go.
        short = jnp.isfinite(change.rise) & (change.by_slopes <= -0.75 * self.promise(tried))
        short |= ~change.moved
        level = (change.rise == 0) & (change.by_slopes < -noise) & (tried * _FACTOR**2 >= 1)
        line = self._replace(
            low=jnp.where(short, tried, self.low),
            high=jnp.where(short, self.high, tried),
            best=jnp.where(better, self.length, self.best),
            least_rise=jnp.minimum(change.rise, self.least_rise),
            spread=jnp.maximum(jnp.abs(change.rise), self.spread),
            is_level=self.is_level | level,
            trials=self.trials + 1,
        )
        bracketed = jnp.sqrt(line.low) * jnp.sqrt(line.high)
        longer = jnp.where(jnp.isfinite(line.high), bracketed, tried * jnp.maximum(tried, _FACTOR))
        length = jnp.sign(self.length) * jnp.where(line.low > 0, longer, tried / _FACTOR)
        spent = line.gains(noise) | line.is_level | (line.promise(length) <= noise)
        spent = jnp.where(line.low > 0, line.high <= 1.5 * _FACTOR * line.low, spent)
        # Negative curvature leads down both ways, and a cubic term or a wall may bar one.
        turns = (self.bend < 0) & (self.trials == 0) & ~short & ~line.gains(noise)
        spent = (spent & ~turns) | (line.trials >= _MOST_TRIALS)
        returns = spent & line.gains(noise) & ~better & ~self.is_last
        line = line._replace(
            length=jnp.where(returns, line.best, jnp.where(turns, -1, length)),
            high=jnp.where(turns, jnp.inf, line.high),
            is_last=returns,
        )
        return line, self.is_last | (spent & ~returns)


def along_curvature(
    frame: Frame, units: Units, direction: Tangent, second: Array, noise: Array
) -> tuple[Tangent, Line]:
    """The first step along a direction whose second derivative is negative, and its search.

    The step is the shortest that clears both the cost's round-off and the rounding of x.
    """
    aim = _FIRST_GAIN * noise + rounding_cost(frame, units, direction)
    factor = jnp.sqrt(2 * aim) / jnp.sqrt(-second)
    uphill = frame.space.inner(frame.at.grad, direction) > 0
    step = vectors.scale(jnp.where(uphill, -factor, factor), direction)
    return step, Line.start(jnp.zeros_like(second), second * factor * factor / 2)
