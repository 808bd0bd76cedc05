"""Iteration (13) of the geodesic-map method and its binary line search, in flat coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Tangent
from riemannjax.engine import roundoff
from riemannjax.linalg import vectors, when
from riemannjax.objective import Iterate


class Located(NamedTuple):
    """An iterate with its flat coordinates, and the gradient in those."""

    iterate: Iterate
    place: Tangent
    grad: Tangent


class Ball(NamedTuple):
    """A cost on a Euclidean ball about 0."""

    locate: Callable[[Tangent], Located]
    inner: Callable[[Tangent, Tangent], Array]
    radius: Array
    #: `State.start_scale`, for judging round-off in the cost.
    start_scale: Array

    def norm(self, u: Tangent) -> Array:
        return vectors.norm(u, self.inner)

    def project(self, u: Tangent) -> Tangent:
        return vectors.scale(self.radius / jnp.maximum(self.norm(u), self.radius), u)


class Coupled(NamedTuple):
    """The outcome of (13)."""

    #: χ̃ᵢ and x̃ᵢ₊₁.
    lookahead: Located
    new: Located
    #: f(x̃ᵢ₊₁) − f(x̃ᵢ) and ⟨∇f(x̃ᵢ₊₁), x̃ᵢ₊₁ − x̃ᵢ⟩, the two sides of (12).
    change: Array
    slope: Array
    evaluations: Array

    @property
    def finite(self) -> Array:
        return self.lookahead.iterate.finite & self.new.iterate.finite


def couple(
    ball: Ball, old: Located, dual: Tangent, *, rate: Array, share: Array, fresh: Array
) -> Coupled:
    """The first three lines of (13), for z̃ᵢ = `dual`, aᵢ₊₁/γₙ = `rate` and λ = `share`.

    `fresh` says that z̃ᵢ = x̃ᵢ, which spares one evaluation.
    """

    def toward(target: Tangent) -> Located:
        way = vectors.subtract(ball.project(target), old.place)
        return ball.locate(vectors.add_scaled(old.place, share, way))

    lookahead = when(~fresh, lambda _: toward(dual), old)
    new = toward(vectors.add_scaled(dual, -rate, lookahead.grad))
    step = vectors.subtract(new.place, old.place)
    old_slope, slope = ball.inner(old.grad, step), ball.inner(new.grad, step)
    change = roundoff.cost_change(old.iterate, new.iterate, ball.start_scale, old_slope, slope)
    return Coupled(lookahead, new, change, slope, 2 - fresh.astype("int32"))


class _Search(NamedTuple):
    coupled: Coupled
    left: Array
    right: Array
    trials: Array
    found: Array


def binary_search(
    ball: Ball,
    old: Located,
    dual: Tangent,
    *,
    rate: Array,
    weight: Array,
    tilts: tuple[Array, Array],
    slack: Array,
    active: Array,
) -> tuple[Coupled, Array]:
    """Algorithm 2: (13) with a γ̂ between `tilts` that meets (12), and whether one was found.

    `weight` is Aᵢ, `tilts` are γₚ and 1/γₙ, and `slack` is ε̂ᵢ.
    """
    fresh = weight == 0
    # Beyond this many halvings the ends of the interval are neighbouring numbers.
    limit = 2 + jnp.finfo(rate.dtype).nmant

    def unfinished(s: _Search) -> Array:
        return active & ~s.found & s.coupled.finite & (s.trials < limit)

    def attempt(s: _Search) -> _Search:
        share = jnp.select(
            [s.trials == 0, s.trials == 1], [s.left, s.right], (s.left + s.right) / 2
        )
        coupled = couple(ball, old, dual, rate=rate, share=share, fresh=fresh)
        tilt = rate * (1 - share) / (share * weight)  # (18)
        found = fresh | (coupled.change - tilt * coupled.slope <= slack)
        # The slope is negative at `left`. As printed, lines 8 and 9 move the other end.
        bisects = s.trials >= 2
        left = jnp.where(bisects & (coupled.slope < 0), share, s.left)
        right = jnp.where(bisects & (coupled.slope >= 0), share, s.right)
        coupled = coupled._replace(evaluations=s.coupled.evaluations + coupled.evaluations)
        return _Search(coupled, left, right, s.trials + 1, found)

    right, left = (rate / (weight * tilt + rate) for tilt in tilts)
    zero = jnp.zeros_like(rate)
    unmoved = Coupled(old, old, zero, zero, jnp.int32(0))
    search = lax.while_loop(
        unfinished, attempt, _Search(unmoved, left, right, jnp.int32(0), jnp.bool_(False))
    )
    return search.coupled, search.found
