"""The slope of a Taylor remainder, and the result that every check returns."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemannjax._base import Point, Real
from riemannjax.linalg import vectors

# Remainders are read from this many times round-off upward, over this many step lengths.
CLEAR_OF_NOISE = 30
_WINDOW = 6


@dataclasses.dataclass(frozen=True, eq=False)
class Check:
    """The result of a check. It is true if the check passed.

    Attributes:
        failures: a sentence for each fault that was found.
        slope: the slope of log(remainder) against log(step), just above round-off. It is infinite
            if the remainder is round-off at every step.
        expected_slope: the least slope of a correct derivative.
        steps, remainders: the points of the Taylor plot.
    """

    failures: tuple[str, ...]
    slope: float
    expected_slope: int
    steps: np.ndarray
    remainders: np.ndarray

    @property
    def passed(self) -> bool:
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def raise_if_failed(self) -> "Check":
        """Return this check if it passed; else raise `AssertionError` with the faults."""
        if self.failures:
            raise AssertionError(" ".join(self.failures))
        return self

    def __repr__(self) -> str:
        outcome = "passed" if self.passed else f"failed: {' '.join(self.failures)}"
        return f"Check(slope={self.slope:.2f}, expected_slope={self.expected_slope}, {outcome})"


def tolerance(x: Point) -> float:
    """The relative difference at which two results count as unequal."""
    return vectors.epsilon(x) ** 0.5


def fit_slope(
    remainder: Callable[[Array], Array],
    *,
    length: Real,
    scale: Array,
    expected: int,
    name: str,
    failures: list[str],
) -> Check:
    """Fit the slope at the shortest steps whose remainders stand clear of round-off."""
    epsilon = vectors.epsilon(scale)
    steps = float(length) * 2.0 ** np.arange(np.log2(epsilon), 0.1, 0.5)
    remainders = np.asarray(jax.jit(jax.vmap(remainder))(jnp.asarray(steps, scale.dtype)), float)
    # The shortest steps show the noise itself, which may be more than the scale suggests.
    noise = max(epsilon * float(scale), np.median(remainders[:_WINDOW]))
    clear = np.isfinite(remainders) & (remainders > CLEAR_OF_NOISE * noise)
    window = np.flatnonzero(clear)[:_WINDOW]
    slope = np.inf
    if not np.isfinite(remainders[:_WINDOW]).all():
        slope = np.nan
        failures = [*failures, f"The {name} or the function is not finite at x."]
    elif len(window) > 1:
        slope = np.polyfit(np.log(steps[window]), np.log(remainders[window]), 1)[0]
        # Over long steps a right remainder bends too, so a low slope convicts only at short ones.
        if slope < expected - 0.5 and steps[window[0]] < length / 16:
            failures = [
                *failures,
                f"The {name} leaves a remainder of slope {slope:.2f}, not {expected}.",
            ]
    return Check(tuple(failures), float(slope), expected, steps, remainders)
