"""A group of square matrices that acts on whitened data, seen from the data as given."""

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Real
from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import matmul, skew
from riemannjax.manifolds.array_manifold import ArrayManifold
from riemannjax.manifolds.frames.stiefel import Stiefel
from riemannjax.manifolds.groups.general_linear import GeneralLinear


class Unmixing(ArrayManifold):
    """The matrices W = BK, for a fixed wide or square K and an invertible or orthogonal B.

    As on `GeneralLinear`, a tangent vector is a relative change E, which has the velocity EW and
    the length ‖E‖. If B is orthogonal, E is skew-symmetric.
    """

    #: K, and a right inverse of it.
    whitening: Array
    colouring: Array
    #: That of B: `GeneralLinear` or a square `Stiefel`.
    group: ArrayManifold

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.whitening.shape[-2:]

    @property
    def _is_orthogonal(self) -> bool:
        return isinstance(self.group, Stiefel)

    def _to_group(self, x: Array) -> Array:
        return matmul(x, self.colouring.astype(x.dtype))

    def _from_group(self, b: Array) -> Array:
        return matmul(b, self.whitening.astype(b.dtype))

    def _array(self, name: str, value: Array) -> Array:
        is_tangent = name in ("u", "v") and jnp.shape(value) == self.group._shape
        return self.group._array(name, value) if is_tangent else super()._array(name, value)

    @property
    def dim(self) -> int:
        return self.group.dim

    def random_point(self, key: Array) -> Array:
        return self._from_group(self.group.random_point(key))

    def nearest(self, y: Array) -> Array:
        return self._from_group(self.group.nearest(self._to_group(y)))

    def defect(self, x: Array) -> Array:
        # Where K is ill-conditioned, rounding the entries of x changes B by this much.
        blur = vectors.epsilon(x) * jnp.max(matmul(abs(x), abs(self.colouring).astype(x.dtype)))
        return jnp.maximum(self.group.defect(self._to_group(x)) - 4 * blur, 0)

    def zero_tangent(self, x: Array) -> Array:
        return jnp.zeros_like(x, shape=self.group._shape)

    def project(self, x: Array, v: Array) -> Array:
        return self.to_tangent(x, jnp.linalg.solve(self._to_group(x).T, self._to_group(v).T).T)

    def to_tangent(self, x: Array, v: Array) -> Array:
        return skew(v) if self._is_orthogonal else self.group.to_tangent(self._to_group(x), v)

    def velocity(self, x: Array, v: Array) -> Array:
        return matmul(v, x)

    def acceleration(self, x: Array, v: Array) -> Array:
        return GeneralLinear(len(v)).acceleration(x, v)

    def retract(self, x: Array, v: Array) -> Array:
        b = self._to_group(x)
        moved = self.group.retract(b, matmul(v, b) if self._is_orthogonal else v)
        # Only the change goes through K, or its round-off would move x at every step.
        return x + self._from_group(moved - b)

    def typical_distance(self, x: Array) -> Real:
        return self.group.typical_distance(self._to_group(x))
