"""Embeddings and kernels of a network, held at norm 1."""

from riemannjax._base import Real, static
from riemannjax.manifolds.array_manifold import SymmetricSpace
from riemannjax.manifolds.rearranged import Axes, Rearranged, checked_axes, checked_shape
from riemannjax.manifolds.spheres.sphere import Oblique


class UnitNorm(Rearranged, SymmetricSpace):
    """Real arrays with norm 1 along `axes`: one `Sphere` for each index of the other axes.

    >>> import riemannjax as rj
    >>> rj.UnitNorm((2, 2), axes=0).nearest([[0, -2], [4, 0]]).tolist()
    [[0.0, -1.0], [1.0, 0.0]]
    """

    shape: tuple[int, ...] = static()
    axes: tuple[int, ...] = static()

    def __init__(self, shape: Axes, axes: Axes = -1) -> None:
        shape = checked_shape("UnitNorm", shape)
        self._set(shape=shape, axes=checked_axes("UnitNorm: axes", axes, shape))
        if not self.axes:
            raise ValueError("UnitNorm needs at least one axis to take the norm along.")

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def _order(self) -> tuple[int, ...]:
        return *self._other_axes(*self.axes), *self.axes

    @property
    def _model(self) -> Oblique:
        return Oblique(self._length(self._other_axes(*self.axes)), self._length(self.axes))

    @property
    def curvature_bounds(self) -> tuple[Real, Real]:
        return self._model.curvature_bounds
