"""A problem with constraints or penalties, reduced at one point to what `certify` can test."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Point, Real, Tangent, Traced
from riemannjax.checks.active_set import ActiveSet, bending
from riemannjax.checks.linear_terms import LinearTerms
from riemannjax.checks.multipliers import estimate
from riemannjax.engine import roundoff
from riemannjax.linalg import Space, vectors
from riemannjax.objective import Hessian, Objective
from riemannjax.objective.hessian import hessian_of
from riemannjax.objective.sums import plus
from riemannjax.solvers.constrained import feasibility
from riemannjax.solvers.constrained.terms import Terms

#: How much stiffer than the cost the held directions are in `Reduction.objective`.
BOOST = 10.0


def _weighted(x: Point, inner: Traced, multipliers: Array) -> Array:
    return vectors.dot(multipliers, inner(x))


def _augmented(
    x: Point, inner: Traced, multipliers: Array, p: Array, weights: Array, bend: Traced
) -> Array:
    gaps = inner(x) - p
    return vectors.dot(gaps, multipliers + weights * bend(gaps) / 2)


class Reduction:
    """A smooth cost that is critical if the problem is, and the Hessian on the free directions.

    Attributes:
        objective: the augmented Lagrangian with its active set fixed. Without that, round-off could
            put x on the stiff side of a bound that the cost pulls away from, and hide the decrease.
        space, hessian: the free directions, and the Lagrangian's Hessian.
        start: a random unit vector in that space, or 0 if there is none.
        settled: whether the multipliers were found.
    """

    def __init__(
        self,
        objective: Objective,
        terms: Terms,
        x: Point,
        random_unit: Tangent,
        *,
        tol: Real | None,
        leniency: float,
        active: Array,
    ) -> None:
        self._terms = linear = LinearTerms(objective, terms, x)
        outer, c, rates = terms.outer, linear.c, linear.rates
        violations = outer.violations(c, linear.inside(c))
        self.violation = vectors.max_abs(violations)
        allowed = _allowed_gaps(terms, linear, leniency) if tol is None else jnp.full_like(c, tol)
        self.feasible = terms.valid & ~jnp.any(violations > allowed)

        found = estimate(linear, allowed, active & terms.valid)
        multipliers, p, self.settled = found.multipliers, found.p, found.error <= linear.accuracy
        self.multipliers = terms.named(multipliers)
        self.grad_norm = linear.norm(linear.residual(multipliers))
        touched = ActiveSet(linear, p, multipliers)
        gaps = abs(touched.held(c - p))
        self.complementary = jnp.all(gaps <= allowed)

        # A multiplier holds nothing if the error in x could explain it.
        self._error = _error_in_x(linear, gaps, self.grad_norm, leniency)
        gains = abs(touched.split(random_unit).coefficients) * rates
        margins = _margins(linear, self._error, gains)
        self._active = ActiveSet(linear, p, multipliers, margins)

        weights = BOOST * linear.weights
        bend = bending(outer, p, multipliers, weights, margins)
        self.objective = plus(objective, _augmented, terms.inner, multipliers, p, weights, bend)
        self._value_scale = vectors.dot(abs(multipliers), linear.scales.sizes + BOOST * allowed)
        self._penalties = outer.value(c, p)
        self._pull = linear.force(multipliers * vectors.fixed_noise(c, 13))
        self._corner = p + multipliers / weights, weights, bend

        lagrangian = plus(objective, _weighted, terms.inner, multipliers)
        smooth = hessian_of(lagrangian.functions, objective.manifold, x)
        self.hessian: Hessian = smooth._replace(
            apply=lambda v: self._active.with_curvature(v, smooth.apply(v))
        )
        self.blur = self._active.blur
        self.space = Space(linear.space.inner, self._project, linear.space.dim)
        free, _, self._projects = self._active.split(random_unit)
        self.has_directions = linear.norm(free) != 0
        self.start = vectors.scale(vectors.reciprocal(linear.norm(free)), free)

    def roundoff(self) -> tuple[Array, Array]:
        """That of the terms which cancel in the objective, in its value and in its gradient."""
        terms, epsilon = self._terms, vectors.epsilon(self._value_scale)
        sizes = vectors.add(*map(terms.space.moduli, (terms.grad, self._pull)))
        return epsilon * (self._value_scale + abs(self._penalties)), epsilon * vectors.norm(sizes)

    def _project(self, v: Tangent) -> Tangent:
        return self._active.split(v).rest

    def is_free(self, unit: Tangent) -> Array:
        """Whether the projections have worked, to judge by the first and by this result."""
        leak = self._active.held(self._terms.change(unit) / self._terms.rates)
        return self._projects & (vectors.max_abs(leak) <= 4 * self._terms.accuracy)

    def descent(self, unit: Tangent, curvature: Array, scale: Array) -> tuple[Tangent, Array]:
        """The free vector or its negative, whichever the weakly active terms resist less.

        Also whether the cost falls along it, given its curvature and the Hessian's scale.
        """
        terms, (z, weights, bend), error = self._terms, self._corner, self._error
        change, length = terms.change(unit), 10 * (error.permitted + error.shown)

        def resistance(change: Array) -> tuple[Array, Array]:
            before, after = (terms.outer.split(z + t * change, weights)[1] for t in (0, length))
            jump = after - before - length * weights * bend(change)
            return vectors.norm(jump / weights / terms.rates) / length, vectors.dot(jump, change)

        ahead, behind = resistance(change), resistance(-change)
        turns = behind[0] < ahead[0]
        angle, slope = vectors.select(turns, behind, ahead)
        # The curvature must survive a turn away from what blocks the way. And it must outweigh
        # small multipliers within the error in x.
        falls = (curvature + 2 * angle * scale < 0) & (
            slope + 4 * curvature * (error.least + error.shown) < 0
        )
        return vectors.scale(jnp.where(turns, -1, 1), unit), falls


class _Error(NamedTuple):
    """Distances of x from a critical point."""

    #: What the precision and the leniency allow.
    least: Array
    permitted: Array
    #: What the gaps and the gradient show; and what a soft direction may hide from them.
    shown: Array
    hidden: Array


def _error_in_x(linear: LinearTerms, gaps: Array, grad_norm: Array, leniency: float) -> _Error:
    least = roundoff.relative_resolution(gaps) * linear.scales.reach
    step = grad_norm / linear.stiffness
    hidden = jnp.clip(vectors.epsilon(gaps) ** -0.25 * step, least, leniency * least)
    shown = 4 * (vectors.max_abs(gaps / linear.rates) + step)
    return _Error(least, leniency * least, shown, hidden)


def _margins(linear: LinearTerms, error: _Error, gains: Array) -> Array:
    """The error in each multiplier. Nearly dependent rows magnify it by their gains."""
    # A penalty's corner need not be at 0, and a small margin would be lost beside it.
    spread = jnp.where(linear.outer.is_penalty, error.permitted, error.hidden)
    distances = spread * (max(linear.space.dim, 1) ** -0.5 + gains) + error.shown * (1 + gains)
    return linear.stiffness * distances / linear.rates


def _allowed_gaps(terms: Terms, linear: LinearTerms, leniency: float) -> Array:
    """For each entry of c, the change that the permitted error in x makes."""
    x, error = linear.x, leniency * roundoff.relative_resolution(linear.x)
    # A tiny x may be off by an absolute error only where it is 0 with noise on it.
    c = terms.inner(jax.tree.map(lambda a: jnp.where(abs(a) <= error, 0, a), x))
    vanishes = linear.outer.violations(c, linear.inside(c)) <= error * linear.scales.sizes
    least_size = jnp.where(vanishes, 1, jnp.clip(vectors.norm(x), 2 / leniency, 1))
    return leniency * feasibility.resolution(x, linear.scales, least_size)
