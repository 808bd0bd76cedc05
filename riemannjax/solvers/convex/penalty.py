"""An objective plus a multiple of the squared distance to a point."""

from jax import Array

from riemannjax._base import Point
from riemannjax.manifolds import Manifold
from riemannjax.objective import Objective
from riemannjax.objective.sums import plus


def _penalty(x: Point, manifold: Manifold, anchor: Point, weight: Array) -> Array:
    return weight * manifold.squared_dist(x, anchor) / 2


def penalized(objective: Objective, anchor: Point, weight: Array) -> Objective:
    """cost(x) + weight·dist(x, anchor)²/2."""
    return plus(objective, _penalty, objective.manifold, anchor, weight)
