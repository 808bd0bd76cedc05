"""The kernels of a network, held orthonormal."""

from riemannjax._base import static
from riemannjax.manifolds.frames.stiefel import Stiefel
from riemannjax.manifolds.manifold import Manifold
from riemannjax.manifolds.product import Power
from riemannjax.manifolds.rearranged import Axes, Rearranged, checked_axes, checked_shape


class Orthonormal(Rearranged):
    """Real arrays that, seen as a matrix, are orthonormal along its shorter side.

    By default that is the matrix that `jax.nn.initializers.orthogonal` makes orthonormal. The
    geometry is that of `Stiefel`.

    Args:
        column_axes: the axes that together count the matrix's columns.
        batch_axes: axes along which separate matrices are stacked, such as scanned layers. All
            remaining axes count the rows.

    >>> import jax, riemannjax as rj
    >>> kernel = jax.nn.initializers.orthogonal()(jax.random.key(0), (3, 3, 4, 8))
    >>> bool(rj.Orthonormal(kernel.shape).contains(kernel))
    True
    """

    shape: tuple[int, ...] = static()
    column_axes: tuple[int, ...] = static()
    batch_axes: tuple[int, ...] = static()

    def __init__(self, shape: Axes, column_axes: Axes = -1, batch_axes: Axes = ()) -> None:
        shape = checked_shape("Orthonormal", shape)
        columns = checked_axes("Orthonormal: column_axes", column_axes, shape)
        batch = checked_axes("Orthonormal: batch_axes", batch_axes, shape)
        self._set(shape=shape, column_axes=columns, batch_axes=batch)
        if not columns or set(columns) & set(batch) or not self._other_axes(*columns, *batch):
            raise ValueError(
                "Orthonormal needs axes of their own for the columns and for the rows, got the "
                f"shape {shape} with column_axes={column_axes!r} and batch_axes={batch_axes!r}."
            )

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def _sides(self) -> list[tuple[int, ...]]:
        """The axes of the longer side, and those of the shorter."""
        rows = self._other_axes(*self.column_axes, *self.batch_axes)
        return sorted([rows, self.column_axes], key=self._length, reverse=True)

    @property
    def _order(self) -> tuple[int, ...]:
        return sum(self._sides, self.batch_axes)

    def _frames(self, n: int, p: int) -> Manifold:
        return Stiefel(n, p)

    @property
    def _model(self) -> Manifold:
        frames = self._frames(*map(self._length, self._sides))
        return Power(frames, self._length(self.batch_axes)) if self.batch_axes else frames
