"""Hessian products as differences of gradients, over steps that are short in the units."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Tangent
from riemannjax.engine.stopping.frame import Frame
from riemannjax.engine.stopping.units import Units
from riemannjax.linalg import vectors

# Variables whose spacings are within this factor share one difference, and lose two digits at most.
_UNEVEN = 100


class Differences:
    """The Hessian as an operator. A coarse variable, one far from 0, needs a long step to clear its
    rounding. Where that is too long for the others, coarse ones get a difference of their own."""

    def __init__(self, frame: Frame, units: Units) -> None:
        self._frame, self._units = frame, units
        spacings = units.of(units.spacings)
        greatest = vectors.max_abs(spacings)
        least = vectors.reciprocal(vectors.max_abs(jax.tree.map(vectors.reciprocal, spacings)))
        is_uneven, middle = greatest > _UNEVEN * least, jnp.sqrt(least) * jnp.sqrt(greatest)
        self._is_coarse = jax.tree.map(lambda spacing: is_uneven & (spacing > middle), spacings)
        #: The evaluations for each product.
        self.evaluations = 1 + is_uneven.astype("int32")

    def __call__(self, v: Tangent) -> Tangent:
        coarse = self._frame.vector(vectors.times(self._is_coarse, self._frame.slopes(v)))

        def add_part(index: Array, total: Tangent) -> Tangent:
            part = vectors.select(index == 0, vectors.subtract(v, coarse), coarse)
            return vectors.add(total, self._along(part))

        return lax.fori_loop(0, self.evaluations, add_part, vectors.zeros_like(v))

    def _along(self, v: Tangent) -> Tangent:
        frame, units = self._frame, self._units
        length, needed = units.stride(frame, v, units.spacings)
        factor = needed * vectors.reciprocal(length)
        change = frame.grad_change_over(frame.kept_inside(vectors.scale(factor, v)))
        return vectors.scale(vectors.reciprocal(factor), change)
