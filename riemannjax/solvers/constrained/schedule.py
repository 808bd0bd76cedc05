"""Between two subproblems: the verdict, or else the next multipliers and weights.

An entry's weight is ρ = boost·stiffness/rate², so that the boost has no unit. Gaps c − p are
divided by their rates, and so are distances in x.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Point
from riemannjax.engine import State, Stats, Status, roundoff
from riemannjax.linalg import first_that_holds, vectors, when
from riemannjax.objective import Objective
from riemannjax.solvers.constrained import feasibility, scales
from riemannjax.solvers.constrained.scales import Scales
from riemannjax.solvers.constrained.terms import Terms

_FIRST_BOOST = 10.0
# A subproblem must shrink the gaps by this factor, or the boosts rise.
_WANTED_RATIO = 0.25
# Above this factor the gaps have not fallen at all.
_IDLE_RATIO = 0.9
_MOST_IDLE, _MOST_SETBACKS = 6, 12
# A subproblem is solved until the error in x is about this share of the gaps.
_LOOSENESS = 0.1


class Schedule(NamedTuple):
    """The subproblem under way, and the course of those before it."""

    multipliers: Array
    weights: Array
    boosts: Array
    #: Its start, with the scales, the gaps and the gradient norm there.
    anchor: Point
    scales: Scales
    gaps: Array
    first_grad_norm: Array
    #: For each entry, the gap below which no higher weight would help.
    small_gaps: Array
    #: The step at which it began, or −1 before the first; and how many it may take.
    first_step: Array
    patience: Array
    #: How the solver ended it, or `RUNNING`.
    outcome: Array
    #: The size of x, at most 1; and the share of it that an entry which vanishes may be off by.
    least_size: Array
    leniency: Array
    #: The subproblems in a row that did not lower the gaps, and a count of all that failed.
    idle: Array
    setbacks: Array


def first_schedule(x: Point, multipliers: Array, patience: int) -> Schedule:
    """One that is due to be renewed."""
    ones, one, zero = jnp.ones_like(multipliers), jnp.ones((), multipliers.dtype), jnp.int32(0)
    return Schedule(
        multipliers=multipliers,
        weights=ones,
        boosts=_FIRST_BOOST * ones,
        anchor=x,
        scales=Scales(one, one, ones, ones),
        gaps=0 * ones,
        first_grad_norm=one,
        small_gaps=ones,
        first_step=jnp.int32(-1),
        patience=jnp.int32(patience),
        outcome=jnp.int32(Status.RUNNING),
        least_size=0 * one,
        leniency=one,
        idle=zero,
        setbacks=zero,
    )


def _distances(gaps: Array, plan: Schedule) -> Array:
    return jnp.where(abs(gaps) > plan.small_gaps, abs(gaps) / plan.scales.rates, 0)


def loose_tolerance(plan: Schedule, gaps: Array) -> Array:
    """The gradient norm at which the subproblem is solved well enough for these gaps.

    It is 0 once they are closed, and once they stop falling: a verdict needs a true minimizer.
    """
    wanted = _LOOSENESS * plan.scales.stiffness * vectors.norm(_distances(gaps, plan))
    wanted = jnp.minimum(wanted, plan.first_grad_norm / 4)
    return jnp.where(plan.idle == 0, wanted, jnp.where(plan.idle == 1, wanted / 10, 0))


class Ending(NamedTuple):
    """Why a subproblem ends. More than one may hold."""

    fresh: Array
    solved: Array
    stalled: Array
    #: It heads for −∞, or for points where the functions are not finite.
    ran_off: Array
    #: It has taken so long, or gone so far, that its scales may be out of date.
    overdue: Array

    @property
    def holds(self) -> Array:
        return self.fresh | self.solved | self.stalled | self.ran_off | self.overdue


def ending(objective: Objective, state: State, plan: Schedule, gaps: Array) -> Ending:
    """Look at the subproblem, given the gaps at the state's point."""
    fresh = plan.first_step < 0
    reach = jnp.asarray(objective.manifold.typical_distance(state.x), gaps.dtype)
    distance, first = (vectors.norm(_distances(g, plan)) for g in (gaps, plan.gaps))
    strays = distance > jnp.maximum(jnp.maximum(plan.scales.reach, reach / 3), 3 * first)
    ran_off = ~fresh & (strays | (plan.outcome == Status.NON_FINITE))
    solved = (plan.outcome == Status.CONVERGED) | (state.grad_norm < loose_tolerance(plan, gaps))
    late = state.stats.steps - plan.first_step >= plan.patience
    usable = ~fresh & ~ran_off
    return Ending(
        fresh=fresh,
        solved=usable & solved,
        stalled=usable & (plan.outcome == Status.STALLED),
        ran_off=ran_off,
        overdue=usable & (late | (reach > 10 * plan.scales.reach)),
    )


class Renewal(NamedTuple):
    #: `RUNNING`, or the verdict on the whole solve.
    status: Array
    #: The next subproblem, whose anchor is its start.
    plan: Schedule
    work: Stats


def renewal(
    objective: Objective, terms: Terms, state: State, old: Schedule, end: Ending
) -> Renewal:
    """Judge the subproblem that has ended, and plan the next."""
    outer, x = terms.outer, vectors.select(end.ran_off, old.anchor, state.x)
    c = terms.inner(x)
    p, slopes = outer.shifted(c, old.multipliers, old.weights)
    found, beside = scales.measure(objective, terms, x, slopes)
    least_size = jnp.maximum(old.least_size, jnp.minimum(vectors.norm(x), 1))

    allowed = feasibility.allowed_gaps(state, found, old.leniency * least_size)
    closed = end.solved & (old.outcome == Status.CONVERGED) & jnp.all(abs(c - p) <= allowed)
    converged, leniency, work = closed, old.leniency, Stats() + scales.WORK
    if state.auto_tol is not None:

        def confirm(_: Any) -> tuple[Array, Stats]:
            free = feasibility.costs_nothing(objective, terms, state, found, p, slopes)
            return free, work + feasibility.WORK

        converged, work = when(closed, confirm, (closed, work))
        leniency = jnp.where(closed & ~converged, leniency / 10, leniency)

    resolved = feasibility.resolution(x, found, leniency * least_size)
    rounding = 4 * vectors.epsilon(x) / roundoff.relative_resolution(x) * resolved
    small = jnp.maximum(feasibility.allowed_gaps(state, found, leniency * least_size), rounding)
    plan = old._replace(scales=found, small_gaps=small, least_size=least_size, leniency=leniency)
    plan = _with_boosts(plan, terms, end, c - p)

    error = roundoff.relative_resolution(x)
    violated = jnp.any(
        outer.violations(c, p) > feasibility.resolution(x, found, least_size) / error**0.5
    )
    hopeless, failed = plan.idle >= _MOST_IDLE, plan.setbacks >= _MOST_SETBACKS
    verdicts = {
        Status.CONVERGED: converged,
        Status.INFEASIBLE: hopeless & violated,
        Status.NON_FINITE: failed & (old.outcome == Status.NON_FINITE),
        Status.STALLED: hopeless | failed,
    }
    # x may be at a saddle of the violation, such as the centre of a sphere that it should lie on.
    start = vectors.select(violated & (plan.idle > 0), beside, x)
    updates = end.solved | end.stalled | end.overdue
    plan = plan._replace(
        multipliers=jnp.where(updates, slopes, old.multipliers),
        weights=plan.boosts * (found.stiffness / found.rates / found.rates),
        anchor=start,
        gaps=jnp.where(end.ran_off, old.gaps, jnp.where(end.fresh, outer.violations(c, p), c - p)),
        first_step=jnp.int32(state.stats.steps),
        outcome=jnp.int32(Status.RUNNING),
    )
    return Renewal(first_that_holds(verdicts, Status.RUNNING), plan, work)


def _with_boosts(plan: Schedule, terms: Terms, end: Ending, gaps: Array) -> Schedule:
    """The boosts and the counts after a subproblem that left these gaps."""
    distances = _distances(gaps, plan)
    now, before = vectors.norm(distances), vectors.norm(_distances(plan.gaps, plan))
    ended = end.solved | end.stalled
    # The first subproblem may have started from a feasible point.
    compares = ended & (plan.first_step > 0) & ((before > 0) | (now == 0))
    stuck = end.stalled & (now == 0)
    idles = compares & ~stuck & ~(now < _IDLE_RATIO * before)
    idle = jnp.where(idles, plan.idle + 1, jnp.where(ended, 0, plan.idle))

    shares = distances * vectors.reciprocal(vectors.max_abs(distances))
    shares = terms.outer.pooled(shares, jnp.max)
    factors = jnp.where(compares & (now > _WANTED_RATIO * before), jnp.maximum(10 * shares, 1), 1)
    factors = jnp.where(idles & (idle > 1), jnp.where(shares > 0, 100, 1), factors)
    factors = jnp.where(end.ran_off, 10, factors)
    # With the gaps closed, the weights may be all that is in the solver's way.
    factors = jnp.where(stuck, 0.01, factors)
    slow = end.overdue & ~ended
    return plan._replace(
        boosts=jnp.clip(factors * plan.boosts, 1, vectors.epsilon(gaps) ** -2),
        patience=jnp.where(slow, plan.patience + plan.patience // 4, plan.patience),
        idle=idle,
        setbacks=plan.setbacks + jnp.where(stuck, 3, end.ran_off).astype("int32"),
    )
