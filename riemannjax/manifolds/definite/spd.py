"""Symmetric (Hermitian) positive definite matrices."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Real, static, validate
from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import adjoint, gram, identity_like, matmul, sym
from riemannjax.linalg.matrix_functions import spectral
from riemannjax.linalg.matrix_functions.spectral import factors, matrix_function
from riemannjax.manifolds.array_manifold import ArrayManifold
from riemannjax.manifolds.definite.spd_metrics import METRICS, Metric
from riemannjax.manifolds.manifold import Manifold, standard_normal

# In `rough_mean`, as a multiple of the points' geometric mean pull.
_MOST_PULL = 4
# The c of `rough_mean`. 2 is best for close points, and more for distant ones.
_TANH_WEIGHT = 8


def _is_definite(x: Array) -> Array:
    return jnp.isfinite(jnp.linalg.cholesky(lax.stop_gradient(x))).all()


def _inverse(x: Array) -> Array:
    _, half = factors(x)
    return gram(half, half)


def _mean_log_eigenvalue(x: Array) -> Array:
    return 2 * jnp.mean(jnp.log(jnp.diagonal(jnp.linalg.cholesky(x)).real))


class Definite(ArrayManifold):
    """What all manifolds of positive definite matrices share."""

    n: int
    field: type = static(default=float, kw_only=True)
    retraction: str | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._check_sizes("n")
        if self.retraction is None:
            self._set(retraction=self._metric.retractions[0])
        self._check_retraction(*self._metric.retractions)

    @property
    def _metric(self) -> Metric:
        return METRICS["affine-invariant"]

    def _settled(self, y: Array) -> Array:
        """The end of a step. A long one may have rounded to a matrix that is not definite."""
        return self._or_nan(y)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.n, self.n

    @property
    def dim(self) -> int:
        return self.n**2 if self._is_complex else self.n * (self.n + 1) // 2

    def random_point(self, key: Array) -> Array:
        return sym(matrix_function(spectral.EXP, self._gaussian(key) / math.sqrt(2 * self.n)))

    def nearest(self, y: Array) -> Array:
        """The Hermitian part. Unless that is safely definite, its small eigenvalues are raised."""
        y, epsilon = sym(y), vectors.epsilon(y)
        eigenvalues, basis = jnp.linalg.eigh(lax.stop_gradient(y))
        size = jnp.max(jnp.abs(eigenvalues))
        floor = jnp.where(size > 0, size, 1) * epsilon**0.5
        raised = sym(matmul(basis * jnp.maximum(eigenvalues, floor)[None, :], adjoint(basis)))
        # A singular matrix can pass Cholesky by luck. Margins follow each channel's own size.
        diagonal = jnp.diag(jnp.diagonal(y))
        lifted = y + (self.n * epsilon) ** 0.5 * 4 * diagonal
        margin = 8 * epsilon * self.n**0.5 * diagonal
        inside, close = jax.vmap(_is_definite)(jnp.stack([y - margin, y + margin]))
        return jnp.where(inside, y, jnp.where(close, lifted, raised))

    def defect(self, x: Array) -> Array:
        asymmetry = vectors.max_abs(x - sym(x)) * vectors.reciprocal(vectors.max_abs(x))
        return jnp.where(_is_definite(x), asymmetry, jnp.inf)

    def project(self, x: Array, v: Array) -> Array:
        return sym(v)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return vectors.dot(self._metric.flatten(x, u), self._metric.flatten(x, v))

    def norm(self, x: Array, v: Array) -> Array:
        return vectors.norm(self._metric.flatten(x, v))

    def gaussian_tangent(self, key: Array, x: Array) -> Array:
        return self.project(x, self._metric.unflatten(x, standard_normal(key, x)))

    def retract(self, x: Array, v: Array) -> Array:
        if self.retraction == "exp":
            return self.exp(x, v)
        return self._settled(sym(x + v + self.acceleration(x, v) / 2))

    def exp(self, x: Array, v: Array) -> Array:
        return self._settled(self._metric.exp(x, v))

    def log(self, x: Array, y: Array) -> Array:
        return self._metric.log(x, y)

    def squared_dist(self, x: Array, y: Array) -> Array:
        return self._metric.squared_dist(x, y)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Parallel transport along the geodesic; on `SPD` with Bures–Wasserstein, a projection."""
        return self._metric.transport(x, y, v)

    def acceleration(self, x: Array, v: Array) -> Array:
        return self._metric.acceleration(x, v)

    def dual_to_tangent(self, x: Array, covector: Array) -> Array:
        return self.project(x, self._metric.dual_to_tangent(x, covector))

    def _whiten(self, x: Array, v: Array) -> Array:
        return self._metric.flatten(x, v)

    def _unwhiten(self, x: Array, arrays: Array) -> Array:
        return self.project(x, self._metric.unflatten(x, arrays))

    def typical_distance(self, x: Array) -> Real:
        return self._metric.typical_distance(x)

    @property
    def curvature_bounds(self) -> tuple[Real, Real]:
        return self._metric.curvature_bounds or self._lacks("curvature_bounds in this metric")

    @property
    def curvature_derivative_bound(self) -> Real:
        if self._metric.curvature_bounds is None:
            self._lacks("curvature_derivative_bound in this metric")
        return 0.0


class SPD(Definite):
    """n×n positive definite matrices.

    Args:
        metric: "affine-invariant", which is tr(X⁻¹UX⁻¹V); "log-euclidean", the Euclidean metric on
            log X; or "bures-wasserstein", whose distance is that of optimal transport between
            centred Gaussians. In the last, singular matrices are at a finite distance, and `exp`
            is (I + S)X(I + S) with SX + XS = V: a geodesic while I + S stays definite.
        field: `float`, or `complex` for Hermitian matrices.
        retraction: for the affine-invariant metric "quadratic" (the default), which is
            X + V + VX⁻¹V/2, or "exp"; for the others "exp". All are of second order.

    >>> import riemannjax as rj
    >>> spd = rj.SPD(2, metric="bures-wasserstein")
    >>> round(float(spd.dist([[1, 0], [0, 1]], [[9, 0], [0, 1]])), 4)
    2.0
    """

    metric: str = static(default="affine-invariant", kw_only=True)

    def __post_init__(self) -> None:
        validate.choice("SPD: metric", self.metric, METRICS)
        super().__post_init__()

    @property
    def _metric(self) -> Metric:
        return METRICS[self.metric]


class UnitDeterminantSPD(Definite):
    """n×n positive definite matrices with det X = 1, with the metric tr(X⁻¹UX⁻¹V).

    Tangent vectors have tr(X⁻¹V) = 0, and geodesics are those of `SPD(n)`. So are the keywords
    `field` and `retraction`.

    >>> import riemannjax as rj
    >>> rj.UnitDeterminantSPD(2).nearest([[8, 0], [0, 2]]).round(4).tolist()
    [[2.0, 0.0], [0.0, 0.5]]
    """

    def _scaled(self, y: Array) -> Array:
        return vectors.scale(jnp.exp(-_mean_log_eigenvalue(y)), y)

    def _settled(self, y: Array) -> Array:
        return self._or_nan(self._scaled(y))

    @property
    def dim(self) -> int:
        return super().dim - 1

    def random_point(self, key: Array) -> Array:
        return self._scaled(super().random_point(key))

    def nearest(self, y: Array) -> Array:
        """The nearest positive definite matrix, scaled."""
        return self._scaled(super().nearest(y))

    def defect(self, x: Array) -> Array:
        # Rounding the entries of an ill-conditioned matrix changes its determinant by this much.
        blur = vectors.epsilon(x) * vectors.dot(jnp.abs(_inverse(x)), jnp.abs(x)) / self.n
        return jnp.fmax(super().defect(x), jnp.abs(_mean_log_eigenvalue(x)) - blur)

    def project(self, x: Array, v: Array) -> Array:
        """The projection that is orthogonal in the metric."""
        return vectors.add_scaled(sym(v), -vectors.dot(_inverse(x), v) / self.n, x)

    @property
    def curvature_bounds(self) -> tuple[Real, Real]:
        return -0.5, (-0.5 if self.n == 2 else 0.0)


def is_affine_invariant(manifold: Manifold) -> bool:
    """Whether these are positive definite matrices with the metric tr(X⁻¹UX⁻¹V)."""
    return isinstance(manifold, Definite) and manifold._metric is METRICS["affine-invariant"]


def rough_mean(points: Array, weights: Array, typical: Array) -> Array:
    """Nearly the affine-invariant mean, from one small eigendecomposition in all. It may be NaN.

    It refines the midpoint of the arithmetic and harmonic means, whose errors cancel to second
    order in the points' spread. Its determinant is exact. `typical` is a point to tell outliers by.
    """

    def unit(x: Array) -> tuple[Array, Array, Array]:
        lower, half = factors(x)
        log_size = 2 * jnp.mean(jnp.log(jnp.diagonal(lower).real))
        half = vectors.scale(jnp.exp(log_size / 2), half)
        return vectors.scale(jnp.exp(-log_size), x), gram(half, half), log_size

    def average(shares: Array, matrices: Array) -> Array:
        return jnp.tensordot(shares.astype(matrices.dtype), matrices, 1, precision="highest")

    units, inverses, log_sizes = jax.vmap(unit)(points)
    centre, centre_inverse, _ = unit(typical)
    # A point pulls on both means by the exponential of its distance, so one with a dead or a
    # noisy channel would outweigh all the others.
    pulls = jax.vmap(lambda p, q: vectors.dot(p, centre_inverse) + vectors.dot(q, centre))
    excess = jnp.log(pulls(units, inverses))
    excess -= jnp.sum(weights * excess)
    shares = weights * jnp.minimum(1, _MOST_PULL * jnp.exp(-excess))
    shares /= shares.sum()

    lower = jnp.linalg.cholesky(average(shares, units))
    ratios, basis = jnp.linalg.eigh(matmul(adjoint(lower), average(shares, inverses), lower))
    half = matmul(lower, basis * (ratios**-0.25).astype(basis.dtype)[None, :])
    middle = sym(matmul(half, adjoint(half)))

    # With t = log(X⁻¹P), the mean makes t vanish on average, and the midpoint sinh t. One Newton
    # step goes on to sinh t + c·2 tanh(t/2), which is nearly proportional to t for |t| < 3.
    resolvent = average(weights, jax.vmap(lambda p: _inverse(p + middle))(units))
    identity = identity_like(half)
    twice_tanh = 2 * identity - 4 * matmul(adjoint(half), resolvent, half)
    cosh = jnp.sqrt(ratios)
    slopes = 1 + (cosh[:, None] + cosh[None, :]) / (2 * _TANH_WEIGHT)
    half = matmul(half, identity + twice_tanh / (2 * slopes).astype(half.dtype))
    mean = sym(matmul(half, adjoint(half)))
    log_size = jnp.sum(weights * log_sizes) - _mean_log_eigenvalue(mean)
    return vectors.scale(jnp.exp(log_size), mean)
