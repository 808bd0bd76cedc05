"""The smooth cost that stands for a constrained problem while its multipliers are fixed."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Frozen, Point, Traced
from riemannjax.objective import Objective
from riemannjax.objective.squares.jacobians import Dense, MatrixFree
from riemannjax.objective.sums import plus
from riemannjax.solvers.constrained.terms import Terms


def _smoothed(x: Point, terms: Terms, multipliers: Array, weights: Array) -> Array:
    return terms.smoothed(x, multipliers, weights)


class _Rows(Frozen):
    """A residual, and below it rows whose Gauss–Newton matrix is that of the smoothed terms."""

    residual: Traced
    terms: Terms
    multipliers: Array
    weights: Array

    def __call__(self, x: Point) -> Array:
        _, slopes = self.terms.outer.shifted(self.terms.inner(x), self.multipliers, self.weights)
        return jnp.concatenate([self.residual(x), slopes / jnp.sqrt(self.weights)])


def augmented(objective: Objective, terms: Terms, multipliers: Array, weights: Array) -> Objective:
    """The augmented Lagrangian as a function of x."""
    summed = plus(objective, _smoothed, terms, multipliers, weights)
    if (model := objective.functions.gauss_newton) is None:
        return summed
    # The terms may couple any variables, so a sparse pattern no longer holds.
    kind = Dense if isinstance(model, Dense) else MatrixFree
    rows: Any = _Rows(model.residual, terms, multipliers, weights)
    return summed._replace(functions=summed.functions._replace(gauss_newton=kind(rows)))
