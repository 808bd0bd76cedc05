"""Positive matrices whose rows and columns sum to 1."""

import math

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from riemannjax._base import Real
from riemannjax.linalg import vectors
from riemannjax.manifolds.positive.balancing import balanced_part, doubly_stochastic
from riemannjax.manifolds.positive.simplex import Positive, PositiveEntries


def _cheapest_permutation(costs: Array) -> Array:
    unit = costs * vectors.reciprocal(vectors.max_abs(costs))
    rows, columns = optax.assignment.hungarian_algorithm(jnp.where(jnp.isfinite(unit), unit, 0))
    return jnp.zeros_like(costs).at[rows, columns].set(1)


class DoublyStochastic(PositiveEntries):
    """Positive n×n matrices whose rows and columns sum to 1, with the Fisher metric Σ UᵢⱼVᵢⱼ/Xᵢⱼ.

    The boundary is at a finite distance, so solvers converge to minimizers on it too, such as
    permutations. `retract` moves √X, at most halving an entry, and scales rows and columns, which
    is of second order. That takes O(n³) time, and a Hessian product in a solve O(n²). There is no
    `exp`, `log` or `dist`.

    See Douik and Hassibi, "Manifold optimization over the set of doubly stochastic matrices: a
    second-order geometry".

    >>> import riemannjax as rj
    >>> rj.DoublyStochastic(2).nearest([[9, 1], [1, 1]]).round(4).tolist()
    [[0.75, 0.25], [0.25, 0.75]]
    """

    n: int

    def __post_init__(self) -> None:
        self._check_sizes("n")

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.n, self.n

    @property
    def dim(self) -> int:
        return (self.n - 1) ** 2

    def random_point(self, key: Array) -> Array:
        return self.nearest(Positive(*self._shape).random_point(key))

    def nearest(self, y: Array) -> Array:
        """y with its rows and columns scaled, after the entries that are not positive are raised.

        This is the limit of Sinkhorn's iteration, and the nearest point in relative entropy.
        """
        return self._or_nan(doubly_stochastic(Positive(*self._shape).nearest(y)))

    def defect(self, x: Array) -> Array:
        sums = jnp.concatenate([jnp.sum(x, axis=0), jnp.sum(x, axis=1)])
        return Positive(*self._shape).defect(x) + jnp.max(jnp.abs(sums - 1))

    def project(self, x: Array, v: Array) -> Array:
        """The projection that is orthogonal in the metric."""
        return balanced_part(x, v)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return vectors.dot(u / x, v)

    def gaussian_tangent(self, key: Array, x: Array) -> Array:
        return self.project(x, jnp.sqrt(x) * vectors.random_normal(key, x))

    def retract(self, x: Array, v: Array) -> Array:
        # A root that crossed 0 would turn back, and one that fell close to 0 at once would strand
        # the solve on a face. So it may halve at most, but may grow as it does on a geodesic.
        rate = v / x
        bounded = jnp.tanh(rate)
        growth = 1 + (bounded + (rate - bounded) * jax.nn.sigmoid(2 * rate)) / 2
        return self._or_nan(doubly_stochastic(x * growth * growth))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Keep the velocity of √X, and project it."""
        return self.project(y, v * lax.rsqrt(x) * jnp.sqrt(y))

    def acceleration(self, x: Array, v: Array) -> Array:
        return self.project(x, v * (v / x)) / 2

    def dual_to_tangent(self, x: Array, covector: Array) -> Array:
        return self.project(x, x * covector)

    def typical_distance(self, x: Array) -> Real:
        return math.sqrt(self.n)

    def _dual_to_vector(self, x: Array, covector: Array) -> Array:
        return x * covector

    def _whiten(self, x: Array, v: Array) -> Array:
        return v * lax.rsqrt(x)

    def _unwhiten(self, x: Array, arrays: Array) -> Array:
        return self.project(x, jnp.sqrt(x) * arrays)

    def _to_entries(self, x: Array, v: Array) -> Array:
        # The default transposes `project`, which magnifies round-off next to a face.
        return self._whiten(x, self.project(x, v))

    @property
    def _factors_points(self) -> bool:
        return True

    def _inward(self, x: Array, grad: Array) -> Array:
        """The way to the permutation with the least slope, if that raises a small entry.

        Entries can rise only together, around a cycle, so the sign of one slope tells nothing.
        """
        slopes, rarity = grad / x, -jnp.log(x)

        def choose(toll: Array, _: None) -> tuple[Array, Array]:
            corner = _cheapest_permutation(slopes + toll * rarity)
            descent = jnp.maximum(vectors.dot(slopes, x - corner), 0)
            return descent / (2 * vectors.dot(rarity, corner) + 1), corner

        # A cost such as the entropy curves sharply in small entries. So the second choice gives up
        # at most half of the slope to avoid them.
        corner = lax.scan(choose, jnp.zeros((), x.dtype), length=2)[1][1]
        return jnp.where(jnp.any(x < corner / (100 * self.n)), corner - x, 0)
