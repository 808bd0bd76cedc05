"""Three metrics on positive definite matrices. Points and tangent vectors are Hermitian."""

import abc
import math

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Real
from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import adjoint, gram, identity_like, matmul, sym
from riemannjax.linalg.matrix_functions import spectral
from riemannjax.linalg.matrix_functions.orthonormal import polar
from riemannjax.linalg.matrix_functions.spectral import factors, matrix_function, solve_lyapunov
from riemannjax.manifolds.definite import log_chart


def _congruence(factor: Array, a: Array) -> Array:
    return sym(matmul(factor, a, adjoint(factor)))


class Metric(abc.ABC):
    """What depends on the metric. Methods that `Manifold` has too mean what they mean there."""

    #: The first is the default.
    retractions: tuple[str, ...]
    #: `None` if the curvature is unbounded. Otherwise the space is symmetric.
    curvature_bounds: tuple[float, float] | None

    @abc.abstractmethod
    def flatten(self, x: Array, v: Array) -> Array:
        """A linear isometry from the tangent space at x into matrices with the Euclidean metric."""

    @abc.abstractmethod
    def unflatten(self, x: Array, w: Array) -> Array:
        """The adjoint of `flatten`, which undoes it."""

    @abc.abstractmethod
    def exp(self, x: Array, v: Array) -> Array: ...

    @abc.abstractmethod
    def log(self, x: Array, y: Array) -> Array: ...

    @abc.abstractmethod
    def squared_dist(self, x: Array, y: Array) -> Array: ...

    @abc.abstractmethod
    def transport(self, x: Array, y: Array, v: Array) -> Array: ...

    @abc.abstractmethod
    def acceleration(self, x: Array, v: Array) -> Array: ...

    @abc.abstractmethod
    def dual_to_tangent(self, x: Array, covector: Array) -> Array: ...

    def typical_distance(self, x: Array) -> Real:
        return math.sqrt(len(x))


class AffineInvariant(Metric):
    """tr(X⁻¹UX⁻¹V)."""

    retractions = ("quadratic", "exp")
    curvature_bounds = (-0.5, 0.0)

    def flatten(self, x: Array, v: Array) -> Array:
        return _congruence(factors(x)[1], v)

    def unflatten(self, x: Array, w: Array) -> Array:
        return _congruence(factors(x)[0], w)

    def exp(self, x: Array, v: Array) -> Array:
        return self.unflatten(x, matrix_function(spectral.EXP, self.flatten(x, v)))

    def log(self, x: Array, y: Array) -> Array:
        return self.unflatten(x, matrix_function(spectral.LOG, self.flatten(x, y)))

    def squared_dist(self, x: Array, y: Array) -> Array:
        return spectral.squared_log_ratio(x, y)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        lower, inverse = factors(x)
        root = matrix_function(spectral.SQRT, _congruence(inverse, y))
        return _congruence(matmul(lower, root, inverse), v)

    def acceleration(self, x: Array, v: Array) -> Array:
        half = matmul(factors(x)[1], v)
        return gram(half, half)

    def dual_to_tangent(self, x: Array, covector: Array) -> Array:
        return _congruence(x, covector)


class LogEuclidean(Metric):
    """The Euclidean metric on log X."""

    retractions = ("exp",)
    curvature_bounds = (0.0, 0.0)

    def flatten(self, x: Array, v: Array) -> Array:
        return log_chart.push_forward(x, v)

    def unflatten(self, x: Array, w: Array) -> Array:
        return log_chart.pull_back(x, w)

    def exp(self, x: Array, v: Array) -> Array:
        return sym(matrix_function(spectral.EXP, log_chart.to_chart(x) + self.flatten(x, v)))

    def log(self, x: Array, y: Array) -> Array:
        return self.unflatten(x, log_chart.to_chart(y) - log_chart.to_chart(x))

    def squared_dist(self, x: Array, y: Array) -> Array:
        gap = log_chart.to_chart(y) - log_chart.to_chart(x)
        return vectors.dot(gap, gap)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        return self.unflatten(y, self.flatten(x, v))

    def acceleration(self, x: Array, v: Array) -> Array:
        return log_chart.line_acceleration(x, self.flatten(x, v))

    def dual_to_tangent(self, x: Array, covector: Array) -> Array:
        return self.unflatten(x, self.unflatten(x, covector))


class BuresWasserstein(Metric):
    """tr(SV)/2, where SX + XS = U. It is the Euclidean metric on the factors L of X = LLᴴ."""

    retractions = ("exp",)
    curvature_bounds = None

    def _factor_log(self, x: Array, y: Array) -> Array:
        """From the Cholesky factor of x to the nearest factor of y."""
        start, end = jnp.linalg.cholesky(x), jnp.linalg.cholesky(y)
        return matmul(end, polar(gram(end, start))) - start

    def flatten(self, x: Array, v: Array) -> Array:
        return matmul(sym(solve_lyapunov(x, v)), jnp.linalg.cholesky(x))

    def unflatten(self, x: Array, w: Array) -> Array:
        return 2 * sym(matmul(w, adjoint(jnp.linalg.cholesky(x))))

    def exp(self, x: Array, v: Array) -> Array:
        return _congruence(identity_like(x) + sym(solve_lyapunov(x, v)), x)

    def log(self, x: Array, y: Array) -> Array:
        return self.unflatten(x, self._factor_log(x, y))

    def squared_dist(self, x: Array, y: Array) -> Array:
        # tr X + tr Y − 2 tr (XY)^½ is the same, but loses half the digits of a short distance.
        gap = self._factor_log(x, y)
        return vectors.dot(gap, gap)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Carry the factor's velocity to the nearest factor of y, and project it there."""
        end = jnp.linalg.cholesky(x) + self._factor_log(x, y)
        return 2 * sym(matmul(self.flatten(x, v), adjoint(end)))

    def acceleration(self, x: Array, v: Array) -> Array:
        return 2 * _congruence(sym(solve_lyapunov(x, v)), x)

    def dual_to_tangent(self, x: Array, covector: Array) -> Array:
        return 4 * sym(matmul(sym(covector), x))

    def typical_distance(self, x: Array) -> Real:
        return jnp.sqrt(jnp.trace(x).real)


METRICS: dict[str, Metric] = {
    "affine-invariant": AffineInvariant(),
    "log-euclidean": LogEuclidean(),
    "bures-wasserstein": BuresWasserstein(),
}
