"""Repairing a point that rounding has moved off its manifold."""

from jax import Array

from riemannjax._base import Point
from riemannjax.linalg import vectors
from riemannjax.manifolds.manifold import Manifold, nearest_if_close

# Wide enough for a point that was typed with two or three decimals.
_REPAIRABLE_DEFECT = 1e-2


def repaired(manifold: Manifold, x: Point) -> tuple[Point, Array]:
    """The nearest point and True if x is close to the manifold; else x itself and False."""
    nearest = nearest_if_close(manifold, x)
    valid = vectors.all_finite(x) & (manifold.defect(x) <= _REPAIRABLE_DEFECT)
    valid &= manifold.contains(nearest)
    return vectors.select(valid, nearest, x), valid
