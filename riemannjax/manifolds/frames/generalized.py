"""Frames and subspaces that are orthonormal in the inner product of a matrix B."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Real, static, validate
from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import adjoint, matmul
from riemannjax.manifolds.array_manifold import as_parameter
from riemannjax.manifolds.definite.spd import SPD
from riemannjax.manifolds.frames.stiefel import Grassmann, Stiefel
from riemannjax.manifolds.linear_image import LinearImage


class GeneralizedFrames(LinearImage):
    """With B = RᴴR, X is a point exactly if RX has orthonormal columns."""

    n: int
    p: int
    field: type = static()
    retraction: str
    factor: Array

    def _build(self, b: Any, p: int, field: type | None, retraction: str) -> None:
        owner = type(self).__name__
        b, field = as_parameter(owner, "b", b, field)
        self._set(n=len(b), p=p, field=field, retraction=retraction)
        self._check_sizes("p")
        self._check_retraction("polar", "qr", "exp")
        if b.shape != (self.n, self.n) or self.p > self.n:
            raise ValueError(f"{owner} needs an n×n b and p <= n, got shape {b.shape} and p={p}.")
        sound = SPD(self.n, field=field).contains(b)
        if not validate.is_traced(sound) and not sound:
            raise ValueError(f"{owner}: b must be symmetric (Hermitian) and positive definite.")
        self._set(factor=jnp.where(sound, adjoint(jnp.linalg.cholesky(b)), jnp.nan))

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.n, self.p

    def _factor_for(self, a: Array) -> Array:
        return jnp.triu(self.factor).astype(a.dtype)

    def _to_model(self, a: Array) -> Array:
        return matmul(self._factor_for(a), a)

    def _from_model(self, a: Array) -> Array:
        return jax.scipy.linalg.solve_triangular(self._factor_for(a), a)

    def norm(self, x: Array, v: Array) -> Array:
        return vectors.norm(self._to_model(v))

    def log(self, x: Array, y: Array) -> Array:
        return self._through(self._model.log, x, y)


class GeneralizedStiefel(GeneralizedFrames):
    """n×p matrices with XᴴBX = I, with the metric Re tr(UᴴBV).

    `log` and `dist` are those of `Stiefel`, with the same limit on how far apart points can be.

    Args:
        b: B, a dense n×n positive definite matrix. It is factored once, and the leaf is its upper
            Cholesky `factor`.
        field: `float` or `complex`; that of `b` by default.
        retraction: as for `Stiefel`.

    >>> import riemannjax as rj
    >>> bool(rj.GeneralizedStiefel([[4, 0], [0, 1]], 1).contains([[0.5], [0]]))
    True
    """

    def __init__(
        self, b: Any, p: int, *, field: type | None = None, retraction: str = "polar"
    ) -> None:
        self._build(b, p, field, retraction)

    @property
    def _model(self) -> Stiefel:
        return Stiefel(self.n, self.p, field=self.field, retraction=self.retraction)

    def squared_dist(self, x: Array, y: Array) -> Array:
        if type(self).log is not GeneralizedStiefel.log:  # a subclass's own
            return super().squared_dist(x, y)
        return self._model.squared_dist(self._to_model(x), self._to_model(y))


class GeneralizedGrassmann(GeneralizedFrames):
    """Subspaces of dimension p, each given by an n×p basis with XᴴBX = I.

    The cost must depend on the span alone. The least tr(XᴴAX) is the sum of the p least λ with
    Ax = λBx. The metric and the arguments are those of `GeneralizedStiefel`.

    >>> import riemannjax as rj
    >>> lines = rj.GeneralizedGrassmann([[4, 0], [0, 1]], 1)
    >>> round(float(lines.dist([[0.5], [0]], [[0], [1]])), 4)
    1.5708
    """

    def __init__(
        self, b: Any, p: int, *, field: type | None = None, retraction: str = "polar"
    ) -> None:
        self._build(b, p, field, retraction)

    @property
    def _model(self) -> Grassmann:
        return Grassmann(self.n, self.p, field=self.field, retraction=self.retraction)

    @property
    def curvature_bounds(self) -> tuple[Real, Real]:
        return self._model.curvature_bounds

    @property
    def curvature_derivative_bound(self) -> Real:
        return 0.0
