"""The course of the subproblems: when each ends, and how the weights change from one to the next.

An entry's weight is ρ = boost·firmness/rate², so that the boost has no unit. Gaps c − p are divided
by their rates, and so become distances in x.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Point
from riemannjax.engine import State, Status, roundoff
from riemannjax.linalg import vectors
from riemannjax.manifolds import Manifold
from riemannjax.solvers.constrained.scales import Scales
from riemannjax.solvers.constrained.terms import Outer

_FIRST_BOOST = 10.0
# A subproblem should shrink the gaps by the first factor. Above the second they have not fallen.
_WANTED_RATIO, _IDLE_RATIO = 0.25, 0.9
# By then the weights have risen by 1e10, to no effect.
_MOST_IDLE = 7
# A subproblem is solved until the error in x is about this share of the gaps.
_LOOSENESS = 0.1


class Schedule(NamedTuple):
    """The subproblem under way, and what those before it have shown. Stored states hold it."""

    multipliers: Array
    weights: Array
    boosts: Array
    #: Lower boosts have proved too weak.
    least_boosts: Array
    #: At its start: the scales, the gaps, the gradient norm, and the step or −1 before the first.
    scales: Scales
    gaps: Array
    first_grad_norm: Array
    first_step: Array
    #: For each entry, the gap that counts as closed.
    small_gaps: Array
    #: The steps that it may take.
    patience: Array
    #: How the solver ended it, or `RUNNING`.
    outcome: Array
    #: The point to fall back on, which has the least violations so far; and those.
    refuge: Point
    least_violations: Array
    #: The size of x, at most 1; and the share of it that an entry which vanishes may be off by.
    least_size: Array
    leniency: Array
    #: The subproblems in a row that did not lower the gaps.
    idle: Array
    #: Grows with each subproblem that fails. At 1 the solve gives up.
    setbacks: Array

    def distances(self, gaps: Array) -> Array:
        return jnp.where(abs(gaps) > self.small_gaps, abs(gaps) / self.scales.rates, 0)

    def distance(self, gaps: Array) -> Array:
        return vectors.norm(self.distances(gaps))

    @property
    def is_hopeless(self) -> Array:
        return self.idle >= _MOST_IDLE


def first_schedule(x: Point, multipliers: Array, patience: int) -> Schedule:
    """One that is due to be renewed. `patience` is in steps of the smooth solver."""
    ones, one = jnp.ones_like(multipliers), jnp.ones((), multipliers.dtype)
    return Schedule(
        multipliers=multipliers,
        weights=ones,
        boosts=_FIRST_BOOST * ones,
        least_boosts=_FIRST_BOOST * ones,
        scales=Scales(one, one, ones, ones, ones, ones),
        gaps=0 * ones,
        first_grad_norm=one,
        first_step=jnp.int32(-1),
        small_gaps=ones,
        patience=jnp.int32(patience),
        outcome=jnp.int32(Status.RUNNING),
        refuge=x,
        least_violations=jnp.inf * ones,
        least_size=0 * one,
        leniency=one,
        idle=jnp.int32(0),
        setbacks=0 * one,
    )


def eased(plan: Schedule, violations: Array) -> Schedule:
    """For the first subproblem. Far from feasible, the weights should not drown the cost, or they
    alone would choose the basin."""
    boost = jnp.clip((plan.scales.reach / plan.distance(violations)) ** 2, 1, _FIRST_BOOST)
    boosts = jnp.full_like(plan.boosts, boost)
    return plan._replace(boosts=boosts, least_boosts=boosts)


def loose_tolerance(plan: Schedule, gaps: Array) -> Array:
    """The gradient norm at which the subproblem is solved well enough for these gaps.

    It is 0 once they are closed, and once they stop falling: a verdict needs a true minimizer.
    """
    forces = jnp.minimum(plan.boosts, 1) * plan.scales.firmness * plan.distances(gaps)
    wanted = jnp.minimum(_LOOSENESS * vectors.norm(forces), plan.first_grad_norm / 4)
    return jnp.where(plan.idle < 3, wanted / (1 + 4 * plan.idle).astype(wanted.dtype), 0)


class Ending(NamedTuple):
    """Why a subproblem ends. More than one may hold."""

    fresh: Array
    solved: Array
    stalled: Array
    #: It heads for −∞, or for points where the functions are not finite.
    ran_off: Array
    #: It is stuck at a violation that is greater than one seen before.
    trapped: Array
    #: It has gone so far that its scales are out of date.
    outgrown: Array
    overdue: Array

    @property
    def holds(self) -> Array:
        return jnp.any(jnp.stack(self))

    @property
    def retreats(self) -> Array:
        return self.ran_off | self.trapped

    @property
    def finished(self) -> Array:
        return self.solved | self.stalled


def ending(
    manifold: Manifold, state: State, plan: Schedule, gaps: Array, violations: Array
) -> Ending:
    """Look at the subproblem, given the gaps and the violations at the state's point."""
    fresh = plan.first_step < 0
    reach = jnp.asarray(manifold.typical_distance(state.x), gaps.dtype)
    far = jnp.maximum(jnp.maximum(plan.scales.reach, reach / 3), 3 * plan.distance(plan.gaps))
    # The cost may have a pole just outside the constraints, as 1/x has below x >= 0.01.
    usual = jnp.maximum(plan.first_grad_norm, plan.scales.stiffness * plan.scales.reach)
    far = jnp.where(state.grad_norm > 1e4 * usual * vectors.max_abs(plan.boosts), 0, far)
    ran_off = ~fresh & ((plan.distance(violations) > far) | (plan.outcome == Status.NON_FINITE))
    solved = (plan.outcome == Status.CONVERGED) | (state.grad_norm < loose_tolerance(plan, gaps))
    stalled = plan.outcome == Status.STALLED
    # Gaps that are mere noise trap nothing.
    least = jnp.maximum(2 * plan.distance(plan.least_violations), reach / 1000)
    trapped = (solved | stalled) & (plan.idle >= 3) & (plan.distance(violations) > least)
    usable = ~(fresh | ran_off | trapped)
    return Ending(
        fresh=fresh,
        solved=usable & solved,
        stalled=usable & stalled,
        ran_off=ran_off,
        trapped=trapped,
        outgrown=usable & (reach > 10 * plan.scales.reach),
        overdue=usable & (state.stats.steps - plan.first_step >= plan.patience),
    )


def adapted(
    plan: Schedule, outer: Outer, end: Ending, gaps: Array, steps: Array, allowed: Array
) -> Schedule:
    """The boosts and the counts, after a subproblem that took so many steps and left these gaps.

    `allowed` is whether they would do for a solution, though smaller ones are the aim.

    Higher weights close the gaps sooner, but make each subproblem harder. So they rise while
    subproblems are easy, and otherwise only if they must.
    """
    now, before = plan.distance(gaps), plan.distance(plan.gaps)
    # With the gaps closed, the weights may be all that is in the solver's way.
    stuck = end.stalled & (allowed | (now == 0))
    compares = end.finished & ~stuck & ((before > 0) | (now == 0))
    idles = compares & ~(now < jnp.where(allowed, 0.5, _IDLE_RATIO).astype(now.dtype) * before)
    idle = jnp.where(idles, plan.idle + 1, jnp.where(end.finished | end.retreats, 0, plan.idle))
    slow = end.overdue & ~end.finished

    distances = plan.distances(gaps)
    shares = outer.pooled(distances * vectors.reciprocal(vectors.max_abs(distances)), jnp.max)
    hurries = compares & (steps <= plan.patience // 5) & (now > _WANTED_RATIO * before)
    # An error in x shows in the multipliers times the boost. They should keep half the digits.
    room = roundoff.relative_resolution(gaps) ** -0.5 / plan.boosts
    raised = jnp.maximum(jnp.minimum(5 * shares, room), 1)
    factors = jnp.where(hurries & ~allowed, raised, jnp.where(slow, 0.1, 1))
    too_weak = end.retreats | (idles & (idle > 1) & (now > 0) & ~allowed)
    factors = jnp.where(too_weak, jnp.where(idle > 3, jnp.where(shares > 0, 100, 1), 10), factors)
    least = jnp.where(stuck, jnp.minimum(plan.least_boosts, 1), plan.least_boosts)
    boosts = jnp.where(stuck, 0.01, factors) * plan.boosts
    boosts = jnp.clip(boosts, least, vectors.epsilon(gaps) ** -2)

    # So a solve allows 12 retreats, 4 stalls, or an x that grows by a factor of 1e24.
    setback = jnp.where(stuck, 6, jnp.where(end.retreats, 2, end.outgrown)).astype(now.dtype)
    return plan._replace(
        boosts=boosts,
        least_boosts=jnp.where(too_weak, boosts, least),
        patience=jnp.where(slow, plan.patience + plan.patience // 4, plan.patience),
        idle=idle,
        setbacks=plan.setbacks + setback * (1.001 / 24),
    )
