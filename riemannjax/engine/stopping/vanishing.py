"""Guards for costs that vanish at the answer, and so have no round-off of their own to stop at.

A solve would follow a cost such as x⁴ until it underflows. But tiny steps alone are no reason to
stop: at x = 1e-20, derivatives cannot tell a minimum at 0 from one at 1e-40. So the rule "snaps"
the tiny entries of x to 0, and ignores tiny steps only if the cost is 0 there.
"""

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Point
from riemannjax.engine.stopping.frame import Frame
from riemannjax.engine.stopping.noise import Probes
from riemannjax.engine.stopping.units import Units
from riemannjax.linalg import vectors

# Probes are random, so their effect on one entry may fall short of its rounding by this factor.
_PROBE_MARGIN = 16


def arrival(x: Point, size: Array | float) -> Array | float:
    """The step length below which a vanishing cost has arrived, if x once had this size."""
    return size * (1e-12 if vectors.is_single(x) else 1e-20)


def snapped(x: Point, size: Array | float) -> tuple[Point, Array]:
    """x with 0 for each entry within 100 times `arrival` of 0, and whether that changed any."""
    # Newton's step for xᵖ covers 1/(p − 1) of the way to 0.
    limit = 100 * arrival(x, size)
    point = jax.tree.map(lambda a: jnp.where(jnp.abs(a) <= limit, 0, a), x)
    return point, vectors.max_abs(vectors.subtract(x, point)) > 0


def is_zero(value: Array) -> Array:
    """Whether the cost at the snapped point is 0, or undefined as on a manifold's boundary."""
    return ~(jnp.abs(value) > vectors.tiny(value) / vectors.epsilon(value))


def is_exact_fit(frame: Frame, units: Units, probes: Probes) -> Array:
    """Whether moving x by a few ulps raises the cost by more than its value, and by more than its
    slope in units promises. The test takes no Newton step, since that fails near a lower rank."""
    left = jnp.maximum(jnp.abs(frame.at.value), units.slope(frame) ** 2 / 2)
    # One coarse variable may make all of that cost, so the probes must explain each entry's slope.
    # Their pulls on an entry may cancel by chance, so count at least what its unit predicts.
    predicted = units.of(units.of(probes.sizes(frame, units)))
    pulls = jax.tree.map(jnp.maximum, predicted, probes.pulls)
    unexplained = jax.tree.map(
        lambda slope, pull: jnp.maximum(slope - _PROBE_MARGIN * pull, 0), frame.steepness, pulls
    )
    # A probe that meets a wall rises too, so the cost must also be small beside its terms.
    small = jnp.maximum(vectors.epsilon(left) ** 0.5 * frame.at.value_scale, 4 * probes.noise)
    return (left <= jnp.minimum(probes.rise, small)) & (vectors.max_abs(unexplained) == 0)
