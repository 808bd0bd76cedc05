"""Sequences of mutually orthogonal subspaces."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from riemannjax._base import static, validate
from riemannjax.linalg.matrices import gram, matmul, sym
from riemannjax.manifolds.frames.stiefel import Frames


class Flag(Frames):
    """Mutually orthogonal subspaces of given dimensions, side by side in an orthonormal matrix.

    A point is n×Σsizes, and the cost must depend on the span of each block of columns alone. The
    first block, the first two, and so on, span the nested subspaces of the flag. The metric is
    Re tr(UᴴV), and a tangent vector turns no block within itself. There is no `log` or `dist`.

    Args:
        sizes: the number of columns in each block. They sum to at most n.
        field, retraction: as for `Stiefel`.

    >>> import jax, jax.numpy as jnp, riemannjax as rj
    >>> flags, a = rj.Flag(4, (1, 2)), jnp.diag(jnp.array([1.0, 2, 3, 4]))
    >>> cost = lambda x: -jnp.sum(x * (a @ x) * jnp.array([[2, 1, 1]]))  # one weight for a block
    >>> x = rj.minimize(cost, flags, flags.random_point(jax.random.key(0))).x
    >>> round(float(x[:, 0] @ a @ x[:, 0]), 3)
    4.0
    """

    n: int
    sizes: Sequence[int] = static()
    field: type = static(default=float, kw_only=True)

    def __post_init__(self) -> None:
        self._check_sizes("n")
        self._check_retraction("polar", "qr", "exp")
        if not np.iterable(self.sizes):
            raise TypeError(f"Flag: sizes must be a sequence such as (1, 2), got {self.sizes!r}.")
        self._set(sizes=tuple(validate.size("Flag: each size", size) for size in self.sizes))
        if not 0 < sum(self.sizes) <= self.n:
            raise ValueError(
                f"Flag needs 1 <= sum(sizes) <= n, got n={self.n} and sizes={self.sizes}. The "
                "sizes are those of the blocks, not of the nested subspaces."
            )

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.n, sum(self.sizes)

    @property
    def dim(self) -> int:
        parts = *self.sizes, self.n - sum(self.sizes)
        return (self.n**2 - sum(size**2 for size in parts)) // 2 * self._reals_per_entry

    @property
    def _same_block(self) -> np.ndarray:
        block = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return np.equal.outer(block, block)

    def project(self, x: Array, v: Array) -> Array:
        along = gram(x, v)
        return v - matmul(x, jnp.where(self._same_block, along, sym(along)))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Project v, after turning each block from its basis in x to its basis in y."""
        return self.project(y, matmul(v, jnp.where(self._same_block, gram(x, y), 0)))
