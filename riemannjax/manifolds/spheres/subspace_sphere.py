"""The unit vectors of a linear subspace."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import static, validate
from riemannjax.linalg import vectors
from riemannjax.linalg.independence import independent_qr
from riemannjax.linalg.matrices import gram, matmul
from riemannjax.manifolds.array_manifold import as_parameter
from riemannjax.manifolds.spheres.sphere import UnitRows


class SubspaceSphere(UnitRows):
    """Unit vectors of length n in the span of some columns, or orthogonal to them.

    Args:
        basis: an n×k matrix with independent columns. The leaf is the same made orthonormal.
        complement: whether the points are orthogonal to the columns instead.
        field: `float` or `complex`; that of `basis` by default.
        retraction: as for `Sphere`.

    >>> import riemannjax as rj
    >>> rj.SubspaceSphere([[0], [0], [2]], complement=True).nearest([4, 0, 3]).tolist()
    [1.0, 0.0, 0.0]
    """

    n: int
    k: int
    complement: bool
    field: type = static()
    basis: Array

    def __init__(
        self,
        basis: Any,
        *,
        complement: bool = False,
        field: type | None = None,
        retraction: str = "polar",
    ) -> None:
        validate.choice("SubspaceSphere: complement", complement, (False, True))
        basis, field = as_parameter("SubspaceSphere", "basis", basis, field)
        n, k = basis.shape
        self._set(n=n, k=k, complement=complement, field=field, retraction=retraction)
        self._check_sizes()
        self._check_retraction("polar", "exp")
        if k > n - complement:
            raise ValueError(
                f"SubspaceSphere: basis must be n×k with k {'<' if complement else '<='} n, "
                f"got shape {basis.shape}."
            )
        q, _, sound = independent_qr(basis)
        if not validate.is_traced(sound) and not sound:
            raise ValueError("SubspaceSphere: the columns must be finite and linearly independent.")
        self._set(basis=jnp.where(sound, q, jnp.nan))

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.n,)

    @property
    def dim(self) -> int:
        return (self.n - self.k if self.complement else self.k) * self._reals_per_entry - 1

    def _within(self, v: Array) -> Array:
        basis = self.basis.astype(v.dtype)
        along = matmul(basis, gram(basis, v[:, None]))[:, 0]
        return v - along if self.complement else along

    def _farthest_axis(self, x: Array) -> Array:
        along = jnp.sum(jnp.abs(self.basis.astype(x.dtype)) ** 2, axis=1)
        reach = (1 - along if self.complement else along) - jnp.abs(x) ** 2
        return jax.nn.one_hot(jnp.argmax(reach), self.n, dtype=x.dtype)

    def nearest(self, y: Array) -> Array:
        inside = self._within(super().nearest(y))
        # If only round-off is left, all points are equally near.
        lost = lax.stop_gradient(vectors.norm(inside)) <= 100 * vectors.epsilon(y)
        inside = jnp.where(lost, self._farthest_axis(jnp.zeros_like(y)), inside)
        return super().nearest(self._within(inside))

    def defect(self, x: Array) -> Array:
        return jnp.maximum(super().defect(x), vectors.norm(x - self._within(x)))

    def project(self, x: Array, v: Array) -> Array:
        return super().project(x, self._within(v))

    def retract(self, x: Array, v: Array) -> Array:
        # Projecting keeps round-off from adding up over many steps.
        return self._within(super().retract(x, v))

    def exp(self, x: Array, v: Array) -> Array:
        return self._within(super().exp(x, v))
