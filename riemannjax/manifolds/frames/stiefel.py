"""Matrices with orthonormal columns, and the subspaces that they span."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemannjax._base import Operator, Real, static, validate
from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import expm, gram, identity_like, matmul, skew, sym
from riemannjax.linalg.matrix_functions.orthonormal import outside, polar, polar_of_step, q_factor
from riemannjax.linalg.matrix_functions.rotation_log import ANGLE_OVER_SINE
from riemannjax.linalg.matrix_functions.spectral import matrix_function
from riemannjax.manifolds.array_manifold import ArrayManifold, SymmetricSpace
from riemannjax.manifolds.frames.frame_log import frame_log, frame_squared_dist


class Frames(ArrayManifold):
    """What all manifolds of matrices with orthonormal columns share."""

    retraction: str = static(default="polar", kw_only=True)

    def random_point(self, key: Array) -> Array:
        return q_factor(self._gaussian(key))

    def nearest(self, y: Array) -> Array:
        return polar(y)

    def _nearest_if_close(self, y: Array) -> Array:
        # The retraction's kernels serve. LAPACK's threads would go on spinning during the solve.
        return self.nearest(y) if self._has_own_nearest else polar_of_step(y)

    def defect(self, x: Array) -> Array:
        return jnp.max(jnp.abs(gram(x, x) - identity_like(x))) / 2

    def project(self, x: Array, v: Array) -> Array:
        return v - matmul(x, sym(gram(x, v)))

    def retract(self, x: Array, v: Array) -> Array:
        if self.retraction == "exp":
            return self.exp(x, v)
        return q_factor(x + v) if self.retraction == "qr" else polar_of_step(x + v)

    def exp(self, x: Array, v: Array) -> Array:
        # Edelman, Arias and Smith's formula, with the blocks balanced so that long steps stay
        # accurate.
        size = jnp.maximum(1, lax.stop_gradient(vectors.norm(v)))
        spin = skew(gram(x, v))
        generator = jnp.block([[spin, -gram(v, v) / size], [size * identity_like(x), spin]])
        flow = expm(generator)[:, : x.shape[1]]
        return polar_of_step(matmul(jnp.hstack([x, v / size]), matmul(flow, expm(-spin))))

    def acceleration(self, x: Array, v: Array) -> Array:
        return -matmul(x, gram(v, v))

    def _curvature_term(self, x: Array, ambient: Array) -> Operator:
        multipliers = -sym(gram(x, ambient))
        return lambda v: matmul(v, multipliers)

    def typical_distance(self, x: Array) -> Real:
        return math.sqrt(self._shape[1])


class TallFrames(Frames):
    """Frames of p vectors of length n."""

    n: int
    p: int
    field: type = static(default=float, kw_only=True)

    def __post_init__(self) -> None:
        self._check_sizes("n", "p")
        self._check_retraction("polar", "qr", "exp")
        if self.p > self.n:
            raise ValueError(f"{type(self).__name__} needs p <= n, got n={self.n} and p={self.p}.")

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.n, self.p


class Stiefel(TallFrames):
    """n×p matrices with orthonormal columns, with the metric of the ambient space.

    `log` and `dist` come from an iteration on p×p matrices, and give only a geodesic that is
    certainly the shortest: one whose velocity has a spectral norm below π. That holds at any
    distance below π, and often far beyond. Otherwise they raise `ValueError`, or return NaN under
    `jit`, `vmap` or `grad`.

    Args:
        field: `float` or `complex`.
        retraction: "polar" or "exp", of second order, or "qr", of first order. Gradients and
            Hessians do not depend on the choice.

    >>> import riemannjax as rj
    >>> round(float(rj.Stiefel(3, 2).dist([[1, 0], [0, 1], [0, 0]], [[1, 0], [0, 0], [0, 1]])), 4)
    1.5708
    """

    @property
    def dim(self) -> int:
        constraints = self.p**2 if self._is_complex else self.p * (self.p + 1) // 2
        return self.n * self.p * self._reals_per_entry - constraints

    def log(self, x: Array, y: Array) -> Array:
        return self._if_found(frame_log(x, y), x, y)

    def squared_dist(self, x: Array, y: Array) -> Array:
        if type(self).log is not Stiefel.log:  # a subclass's distance follows its own log
            return super().squared_dist(x, y)
        return self._if_found(frame_squared_dist(x, y), x, y)

    def _if_found(self, result: Array, x: Array, y: Array) -> Array:
        if validate.is_traced(result) or np.isfinite(np.asarray(result)).all():
            return result
        if not (self.contains(x) and self.contains(y)):
            cause = "x or y is not on the manifold"
        elif self.n == self.p and not self._is_complex and np.linalg.det(gram(x, y)) < 0:
            cause = "their determinants differ in sign, so no path joins them"
        else:
            cause = (
                "they are too far apart. A geodesic is known to be the shortest only if its "
                "velocity has a spectral norm below π, and the iteration found none"
            )
        raise ValueError(f"Stiefel cannot give the log or dist of these x and y: {cause}.")


class Grassmann(TallFrames, SymmetricSpace):
    """Subspaces of dimension p, each given by an n×p orthonormal basis.

    The cost must depend on the span alone. Tangent vectors at x are n×p matrices whose columns are
    orthogonal to x. The keywords are those of `Stiefel`.
    """

    @property
    def dim(self) -> int:
        return self.p * (self.n - self.p) * self._reals_per_entry

    def project(self, x: Array, v: Array) -> Array:
        return outside(x, v)

    def log(self, x: Array, y: Array) -> Array:
        # In the basis of y that is closest to x, xᴴy is Hermitian with the principal angles'
        # cosines as its eigenvalues.
        aligned = matmul(y, polar(gram(y, x)))
        stretch = matrix_function(ANGLE_OVER_SINE, gram(x, aligned))
        return matmul(self.project(x, aligned - x), stretch)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Project v, after turning it from the basis x to the basis y."""
        return self.project(y, matmul(v, gram(x, y)))

    @property
    def curvature_bounds(self) -> tuple[Real, Real]:
        projective = min(self.p, self.n - self.p) == 1
        highest = 4.0 if self._is_complex else 1.0 if projective else 2.0
        return (1.0 if projective else 0.0), highest
