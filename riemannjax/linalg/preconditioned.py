"""A tangent space with the inner product ⟨u, P⁻¹v⟩ of a preconditioner P.

An inner solver that runs in this space is preconditioned, with no change to its code.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Operator, Real, Tangent
from riemannjax.linalg import vectors
from riemannjax.linalg.vectors import Space


def normalized(space: Space, precondition: Operator, gradient: Tangent) -> Operator:
    """P, scaled so that its norm agrees with the space's along P·gradient.

    Radii and lengths then keep their meaning, whatever the size of the given P.
    """
    first = precondition(gradient)
    size = vectors.norm(first, space.inner)
    slope = space.inner(gradient, first) / size
    factor = vectors.reciprocal(jnp.where(size > 0, size / jnp.abs(slope), 1))
    return lambda v: vectors.scale(factor, precondition(v))


class _Paired(NamedTuple):
    """A vector v with P⁻¹v. Carrying both spares inverting P."""

    step: Tangent
    slope: Tangent


class WorkingSpace(Space):
    """The space that an inner solver runs in. Without a preconditioner it is the given one."""

    #: This space's norm of the gradient, whose norm in the given space is 1.
    gradient_length: Real = 1.0

    def raised(self, slope: Tangent) -> Any:
        """A gradient or a Hessian product of the given space, with P applied to it."""
        return slope

    def raised_unit(self, unit: Tangent) -> Any:
        """`raised`, for a unit vector, and scaled to the norm 1 in this space."""
        return unit

    def step_of(self, v: Any) -> Tangent:
        """v as a step in the given space."""
        return v

    def slope_of(self, v: Any) -> Tangent:
        """Undo `raised`."""
        return v

    def lifted(self, operator: Operator) -> Operator:
        """An operator of the given space that commutes with P, as one of this space."""
        return operator


class _Preconditioned(WorkingSpace):
    def __init__(self, space: Space, precondition: Operator, gradient: Tangent) -> None:
        # Projecting applies P anew, so that the two halves of a vector do not drift apart.
        super().__init__(
            lambda u, v: space.inner(u.step, v.slope), lambda v: self.raised(v.slope), space.dim
        )
        self._project, self._precondition = space.project, normalized(space, precondition, gradient)
        self.gradient_length = self.norm(self.raised(gradient))

    def norm(self, v: _Paired) -> Array:
        return vectors.safe_sqrt(self.inner(v, v))

    def raised(self, slope: Tangent) -> _Paired:
        slope = self._project(slope)
        return _Paired(self._precondition(slope), slope)

    def raised_unit(self, unit: Tangent) -> _Paired:
        v = self.raised(unit)
        return vectors.scale(vectors.reciprocal(self.norm(v)), v)

    def step_of(self, v: _Paired) -> Tangent:
        return v.step

    def slope_of(self, v: _Paired) -> Tangent:
        return v.slope

    def lifted(self, operator: Operator) -> Operator:
        return lambda v: _Paired(*map(operator, v))


def working_space(space: Space, precondition: Operator | None, gradient: Tangent) -> WorkingSpace:
    """`gradient` has the norm 1, or is 0."""
    if precondition is None:
        return WorkingSpace(space.inner, space.project, space.dim)
    return _Preconditioned(space, precondition, gradient)
