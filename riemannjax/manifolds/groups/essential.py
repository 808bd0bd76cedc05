"""Essential matrices: the relative pose of two calibrated cameras, without its scale."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Real, validate
from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import gram, identity_like, matmul, skew, thin_svd
from riemannjax.linalg.matrix_functions.scalar_functions import sinc_sqrt
from riemannjax.manifolds.array_manifold import ArrayManifold
from riemannjax.manifolds.groups.rotations import SpecialOrthogonal


def _crossed(t: Array, a: Array) -> Array:
    """[t]×·a."""
    return jnp.cross(t[:, None], a, axis=0)


def _rotation(spin: Array) -> Array:
    """The exponential of a skew 3×3 matrix."""
    square = vectors.dot(spin, spin) / 2
    bend = sinc_sqrt(square / 4) ** 2 / 2
    return identity_like(spin) + sinc_sqrt(square) * spin + bend * matmul(spin, spin)


def _polished(e: Array) -> Array:
    """σ ↦ (5σ³ − 3σ⁵)/2, which squares the errors of singular values near 1 and near 0."""
    square = gram(e, e)
    cube = matmul(e, square)
    return cube + 1.5 * (cube - matmul(cube, square))


def _tangent_part(e: Array, v: Array) -> Array:
    """In the bases of the SVD, all but the last entry and the symmetric part of the 2×2 block."""
    left, right = matmul(e, e.T), gram(e, e)
    block = matmul(left, v, right)
    return matmul(left, v) + matmul(v, right) - (3 * block + matmul(e, v.T, e)) / 2


@jax.jit
def _nearest(y: Array) -> Array:
    """By the SVD, whose own derivative is infinite at equal singular values."""

    def by_svd(*_: Any) -> Array:
        left, values, right = thin_svd(y)
        return jnp.where(jnp.isnan(values[0]), jnp.nan, _polished(matmul(left[:, :2], right[:2])))

    def conditions(e: Array) -> Array:
        point = _polished(e)
        return e - point + _tangent_part(point, y * vectors.reciprocal(vectors.max_abs(y)))

    def solve(linear: Callable[[Array], Array], right: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            matrix = jax.jacfwd(linear)(jnp.zeros_like(right)).reshape(9, 9)
            return jnp.linalg.solve(matrix, right.ravel()).reshape(3, 3)

    return lax.custom_root(conditions, y, by_svd, solve)


class Essential(ArrayManifold):
    """3×3 matrices with singular values (1, 1, 0), with the metric of the ambient space.

    If a point at p₁ in one camera's coordinates lies at p₂ = R·p₁ + t in the other's, then
    p₂ᵀEp₁ = 0 for E = [t]×R, with t scaled to unit length. E and −E are different points that meet
    the same such equations. There is no `log` or `dist`.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> essential = rj.Essential()
    >>> e = essential.from_pose(jnp.eye(3), [0, 0, 2])
    >>> rotations, translations = essential.poses(e)
    >>> [round(float(t[2])) for t in translations]
    [1, -1, 1, -1]
    """

    @property
    def _shape(self) -> tuple[int, ...]:
        return 3, 3

    @property
    def dim(self) -> int:
        return 5

    def from_pose(self, rotation: Any, translation: Any) -> Array:
        """The point [t]×R/‖t‖. It is NaN if a traced R is no rotation, or a traced t is 0."""
        r, t = self._array("rotation", rotation), jnp.asarray(translation)
        if t.shape != (3,) or jnp.iscomplexobj(t):
            raise ValueError(
                f"Essential expects a real translation of shape (3,), got {t.dtype} {t.shape}."
            )
        t = t.astype(r.dtype)
        length = vectors.norm(t)
        sound = SpecialOrthogonal(3).contains(r) & validate.in_range(length, above=0)
        if not validate.is_traced(sound) and not sound:
            raise ValueError(
                "Essential: a pose needs a finite translation other than 0, and a rotation matrix. "
                "SpecialOrthogonal(3).nearest repairs a rounded one."
            )
        return jnp.where(sound, _polished(_crossed(t / length, r)), jnp.nan)

    def poses(self, x: Any) -> tuple[Array, Array]:
        """The four rotations (4×3×3) and unit translations (4×3) with [t]×R = ±x.

        The first two give x, and the others −x. Only one puts the scene in front of both cameras.
        For any other matrix than a point this raises, or gives NaN when traced.
        """
        e = self._array("x", x)
        sound = self.contains(e)
        if not validate.is_traced(sound) and not sound:
            raise ValueError("Essential: x must have singular values (1, 1, 0). Use nearest(x).")
        # The cofactors are ttᵀR, and −[t]×E is (I − ttᵀ)R.
        cofactors = jnp.cross(jnp.roll(e, -1, axis=0), jnp.roll(e, -2, axis=0))
        outer = matmul(cofactors, cofactors.T)
        column = outer[jnp.argmax(jnp.diagonal(outer))]
        t = column * jnp.where(sound, 1 / vectors.norm(column), jnp.nan)
        one, twisted = cofactors - _crossed(t, e), cofactors + _crossed(t, e)
        return jnp.stack([one, twisted, twisted, one]), jnp.stack([t, -t, t, -t])

    def nearest(self, y: Array) -> Array:
        return _nearest(y)

    def defect(self, x: Array) -> Array:
        cubic = jnp.max(jnp.abs(matmul(x, gram(x, x)) - x))
        return jnp.maximum(cubic, jnp.abs(vectors.dot(x, x) - 2)) / 2

    def project(self, x: Array, v: Array) -> Array:
        return _tangent_part(x, v)

    def retract(self, x: Array, v: Array) -> Array:
        return self.exp(x, v)

    def exp(self, x: Array, v: Array) -> Array:
        # Each camera turns as a free symmetric top does: about its conserved angular momentum, and
        # about the baseline.
        left, right = 2 * skew(matmul(v, x.T)), 2 * skew(gram(x, v))
        twist = skew(matmul(x, right, x.T)) / 2
        turns = jax.vmap(_rotation)(jnp.stack([left, -3 * twist, right]))
        return self._or_nan(_polished(matmul(turns[0], turns[1], x, turns[2])))

    def typical_distance(self, x: Array) -> Real:
        return 1.0
