"""Derivatives by central differences, with a step fitted to the precision and to the function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Point, Tangent
from riemannjax.linalg import vectors
from riemannjax.manifolds import Manifold

_MAX_SHORTENINGS = 8
# A relative error above this shows only that the step is far off, and not by how much.
_SATURATED = 0.2


class Differences(NamedTuple):
    #: The derivative along a tangent vector. Each use calls the function twice.
    apply: Callable[[Tangent], Any]
    #: An estimate of its error, relative to the greatest derivative.
    error: Array
    #: The calls spent on fitting the step.
    calls: Array


class _Rule(NamedTuple):
    """A step moves entry i by at most ∛ε·(floor·max(1, max|x|) + own·|xᵢ|)."""

    floor: Array
    own: Array


class _Search(NamedTuple):
    trial: _Rule
    #: The rule with the least error so far, scaled down to the step that its test really took.
    best: _Rule
    error: Array
    tests: Array
    #: 0 while the step shrinks, 1 for the last test, and then 2.
    stage: Array


def central_differences(
    function: Callable[[Tangent], Any], manifold: Manifold, x: Point, epsilon: float
) -> Differences:
    """The derivative at 0 of a function of the step from x.

    A test compares the differences over a step that moves every entry, and over half of it. The
    step shrinks while that helps. A last test then lets large entries move in proportion to their
    size, which suits unlike units; or, if nothing helped, tries a longer step against noise.
    """
    share, target, dtype = epsilon ** (1 / 3), epsilon**0.5 / 2, vectors.real_dtype(x)
    reach, largest = manifold.typical_distance(x), jnp.maximum(vectors.max_abs(x), 1)

    def sizes(rule: _Rule) -> Any:
        return jax.tree.map(lambda a: rule.floor * largest + rule.own * jnp.abs(a), x)

    def pace(v: Tangent, rule: _Rule) -> Array:
        moves = jax.tree.map(lambda s, a: jnp.abs(s) / a, manifold.velocity(x, v), sizes(rule))
        return vectors.max_abs(moves) / share

    def at_multiples(step: Tangent, *factors: float) -> list[Any]:
        ends = lax.map(lambda t: function(vectors.scale(t, step)), jnp.array(factors, dtype))
        return [jax.tree.map(lambda a, i=i: a[i], ends) for i in range(len(factors))]

    def tested(rule: _Rule) -> tuple[_Rule, Array, Array]:
        """The rule cut to what the metric allows, its error, and whether the function changed."""
        v = manifold.project(x, jax.tree.map(_with_signs, sizes(rule), vectors.fixed_noise(x, 3)))
        by_entries, by_metric = pace(v, rule), manifold.norm(x, v) / (share * reach * rule.own)
        length = vectors.reciprocal(jnp.maximum(by_entries, by_metric))
        ahead, behind, *halves = at_multiples(vectors.scale(length, v), 1, -1, 0.5, -0.5)
        change = vectors.subtract(ahead, behind)
        gap = vectors.max_abs(vectors.add_scaled(change, -2, vectors.subtract(*halves)))
        spread = vectors.max_abs(change)
        error = (4 / 3 * gap + epsilon * vectors.max_abs(ahead)) / spread
        cut = jnp.where(length > 0, length * by_entries, 1)
        return vectors.scale(cut, rule), jnp.nan_to_num(error, nan=jnp.inf), spread != 0

    def test_next(s: _Search) -> _Search:
        rule, error, changed = tested(s.trial)
        first, last, shrunk = s.tests == 0, s.stage == 1, s.trial.floor < 1
        error = jnp.where(first & ~changed, 0, error)
        bar = jnp.where(last & shrunk, jnp.maximum(2 * s.error, target), s.error)
        better = first | (error < jnp.minimum(bar, _SATURATED))
        best, least = vectors.select(better, (rule, error), (s.best, s.error))

        # The error falls with the square of the step.
        shorter = vectors.scale(jnp.clip(jnp.sqrt(target / error) / 2, 1 / 30, 1 / 2), s.trial)
        shrinks = (least > target) & changed & (better | (least >= _SATURATED))
        shrinks &= s.tests < _MAX_SHORTENINGS
        gained = jnp.where(better, ~first, (s.tests > 1) & (least < _SATURATED))
        floor = jnp.where(gained, best.floor, 8)
        final = _Rule(floor, jnp.maximum(floor, 1))
        done = last | (first & (error <= target))
        stage = jnp.where(done, 2, jnp.where(shrinks, 0, 1)).astype("int32")
        return _Search(vectors.select(shrinks, shorter, final), best, least, s.tests + 1, stage)

    one, zero = jnp.ones((), dtype), jnp.int32(0)
    start = _Search(_Rule(one, one), _Rule(one, one), jnp.inf * one, zero, zero)
    found = lax.while_loop(lambda s: s.stage < 2, test_next, start)

    def derivative(v: Tangent) -> Any:
        by_metric = manifold.norm(x, v) / (share * reach * jnp.maximum(found.best.own, 1))
        length = vectors.reciprocal(jnp.maximum(pace(v, found.best), by_metric))
        change = vectors.subtract(*at_multiples(vectors.scale(length, v), 1, -1))
        return vectors.scale(vectors.reciprocal(2 * length), change)

    return Differences(derivative, found.error, 4 * found.tests)


def _with_signs(size: Array, noise: Array) -> Array:
    signed = (jnp.sign(noise.real) * size).astype(noise.dtype)
    return signed * (1 + 1j) if jnp.iscomplexobj(noise) else signed
