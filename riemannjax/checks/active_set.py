"""Which directions the constraints and the kinks hold, read off the derivative of the prox.

At z = p + μ/ρ, the matrix E = I − prox′ has the eigenvalue κ/(ρ + κ) where h has the curvature κ.
That is 1 along a direction that is held, and 0 along one in which h is linear.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Tangent, Traced
from riemannjax.checks import null_space
from riemannjax.checks.linear_terms import LinearTerms
from riemannjax.linalg import vectors
from riemannjax.solvers.constrained.terms import Outer

_MOST_POWERS = 256
_SALTS = (7, 104_729, 15_485_863)


def bending(
    outer: Outer, p: Array, multipliers: Array, weights: Array, margins: Array | None
) -> Traced:
    """E. An entry counts as free if a change of `margins` in its multiplier would free it."""
    z = p + multipliers / weights
    if margins is not None:
        # One pattern could run along a corner of the prox, and miss it.
        patterns = jnp.stack([jnp.sign(multipliers), *(vectors.fixed_noise(z, i) for i in _SALTS)])
        shifts = jnp.concatenate([0 * z[None], patterns, -patterns]) * (margins / weights)
        moved = lax.map(lambda shift: outer.split(z + shift, weights)[0], shifts)
        # Second differences are 0 away from the corners. Next to one, they point to the free side.
        z += jnp.sum(moved - moved[0], axis=0)
    _, linear = jax.linearize(lambda z: outer.split(z, weights)[1] / weights, z)
    return Traced.of(linear, z)


class ActiveSet:
    """The held directions for multipliers μ in ∂h(p), and the curvature of h along the others."""

    def __init__(
        self, terms: LinearTerms, p: Array, multipliers: Array, margins: Array | None = None
    ) -> None:
        self._terms, self._has_penalties = terms, len(terms.outer.sizes) > 2
        # So high that few powers of E remove a finite curvature, and so low that μ/ρ shows in z.
        self._weights = terms.weights * (64 if vectors.is_single(p) else 1e7)
        self._bend = bending(terms.outer, p, multipliers, self._weights, margins)
        self._powers = self._count_powers() if self._has_penalties else jnp.int32(1)

    @property
    def blur(self) -> Array:
        """The error in eigenvalues, if a curvature is so great that it counts as holding."""
        return jnp.where(self._powers < _MOST_POWERS, 0, self._terms.stiffness / 100)

    def held(self, change: Array) -> Array:
        """The part of a change in c that is held: the limit of the powers of E."""
        if not self._has_penalties:
            return self._bend(change)
        return lax.fori_loop(jnp.int32(0), self._powers, lambda _, y: self._bend(y), change)

    def split(self, v: Tangent) -> null_space.Split:
        """The part of v that is free, and the multipliers whose force is the other part."""
        terms = self._terms
        found = null_space.split(
            terms.space,
            lambda v: self.held(terms.change(v) / terms.rates),
            lambda y: terms.force(self.held(y) / terms.rates),
            v,
            terms.noise,
        )
        return found._replace(coefficients=found.coefficients / terms.rates)

    def with_curvature(self, v: Tangent, image: Tangent) -> Tangent:
        """Add Jᵀh″Jv for a free v, by the series h″ = ρ(E + E² + …)."""
        if not self._has_penalties:
            return image
        change = self._terms.change(v)
        free = change - self.held(change)
        total = lax.fori_loop(
            jnp.int32(0), self._powers, lambda _, y: self._bend(free + y), jnp.zeros_like(free)
        )
        return vectors.add(image, self._terms.force(self._weights * total))

    def _count_powers(self) -> Array:
        """Twice as many as reach round-off, so that nothing is left that could pass for a row."""

        def unfinished(carry: Any) -> Array:
            count, _, moved = carry
            return (moved > 16 * vectors.epsilon(moved)) & (count < _MOST_POWERS)

        def apply(carry: Any) -> Any:
            count, old, _ = carry
            new = self._bend(old)
            return count + 2, new, vectors.max_abs(new - old)

        probe = vectors.fixed_noise(self._weights, 11)
        return lax.while_loop(unfinished, apply, (jnp.int32(0), probe, jnp.ones_like(probe[0])))[0]
