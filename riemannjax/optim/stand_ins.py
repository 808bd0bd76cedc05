"""Manifolds that take the place of the user's inside an optimizer."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import Matrix, adjoint, gram, matmul, skew, thin_svd
from riemannjax.linalg.matrix_functions.by_products import orthonormal_rows, spectral_norm
from riemannjax.manifolds.frames.orthonormal import Orthonormal
from riemannjax.manifolds.frames.stiefel import Stiefel
from riemannjax.manifolds.hyperbolic.bounded import BoundedBall, BoundedHyperboloid
from riemannjax.manifolds.low_rank.fixed_rank import Factors, FixedRank, FixedRankTangent
from riemannjax.manifolds.low_rank.tensor_train import TensorTrain
from riemannjax.manifolds.low_rank.tucker import Tucker
from riemannjax.manifolds.manifold import Manifold
from riemannjax.manifolds.product import Power, is_manifold

# The greatest spectral norm of a step, a turn by 22°, that `orthonormal_rows` can take back.
_LONGEST_STEP = 0.4


def _stepped(x: Matrix, step: Matrix) -> Matrix:
    """The polar retraction of orthonormal rows, with a longer step cut to `_LONGEST_STEP`."""
    y = orthonormal_rows(x + step / jnp.maximum(1, spectral_norm(step) / _LONGEST_STEP))
    return y if vectors.is_single(x) else orthonormal_rows(y)


class _Tall(Stiefel):
    """A step may have a normal part, which `retract` drops."""

    def _unwhiten(self, x: Array, arrays: Array) -> Array:
        return arrays

    def retract(self, x: Array, v: Array) -> Array:
        return _stepped(x.T, self.project(x, v).T).T


class _Square(_Tall):
    """A skew matrix v stands for the tangent vector vx. Steps then need no projection."""

    def to_tangent(self, x: Array, v: Array) -> Array:
        return skew(v)

    def velocity(self, x: Array, v: Array) -> Array:
        return matmul(v, x)

    def retract(self, x: Array, v: Array) -> Array:
        return _stepped(x, self.velocity(x, v))


class ByProducts(Orthonormal):
    """`Orthonormal`, for `wrap` alone, whose steps are a fixed count of matrix products."""

    def _frames(self, n: int, p: int) -> Stiefel:
        return _Square(n, p) if n == p else _Tall(n, p)


def _pseudoinverse(a: Matrix, /) -> Matrix:
    """The factors' gradients say nothing along singular values at the level of round-off."""
    left, values, right = thin_svd(lax.stop_gradient(a))
    is_resolved = values > 100 * vectors.epsilon(values) * values[0]
    inverses = vectors.reciprocal(jnp.where(is_resolved, values, 0)).astype(left.dtype)
    return adjoint(matmul(left * inverses[None], right))


class _Matrices(FixedRank):
    _inverse = staticmethod(_pseudoinverse)

    def _has_full_rank(self, x: Any) -> Array:
        return jnp.bool_(True)

    def _whiten(self, x: Factors, v: FixedRankTangent) -> FixedRankTangent:
        """The core has few entries, so steps of one size for each entry would hardly change it.
        These coordinates spread it over all three arrays, and keep the length."""
        core = v.core / 3**0.5
        left, right = v.left + matmul(x[0], core), v.right + matmul(x[2], adjoint(core))
        return FixedRankTangent(left, core, right)

    def _unwhiten(self, x: Factors, arrays: FixedRankTangent) -> FixedRankTangent:
        core = gram(x[0], arrays.left) + arrays.core + gram(arrays.right, x[2])
        return self.to_tangent(x, arrays._replace(core=core / 3**0.5))


class _Tucker(Tucker):
    _inverse, _has_full_rank = staticmethod(_pseudoinverse), _Matrices._has_full_rank


class _TensorTrain(TensorTrain):
    _inverse, _has_full_rank = staticmethod(_pseudoinverse), _Matrices._has_full_rank


#: These include the points of lower rank, which training may start from or tend to.
LOWER_RANKS = _Matrices, _Tucker, _TensorTrain
#: Every optimizer steps on these.
FOR_TRAINING = *LOWER_RANKS, BoundedBall, BoundedHyperboloid


def replaced(layout: Any, *stand_ins: type[Manifold]) -> Any:
    """The layout with each stand-in for the instances of its base. A user's subclass stays."""
    by_base = {stand_in.__base__: stand_in for stand_in in stand_ins}

    def visit(manifold: Any) -> Any:
        if isinstance(manifold, Power):
            return Power(visit(manifold.manifold), manifold.k)
        stand_in = by_base.get(type(manifold))
        return manifold if stand_in is None else stand_in(**vars(manifold))

    return jax.tree.map(visit, layout, is_leaf=is_manifold)
