"""Configurations of landmarks, up to translation, scale and rotation."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Real, validate
from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import gram, matmul, skew
from riemannjax.manifolds.array_manifold import ArrayManifold
from riemannjax.manifolds.spheres.procrustes import aligning_rotation, solve_skew_lyapunov
from riemannjax.manifolds.spheres.sphere import Sphere


def _centred(a: Array) -> Array:
    return a - jnp.mean(a, axis=0, keepdims=True)


class KendallShape(ArrayManifold):
    """The shapes of k landmarks in d dimensions: what translation, scale and rotation leave.

    A point is k×d with a landmark in each row, centred and of unit Frobenius norm; `nearest` makes
    one from raw landmarks. X and XR are one shape for every rotation R, and the cost must not tell
    them apart. Mirror images are different shapes. The distance is the angle ρ between X and the
    closest YR. The Procrustes distances are sin ρ (full) and 2·sin(ρ/2) (partial).

    For d >= 3 the space is singular at shapes of rank d − 2 or less, such as collinear landmarks in
    3D. They count as points, but have more than `dim` tangent directions.

    >>> import riemannjax as rj
    >>> triangles = rj.KendallShape(3, 2)
    >>> x = triangles.nearest([[0, 0], [1, 0], [0, 1]])
    >>> turned = triangles.nearest([[5, 5], [5, 7], [3, 5]])
    >>> mirrored = triangles.nearest([[0, 0], [-1, 0], [0, 1]])
    >>> [round(float(triangles.dist(x, y)), 4) for y in (turned, mirrored)]
    [0.0, 1.0472]
    """

    k: int
    d: int

    def __post_init__(self) -> None:
        self._check_sizes("k", "d")
        if self.d < 2 or self.k < max(3, self.d):
            raise ValueError(
                f"KendallShape needs k >= 3 and k >= d >= 2, got k={self.k} and d={self.d}. Each "
                "of the k landmarks is a row, and they always fit in k − 1 dimensions."
            )

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.k, self.d

    @property
    def dim(self) -> int:
        return (self.k - 1) * self.d - 1 - self.d * (self.d - 1) // 2

    @property
    def _sphere(self) -> Sphere:
        """Its great circles that start orthogonal to translations and rotations stay so."""
        return Sphere(self.k * self.d)

    def _on_sphere(self, method: Callable[..., Array], *arrays: Array) -> Array:
        return method(*(a.ravel() for a in arrays)).reshape(self._shape)

    def nearest(self, y: Array) -> Array:
        """The landmarks y, centred and scaled. If all coincide: an error, or NaN when traced."""
        # Differences are exact where the landmarks lie close together, far from the origin.
        centred = _centred(y - y[:1])
        size = vectors.norm(centred)
        if not validate.is_traced(size) and size == 0:
            raise ValueError("KendallShape: landmarks that all coincide have no shape.")
        return centred / size

    def defect(self, x: Array) -> Array:
        return jnp.maximum(self._sphere.defect(x.ravel()), vectors.norm(x - _centred(x)))

    def project(self, x: Array, v: Array) -> Array:
        v = self._on_sphere(self._sphere.project, x, _centred(v))
        return v - matmul(x, solve_skew_lyapunov(gram(x, x), 2 * skew(gram(x, v))))

    def retract(self, x: Array, v: Array) -> Array:
        return self.nearest(x + v)

    def exp(self, x: Array, v: Array) -> Array:
        return self.nearest(self._on_sphere(self._sphere.exp, x, v))

    def log(self, x: Array, y: Array) -> Array:
        return self._on_sphere(self._sphere.log, x, matmul(y, aligning_rotation(y, x)))

    def squared_dist(self, x: Array, y: Array) -> Array:
        return self._sphere.squared_dist(x.ravel(), matmul(y, aligning_rotation(y, x)).ravel())

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Project v, after turning it by the rotation that aligns x with y."""
        return self.project(y, matmul(v, aligning_rotation(x, y)))

    def acceleration(self, x: Array, v: Array) -> Array:
        return -x * vectors.dot(v, v)

    def typical_distance(self, x: Array) -> Real:
        return 1.0
