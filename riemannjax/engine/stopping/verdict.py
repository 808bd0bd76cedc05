"""The default stopping rule: a point passes if nothing is left to gain, and no way down is found.

1. Find the variables' units, and measure the cost's round-off by a few probes.
2. Solve for Newton's step. If it promises more than the round-off, try it.
3. Search for negative curvature from a random vector. If there is any, try it.

A step that gains ends the examination, and the solve takes it. One that promised and did not gain
raises a shift on the Hessian, and the stage starts over.

The stages share one loop, each pass of which evaluates one point, so that the cost compiles once.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Operator, Point, Tangent
from riemannjax.engine import roundoff
from riemannjax.engine.state import Finding
from riemannjax.engine.stopping import noise, vanishing
from riemannjax.engine.stopping.line import Line, along_curvature
from riemannjax.engine.stopping.noise import Change
from riemannjax.engine.stopping.proposals import Proposal, propose
from riemannjax.engine.stopping.units import (
    Frame,
    Units,
    differences,
    find_units,
    least_noise,
    length_of,
    no_units,
    rounds,
    slope_noise,
)
from riemannjax.linalg import first_that_holds, fused_loop, together, vectors
from riemannjax.objective import Iterate

# In units of ε: about the most curvature that round-off gives a symmetry. A greater shift would
# hide soft directions. Differences of gradients err by more, and go up to ∛ε.
_GREATEST_SHIFT = 1024
# Where the Hessian is all round-off, as for a constant cost, a shift of this size outweighs it. The
# probes then go too far to measure the noise, which is taken as that many times its least.
_OVER_NOISE = 8.0
# A gradient is steep if its square in units is this many times the noise. From there, a step that
# gains less than this share of its slope only creeps along a kink.
_STEEP, _LEAST_SHARE = 16, 1e-4
# A gain that was not promised must be this far beyond the noise, lest chance feign it.
_SURPRISE = 8
# Each refuted search at least doubles the shift, which outgrows a symmetry's curvature by then.
_MOST_SEARCHES = 8


class Stage(enum.IntEnum):
    #: Find the gradient norm below which a verdict is worth its price.
    GAUGE = 0
    #: The guard of `vanishing`.
    SNAP = 1
    PROBE = 2
    NEWTON = 3
    SEARCH = 4
    DONE = 5


class Examination(NamedTuple):
    """The state of the rule's loop, and its result."""

    stage: Array
    #: The probes so far, or the proposals of this stage.
    round: Array
    finding: Array
    #: The point that was evaluated last. It is a better one if the finding is `GAIN` or `SADDLE`.
    trial: Iterate
    tol: Array
    vanishes: Array
    units: Units
    #: The length of a probe, in units.
    stride: Array
    #: That of the last probe.
    stiffening: Array
    #: The finding if no step gains and none is promised: `PASSED`, but for a wall or a plateau.
    objection: Array
    #: The greatest rise in the cost over a probe.
    probe_rise: Array
    noise: Array
    shift: Array
    #: The step under trial. It is 0 if nothing is promised.
    step: Tangent
    line: Line
    #: The least promise along it that is worth a trial. Half of that is a gain.
    least: Array
    #: Whether Newton's step was solved.
    settled: Array
    #: Whether the step promises no more than the noise, or than rounding x costs.
    is_hollow: Array
    evaluations: Array
    products: Array


class Rule(NamedTuple):
    """The rule at one point."""

    frame: Frame
    #: Without one, products are differences of gradients.
    hessian: Operator | None
    preconditioner: Operator | None
    #: The size that an x near 0 is compared with.
    least_size: Array
    #: Whether to give a verdict, given the gauged tolerance. Else the finding is `UNKNOWN`.
    is_wanted: Callable[[Array], Array]
    searches: bool
    #: Round-off that probes cannot see; and a further gain that does not count, for a Newton step.
    hidden_noise: Array | float = 0.0
    excused: Callable[[Tangent, Units], Array] | None = None

    def examine(self, active: Array) -> Examination:
        at = self.frame.at
        zero, count, false = jnp.zeros_like(at.value), jnp.int32(0), jnp.bool_(False)
        first = Examination(
            stage=first_that_holds({Stage.GAUGE: active}, Stage.DONE),
            round=count,
            finding=jnp.int32(Finding.UNKNOWN),
            trial=at,
            tol=zero,
            vanishes=false,
            units=no_units(self.frame),
            stride=jnp.sqrt(least_noise(at)),
            stiffening=zero,
            objection=jnp.int32(Finding.PASSED),
            probe_rise=zero,
            noise=least_noise(at) + self.hidden_noise,
            shift=zero,
            step=vectors.zeros_like(at.grad),
            line=Line.start(zero, zero),
            settled=false,
            is_hollow=false,
            least=zero,
            evaluations=count,
            products=count,
        )
        return fused_loop(lambda e: e.stage != Stage.DONE, self._one_pass, first)

    def _one_pass(self, e: Examination) -> Examination:
        e = self._with_step(self._with_units(e))
        trial = self.frame.objective.evaluate(self._point(e))
        if e.trial.linearization is None:
            trial = trial.linearized(None)
        e = e._replace(trial=trial.with_data_of(e.trial), evaluations=e.evaluations + 1)
        change = noise.change_at(self.frame, trial)
        outcomes = {
            Stage.GAUGE: self._after_gauge(e, change),
            Stage.SNAP: e._replace(stage=Stage.PROBE, vanishes=vanishing.is_zero(trial.value)),
            Stage.PROBE: self._after_probe(e, change),
        }
        following = self._after_trial(e, change)
        for stage, outcome in outcomes.items():
            following = vectors.select(e.stage == stage, outcome, following)
        return following._replace(stage=following.stage.astype("int32"))

    # What to evaluate

    def _with_units(self, e: Examination) -> Examination:
        due = (e.stage == Stage.PROBE) & (e.round == 0)
        units = vectors.select(due, find_units(self.frame, self.hessian, due), e.units)
        factor = jnp.where(due & units.is_noise, _OVER_NOISE, jnp.zeros_like(e.shift))
        return e._replace(
            units=units,
            shift=e.shift + factor,
            noise=e.noise * (1 + factor),
            products=e.products + due.astype("int32") * rounds(self.frame.at),
        )

    def _with_step(self, e: Examination) -> Examination:
        """With a new step to try, if one is due."""
        frame, units, searches = self.frame, e.units, (e.stage == Stage.SEARCH) & self.searches
        due = ((e.stage == Stage.NEWTON) | searches) & (e.line.trials == 0)
        hessian = self.hessian or differences(frame, units)
        options = {"searches": searches, "shift": e.shift, "noise": e.noise, "active": due}
        found = propose(frame, units, hessian, self.preconditioner, **options)
        way = vectors.select(searches, found.direction, found.step)
        length, rounding = noise.extent(frame, units, way)
        factor, new = self._newton_step(e, found, length, rounding)
        if self.searches:
            factor, new = vectors.select(
                searches, self._way_down(e, found, rounding), (factor, new)
            )
        zero = jnp.zeros_like(factor)
        line = vectors.select(factor == 0, Line.start(zero, zero), new.line)
        new = vectors.select(due, new._replace(line=line), e)
        factor, new = together((factor, new._replace(products=e.products + found.products)), e)
        step = vectors.select(factor == 0, vectors.zeros_like(way), vectors.scale(factor, way))
        return new._replace(step=vectors.select(due, step, e.step))

    def _newton_step(
        self, e: Examination, found: Proposal, length: Array, rounding: Array
    ) -> tuple[Array, Examination]:
        """The factor on the proposal, which is 0 if it is not to be tried; and its terms."""
        allowed, unclear = self._allowed(e, found.step), slope_noise(self.frame.at)
        promises = found.gain > allowed
        # A step that owes its length to round-off in the gradient would drift along a symmetry.
        drifts = 2 * found.gain < unclear * length
        # The slope that the shift has absorbed must be a symmetry's, and not a soft direction's.
        most = 2 * roundoff.relative_resolution(e.noise) * jnp.maximum(e.noise, found.gain)
        hides = ((e.shift * length) ** 2 > most) & ~e.units.is_noise
        # On a plateau the cost slopes and curves down, however little Newton's step promises.
        slides = found.is_concave & ~drifts & (found.gain > rounding) & jnp.isfinite(allowed)
        creeps = jnp.where(self._is_steep(e), _LEAST_SHARE * 2 * found.gain, 0)
        # A step without a promise is tried too: one from differences may be far too short.
        return (~drifts & jnp.isfinite(allowed)).astype(allowed.dtype), e._replace(
            line=Line.start(-2 * found.gain, jnp.zeros_like(allowed)),
            least=jnp.where(promises, jnp.maximum(e.noise, creeps), _SURPRISE * allowed),
            settled=found.settled & ~(promises & drifts) & ~hides,
            is_hollow=~promises | (found.gain <= rounding),
            objection=first_that_holds({Finding.NO_MINIMUM: slides}, e.objection),
        )

    def _way_down(
        self, e: Examination, found: Proposal, rounding: Array
    ) -> tuple[Array, Examination]:
        """The same for a search. If the cost refutes it, the next looks for twice the curvature."""
        slope, bends = (
            self.frame.space.inner(self.frame.at.grad, found.direction),
            found.curvature < -e.shift,
        )
        factor, line = along_curvature(found.curvature * found.square, slope, e.noise, rounding)
        new = e._replace(line=line, least=e.noise, shift=-2 * found.curvature, is_hollow=~bends)
        return jnp.where(bends, factor, 0), new

    def _slope(self, e: Examination) -> Array:
        """The length of the gradient, in units."""
        return length_of(vectors.times(e.units.lengths, self.frame.steepness))

    def _is_steep(self, e: Examination) -> Array:
        return self._slope(e) ** 2 > _STEEP * e.noise

    def _allowed(self, e: Examination, step: Tangent) -> Array:
        """The gain that does not matter, for this Newton step."""
        arrival = vanishing.arrival(self.frame.at.x, self.least_size)
        arrived = e.vanishes & (vectors.max_abs(self.frame.space.moduli(step)) <= arrival)
        excused = 0 if self.excused is None else self.excused(step, e.units)
        return jnp.where(arrived, jnp.inf, e.noise + excused)

    def _point(self, e: Examination) -> Point:
        frame, x = self.frame, self.frame.at.x
        sizes = vectors.select(
            e.stage == Stage.GAUGE,
            noise.gauge_sizes(frame, self.least_size),
            noise.probe_sizes(frame, e.units, e.stride),
        )
        # The second probe is the opposite of the first.
        pattern = vectors.scale(jnp.where(e.round == 1, -1, 1), frame.random(20 + e.round // 2))
        probe = frame.kept_inside(frame.vector(vectors.times(sizes, pattern)))
        step = vectors.select(e.stage < Stage.NEWTON, probe, vectors.scale(e.line.length, e.step))
        end = frame.objective.manifold.retract(x, step)
        return vectors.select(e.stage == Stage.SNAP, vanishing.snapped(x, self.least_size)[0], end)

    # What follows from it

    def _after_gauge(self, e: Examination, change: Change) -> Examination:
        tol, snaps = (
            noise.gauged_tolerance(self.frame, change),
            vanishing.snapped(self.frame.at.x, self.least_size)[1],
        )
        stages = {Stage.DONE: ~self.is_wanted(tol), Stage.SNAP: snaps}
        return e._replace(tol=tol, stage=first_that_holds(stages, Stage.PROBE))

    def _after_probe(self, e: Examination, change: Change) -> Examination:
        frame, last = self.frame, e.round + 1 == noise.PROBES
        opposed = (e.round == 1) & (e.stride < 2 * jnp.sqrt(least_noise(frame.at)))
        walled = opposed & noise.meets_a_wall(
            frame, (e.probe_rise, change.rise), (e.stiffening, change.stiffening)
        )
        return e._replace(
            noise=jnp.maximum(e.noise, noise.probed_noise(frame, e.units, e.stride, change)),
            stride=noise.next_stride(frame, e.stride, change),
            stiffening=change.stiffening,
            objection=first_that_holds({Finding.KINK: walled}, e.objection),
            probe_rise=jnp.maximum(e.probe_rise, change.rise),
            stage=jnp.where(last, Stage.NEWTON, e.stage),
            round=jnp.where(last, 0, e.round + 1),
        )

    def _after_trial(self, e: Examination, change: Change) -> Examination:
        epsilon, searches = vectors.epsilon(e.noise), e.stage == Stage.SEARCH
        line, ended = e.line.after(change, e.noise, e.least)
        # A promise that the cost cannot show is round-off too.
        clears = (e.is_hollow | line.is_level | line.is_unresolved) & e.settled
        clears = jnp.where(searches, e.is_hollow | (e.round + 1 == _MOST_SEARCHES), clears)
        greatest = _GREATEST_SHIFT * epsilon if self.hessian else epsilon ** (1 / 3)
        fails = ~searches & ~clears & (e.shift >= greatest)
        passes = clears & (searches | e.units.is_noise | (not self.searches))
        passes |= fails & vanishing.is_exact_fit(self.frame.at.value, self._slope(e), e.probe_rise)
        finding = self._finding(e, line, passes, fails)

        raised = jnp.where(e.shift > 0, greatest, jnp.full_like(e.shift, greatest / 64))
        stages = {Stage.DONE: finding != Finding.UNKNOWN, Stage.SEARCH: clears}
        following = e._replace(
            stage=first_that_holds(stages, e.stage),
            round=jnp.where(clears, 0, e.round + 1),
            finding=finding,
            shift=jnp.where(searches, e.shift, jnp.where(clears, epsilon, raised)),
            line=line._replace(trials=jnp.int32(0)),
        )
        return vectors.select(ended, following, e._replace(line=line))

    def _finding(self, e: Examination, line: Line, passes: Array, fails: Array) -> Array:
        """What the trials along a step have shown; `UNKNOWN` if the examination goes on."""
        frame, gains, steep = self.frame, line.gains(e.least), fails & self._is_steep(e)
        # Where rounding x is a long way in the metric, x has run to the edge of the manifold.
        reach = frame.objective.manifold.typical_distance(frame.at.x)
        causes = {
            # Within a small part of Newton's step, the slope turns around only at a kink.
            Finding.KINK: (fails & (e.objection == Finding.KINK)) | (steep & (line.high <= 1 / 64)),
            Finding.SLOPE: steep,
            Finding.PRECISION: fails,
        }
        overriding = {
            Finding.SADDLE: gains & (e.stage == Stage.SEARCH),
            Finding.GAIN: gains,
            Finding.NO_MINIMUM: ~(vectors.max_abs(frame.blur) <= reach / 25),
        }
        otherwise = jnp.where(passes, e.objection, first_that_holds(causes, Finding.UNKNOWN))
        return first_that_holds(overriding, otherwise)
