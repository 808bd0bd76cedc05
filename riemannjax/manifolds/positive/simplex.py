"""Arrays of positive numbers, and those that sum to 1."""

import math

import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Real, static, validate
from riemannjax.linalg import vectors
from riemannjax.manifolds.array_manifold import ArrayManifold, SymmetricSpace
from riemannjax.manifolds.spheres.sphere import Sphere


def _raised(y: Array) -> Array:
    """y with a small positive number in place of each entry that is not positive."""
    size = lax.stop_gradient(vectors.max_abs(y))
    return jnp.where(y <= 0, jnp.where(size > 0, size, 1) * vectors.epsilon(y) ** 0.5, y)


def _if_positive(x: Array, defect: Array) -> Array:
    return jnp.where(jnp.all((x > 0) & jnp.isfinite(x)), defect, jnp.inf)


class PositiveEntries(ArrayManifold):
    """Arrays whose metric makes the gradient vanish with an entry, whatever the cost's slope."""

    @property
    def _has_faces(self) -> bool:
        return True

    def _kept_inside(self, x: Array, shift: Array) -> Array:
        return jnp.clip(shift, -x / 2, x / 2)

    def _surfaced(self, x: Array, grad: Array) -> Array:
        floor = vectors.epsilon(x) * jnp.max(x)
        return jnp.where((grad == 0) & (x < floor), floor, 0)

    def _inward(self, x: Array, grad: Array) -> Array:
        largest = jnp.max(x)
        return jnp.where((grad < 0) & (x < largest / 1000), largest, 0)


class Positive(PositiveEntries, SymmetricSpace):
    """Arrays of one shape with positive entries, with the metric Σ uᵢvᵢ/xᵢ².

    It is flat: distances are Euclidean ones between the entries' logarithms. `retract` is `exp`.

    >>> import riemannjax as rj
    >>> round(float(rj.Positive(2).dist([1, 5], [2, 5])), 4)  # log 2
    0.6931
    """

    shape: tuple[int, ...] = static()

    def __init__(self, *shape: int) -> None:
        self._set(shape=tuple(validate.size("Positive: each size", n) for n in shape))

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def dim(self) -> int:
        return math.prod(self.shape)

    def random_point(self, key: Array) -> Array:
        return jnp.exp(self._gaussian(key) / 2)

    def nearest(self, y: Array) -> Array:
        """y, with the entries that are not positive raised."""
        return _raised(y)

    def defect(self, x: Array) -> Array:
        return _if_positive(x, jnp.zeros((), x.dtype))

    def project(self, x: Array, v: Array) -> Array:
        return v

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return vectors.dot(u / x, v / x)

    def norm(self, x: Array, v: Array) -> Array:
        return vectors.norm(v / x)

    def gaussian_tangent(self, key: Array, x: Array) -> Array:
        return x * vectors.random_normal(key, x)

    def retract(self, x: Array, v: Array) -> Array:
        return self.exp(x, v)

    def exp(self, x: Array, v: Array) -> Array:
        return self._or_nan(x * jnp.exp(v / x))

    def log(self, x: Array, y: Array) -> Array:
        return x * (jnp.log(y) - jnp.log(x))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Parallel transport."""
        return y * (v / x)

    def acceleration(self, x: Array, v: Array) -> Array:
        return v * (v / x)

    def dual_to_tangent(self, x: Array, covector: Array) -> Array:
        return x * (x * covector)

    def _moduli(self, x: Array, v: Array) -> Array:
        return jnp.abs(v) / x

    def _from_entries(self, x: Array, entries: Array) -> Array:
        return x * entries

    def typical_distance(self, x: Array) -> Real:
        return math.sqrt(self.dim)

    @property
    def curvature_bounds(self) -> tuple[Real, Real]:
        return 0.0, 0.0


class Simplex(PositiveEntries, SymmetricSpace):
    """Vectors of n positive numbers that sum to 1, with the Fisher metric Σ uᵢvᵢ/xᵢ.

    x ↦ 2√x maps it isometrically into a sphere of radius 2. The boundary is at a finite distance,
    so solvers converge to minimizers on it too. `exp` is reflected there. `retract` stays inside:
    it multiplies √x by 1 + tanh(v/x)/2 and rescales, which is of second order.

    >>> import riemannjax as rj
    >>> round(float(rj.Simplex(2).dist([0.25, 0.75], [0.75, 0.25])), 4)  # π/3
    1.0472
    """

    n: int

    def __post_init__(self) -> None:
        self._check_sizes("n")

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.n,)

    @property
    def dim(self) -> int:
        return self.n - 1

    def random_point(self, key: Array) -> Array:
        return self.nearest(Positive(self.n).random_point(key))

    def nearest(self, y: Array) -> Array:
        """y divided by its sum, after the entries that are not positive are raised."""
        y = _raised(y)
        return y / jnp.sum(y)

    def defect(self, x: Array) -> Array:
        return _if_positive(x, jnp.abs(jnp.sum(x) - 1))

    def project(self, x: Array, v: Array) -> Array:
        """The projection that is orthogonal in the metric."""
        return v - x * jnp.sum(v)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return vectors.dot(u / x, v)

    def gaussian_tangent(self, key: Array, x: Array) -> Array:
        return self.project(x, jnp.sqrt(x) * vectors.random_normal(key, x))

    def _from_root(self, root: Array) -> Array:
        floor = vectors.tiny(root) / vectors.epsilon(root)
        return self._or_nan(jnp.maximum(root**2 / vectors.dot(root, root), floor))

    def retract(self, x: Array, v: Array) -> Array:
        # A root that crossed 0 would turn back, and a line search would misread its slope. One
        # that fell close to 0 at once would strand the solve on a face, where slopes vanish.
        return self._from_root(jnp.sqrt(x) * (1 + jnp.tanh(v / x) / 2))

    def exp(self, x: Array, v: Array) -> Array:
        root = jnp.sqrt(x)
        return self._from_root(Sphere(self.n).exp(root, v / (2 * root)))

    def log(self, x: Array, y: Array) -> Array:
        root = jnp.sqrt(x)
        return 2 * root * Sphere(self.n).log(root, jnp.sqrt(y))

    def squared_dist(self, x: Array, y: Array) -> Array:
        return 4 * Sphere(self.n).squared_dist(jnp.sqrt(x), jnp.sqrt(y))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Parallel transport along the shortest geodesic."""
        start, end = jnp.sqrt(x), jnp.sqrt(y)
        return end * Sphere(self.n).transport(start, end, v / start)

    def acceleration(self, x: Array, v: Array) -> Array:
        return self.project(x, v * (v / x)) / 2

    def dual_to_tangent(self, x: Array, covector: Array) -> Array:
        return self.project(x, x * covector)

    def _moduli(self, x: Array, v: Array) -> Array:
        return jnp.abs(v) * lax.rsqrt(x)

    def _from_entries(self, x: Array, entries: Array) -> Array:
        return self.project(x, jnp.sqrt(x) * entries)

    @property
    def curvature_bounds(self) -> tuple[Real, Real]:
        return 0.25, 0.25
