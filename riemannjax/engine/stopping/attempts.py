"""What to make of a proposed step: whether to try it, and what its trials must show."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Tangent
from riemannjax.engine.stopping.frame import Frame, least_noise, slope_noise
from riemannjax.engine.stopping.line import Line, along_curvature
from riemannjax.engine.stopping.noise import Change, extent
from riemannjax.engine.stopping.proposals import Proposal
from riemannjax.engine.stopping.units import Units
from riemannjax.linalg import together, vectors

# A gradient is steep if its squared norm, in units, exceeds this many times the cost's noise.
_STEEP = 16
# At a steep point, a step that gains less than about this share of its slope creeps along a kink.
_LEAST_SHARE = 1e-4
# A hollow Newton step (see `Attempt`) takes this many times the noise as its `least`.
_SURPRISE = 8
# Curvature above this and above ε, in units, is real. A shift on the Hessian must not hide it.
_SOFTEST = 1e-10


class Attempt(NamedTuple):
    """A step under trial."""

    #: The step whose multiples `line` tries, or 0 if there is nothing to try.
    step: Tangent
    line: Line
    #: The least promise that is worth a trial. A fall in the cost by half of it counts as a gain.
    least: Array
    #: Whether the step is hollow: it promises no more than the noise, or than rounding x costs.
    #: A search is hollow if it found no negative curvature.
    is_hollow: Array
    #: For Newton's step: whether the linear solve can be trusted, and whether the step slides
    #: down a plateau, where the cost slopes and curves down.
    is_solved: Array
    slides: Array
    #: For a search for negative curvature: the curvature of its last direction, in units.
    curvature: Array

    @staticmethod
    def none(frame: Frame) -> "Attempt":
        zero, false = jnp.zeros_like(frame.at.value), jnp.bool_(False)
        origin = vectors.zeros_like(frame.at.grad)
        return Attempt(origin, Line.start(zero, zero), zero, false, false, false, zero)

    def is_confirmed(self, frame: Frame, change: Change, noise: Array) -> Array:
        """Whether the slopes show that Newton's whole step gained what it promised, and that gain
        exceeds `least_noise`."""
        gain, is_first = -self.line.slope / 2, self.line.trials == 0
        # A gain well above the promise shows a cost like exp(−x), on which steps would never end.
        agrees = (-change.by_slopes > gain / 2) & (-change.by_slopes < gain * 9 / 8)
        agrees &= change.rise <= noise
        return is_first & self.is_solved & (gain > least_noise(frame.at)) & agrees


def is_steep(frame: Frame, units: Units, noise: Array) -> Array:
    return units.slope(frame) ** 2 > _STEEP * noise


def attempt_of(
    frame: Frame,
    units: Units,
    found: Proposal,
    *,
    searches: Array,
    shift: Array,
    noise: Array,
    is_excused: Array,
) -> Attempt:
    """The attempt for what `propose` found."""
    way, zero = vectors.select(searches, found.direction, found.step), jnp.zeros_like(noise)
    length, rounding = extent(frame, units, way)

    promises = (found.gain > noise) & ~is_excused
    # A step that owes its length to round-off in the gradient would drift along a symmetry.
    drifts = 2 * found.gain < slope_noise(frame.at) * length
    # The shift leaves a gradient of shift·length unsolved. Along a direction of low curvature, a
    # large one could hide a gain. As in a trial, that counts from half of a hollow step's `least`.
    most = max(vectors.epsilon(noise), _SOFTEST) * jnp.maximum(_SURPRISE * noise, 2 * found.gain)
    hides = ((shift * length) ** 2 > most) & ~units.is_noise
    # Try even a step that promises nothing: differences of gradients may make it far too short.
    tried = ~drifts & ~is_excused
    creeps = jnp.where(is_steep(frame, units, noise), _LEAST_SHARE * 2 * found.gain, 0)
    hollow = ~promises | (found.gain <= rounding)
    has_units = units.is_finite | (frame.at.grad_norm == 0)
    newton = Attempt(
        step=tried.astype(noise.dtype),
        line=Line.start(-2 * found.gain, zero),
        least=jnp.where(hollow, _SURPRISE * noise, jnp.maximum(noise, creeps)),
        is_hollow=hollow,
        is_solved=found.settled & has_units & ~(promises & drifts) & ~hides,
        # On a plateau the cost slopes and curves down, however little the step promises.
        slides=tried & found.is_concave & (found.gain > rounding),
        curvature=zero,
    )

    bends, slope = found.curvature < -shift, frame.space.inner(frame.at.grad, way)
    factor, line = along_curvature(found.curvature * found.square, slope, noise, rounding)
    true = jnp.bool_(True)
    down = Attempt(jnp.where(bends, factor, 0), line, noise, ~bends, true, ~true, found.curvature)

    # So far `step` holds a scalar: the multiple of `way` to try.
    chosen = vectors.select(searches, down, newton)
    line = vectors.select(chosen.step == 0, Line.start(zero, zero), chosen.line)
    chosen = together(chosen._replace(line=line))
    step = vectors.scale(chosen.step, way)
    return chosen._replace(step=vectors.select(chosen.step == 0, vectors.zeros_like(way), step))
