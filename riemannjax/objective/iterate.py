"""What an evaluation of the cost returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Frozen, Point, Tangent
from riemannjax.objective.linearization import Linearization


class Iterate(Frozen):
    """A point with the cost and the Riemannian gradient there."""

    x: Point
    value: Array
    grad: Tangent
    grad_norm: Array
    #: Round-off in `value` is about the machine epsilon times this. It is finite only if `value`
    #: and x are.
    value_scale: Array
    #: Always `None` in a stored state. The field's name is part of the checkpoint format.
    _linearization: Linearization | None = None

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value_scale) & jnp.isfinite(self.grad_norm)

    @property
    def linearization(self) -> Linearization | None:
        """Kept only inside the loop of `minimize`, for solvers that use the Hessian."""
        return self._linearization

    def linearized(self, linearization: Linearization | None) -> "Iterate":
        return self._replace(_linearization=linearization)

    def with_data_of(self, other: "Iterate") -> "Iterate":
        """See `Linearization.with_data_of`."""
        if self._linearization is None or other._linearization is None:
            return self
        return self.linearized(self._linearization.with_data_of(other._linearization))


class Pulled(NamedTuple):
    """The pullback s ↦ cost(retract(x, s)) at one s."""

    value: Array
    #: A tangent vector at x.
    grad: Tangent
