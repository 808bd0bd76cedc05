"""Constraints and penalties h(c(x)) with c linearized at one point, and the scales there."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Ambient, Point, Tangent
from riemannjax.linalg import vectors
from riemannjax.manifolds import TangentSpace
from riemannjax.objective import Objective, autodiff
from riemannjax.objective.gradient import raised
from riemannjax.solvers.constrained.scales import measure
from riemannjax.solvers.constrained.terms import Outer, Terms


class LinearTerms:
    """c with its derivative J, and the cost's gradient."""

    def __init__(self, objective: Objective, terms: Terms, x: Point) -> None:
        self.manifold, self.x, self.outer = objective.manifold, x, terms.outer
        self.space, self.c = TangentSpace(self.manifold, x), terms.inner(x)
        self.grad = objective.evaluate(x).grad
        # Without the extents, the scales are in the manifold's own metric.
        slopes = _rough_slopes(self.outer, self.c)
        self.scales = measure(objective, terms._replace(extents=None), x, slopes=slopes).scales
        reach, self.stiffness, _, rates, sizes, _ = self.scales
        # A constraint that the manifold implies has round-off for a gradient. That must stay small.
        least = self.outer.pooled((sizes - abs(self.c)) / reach, jnp.mean)
        self.rates = jnp.maximum(rates, least)
        #: With these, each entry is as stiff as the cost.
        self.weights = self.stiffness / self.rates / self.rates

        def ambient(multipliers: Array) -> Ambient:
            return autodiff.value_and_grad(
                lambda y: (vectors.dot(multipliers, terms.inner(y)), None), x
            )[1]

        # Both products come from this one, so c needs only one mode of differentiation.
        _, self._pull = jax.linearize(ambient, jnp.zeros_like(self.c))
        self._push = vectors.adjoint_of(self._pull, self.c)
        #: The relative round-off in those products. It is above ε if terms cancel inside c.
        self.noise = lax.fori_loop(0, 4, self._probe, jnp.full_like(reach, vectors.epsilon(x)))

    @property
    def accuracy(self) -> Array:
        """The relative error at which an iteration on these products counts as settled."""
        epsilon = vectors.epsilon(self.x)
        return jnp.clip(16 * self.noise, 4 * epsilon**0.75, epsilon**0.5)

    def _probe(self, index: Array, noise: Array) -> Array:
        """But for round-off, a product does not depend on the length of its vector."""
        unit = vectors.fixed_noise(self.c, 15_485_863 * index + 17) / max(self.c.size, 1) ** 0.5
        v = self.space.unwhiten(vectors.fixed_noise(self.grad, 15_485_863 * index + 19))
        v = vectors.scale(vectors.reciprocal(self.norm(v)), v)

        def products(factor: Array) -> tuple[Array, Tangent]:
            both = self.change(vectors.scale(factor, v)), self.force(factor * unit / self.rates)
            return vectors.scale(1 / factor, both)

        pairs = lax.map(products, jnp.array([1, 0.7], unit.dtype))
        change, force = jax.tree.map(lambda pair: pair[0] - pair[1], pairs)
        found = jnp.maximum(vectors.norm(change / self.rates), self.norm(force))
        return jnp.fmax(noise, found / 2)

    def change(self, v: Tangent) -> Array:
        """Jv."""
        return self._push(self.manifold.velocity(self.x, v))

    def force(self, multipliers: Array) -> Tangent:
        """Jᵀμ, the gradient of μ·c."""
        return raised(self.manifold, self.x, self._pull(multipliers))

    def residual(self, multipliers: Array) -> Tangent:
        """The Lagrangian's gradient."""
        return vectors.add(self.grad, self.force(multipliers))

    def norm(self, v: Tangent) -> Array:
        return self.manifold.norm(self.x, v)

    def inside(self, c: Array) -> Array:
        """The nearest point at which h is finite."""
        return self.outer.split(c, self.weights / vectors.epsilon(c))[0]


def _rough_slopes(outer: Outer, c: Array) -> Array:
    """Subgradients of the right size, from a prox whose step suits each penalty's own value."""
    equalities, inequalities, *penalized = outer.parts(c)
    weights = [jnp.ones_like(equalities), jnp.ones_like(inequalities)]
    for value, part in zip(outer.values(c), penalized, strict=True):
        weight = abs(value) / vectors.norm(part) / vectors.norm(part)
        weights.append(jnp.full_like(part, jnp.where((weight > 0) & (weight < jnp.inf), weight, 1)))
    return outer.split(c, jnp.concatenate(weights))[1]
