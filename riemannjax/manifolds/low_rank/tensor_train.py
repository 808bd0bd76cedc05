"""Tensors of fixed tensor-train rank."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax.linalg.matrices import Matrix, Square, gram, matmul
from riemannjax.linalg.matrix_functions.orthonormal import basis_near, polar, positive_qr
from riemannjax.manifolds.conform import as_point
from riemannjax.manifolds.frames.stiefel import Stiefel
from riemannjax.manifolds.low_rank.factored_tensors import FactoredTensors, TensorTangent, rows_at
from riemannjax.manifolds.low_rank.runs import each, sweep, unstacked
from riemannjax.manifolds.low_rank.truncated_svd import truncated_svd

Cores = tuple[Array, ...]


class TensorTrain(FactoredTensors):
    """Real tensors with the entries G₁[:, i₁, :] ⋯ G_d[:, i_d, :], with the Frobenius metric.

    A point is the tuple of the d cores. The k-th has the shape `(r[k], shape[k], r[k + 1])` for
    `r = (1, *ranks, 1)`. Each but the last has orthonormal columns once its first two axes are
    joined, so the tensor has the last one's norm. The cost receives the cores, and must depend on
    the tensor alone. No solver forms the full tensor.

    It has no `exp`, `log` or `dist`. Where a cost is least at a lower rank, solvers slow down.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> manifold = rj.TensorTrain((2, 3, 4), (2, 2))
    >>> x = manifold.nearest(jnp.arange(24.0).reshape(2, 3, 4))
    >>> [core.shape for core in x], round(float(manifold.entries(x, [1, 2, 3])), 2)
    ([(1, 2, 2), (2, 3, 2), (2, 4, 1)], 23.0)
    """

    def _check_ranks(self) -> None:
        given = f"got shape={self.shape} and ranks={self.ranks}"
        if len(self.ranks) != len(self.shape) - 1:
            raise ValueError(f"TensorTrain needs d − 1 ranks for d axes, the inner ones, {given}.")
        for before, n, after in self._core_shapes:
            if before > n * after or after > n * before:
                raise ValueError(
                    "TensorTrain needs each rank to be at most a neighbouring rank (1 at the ends) "
                    f"times the size between them, {given}: a core would be {(before, n, after)}."
                )

    @property
    def _core_shapes(self) -> list[tuple[int, int, int]]:
        return list(zip((1, *self.ranks), self.shape, (*self.ranks, 1), strict=True))

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self._core_shapes)) - sum(r**2 for r in self.ranks)

    def random_point(self, key: Array) -> Cores:
        """Uniform orthonormal cores, and a last one that gives singular values of about 1."""
        *keys, last_key = jax.random.split(key, len(self.shape))
        *shapes, (rank, size, _) = self._core_shapes
        bases = [
            Stiefel(a * n, b).random_point(k) for k, (a, n, b) in zip(keys, shapes, strict=True)
        ]
        last = Stiefel(size, rank).random_point(last_key).T[:, :, None]
        return self._joined(2 * math.sqrt(max(self.ranks) / rank) * last, bases)

    def retract(self, x: Cores, v: TensorTangent) -> Cores:
        """Project x + v, core by core, onto the span of its product with x's later cores.

        This agrees with rounding by SVDs to second order. Unlike that, it is smooth at repeated
        singular values; and it divides by no small ones.
        """
        x = as_point(self, x)
        (target,) = self._terms(x, v._replace(core=x[-1] + v.core))

        def backward(later: Matrix, own: Array, unit: Array) -> tuple[Matrix, Matrix]:
            overlap = matmul(_wide(_then(own, later)), _wide(unit).T)
            return overlap, overlap

        def forward(
            earlier: Matrix, own: Array, old: Array, later: Matrix
        ) -> tuple[Matrix, Matrix]:
            block = _tall(_after(earlier, own))
            basis = basis_near(_tall(old), matmul(block, later))
            return gram(basis, block), basis

        _, overlaps = sweep(backward, _one(x), target[:0:-1], _from_the_right(x)[0][::-1])
        earlier, bases = sweep(forward, _one(x), target[:-1], x[:-1], overlaps[::-1])
        return self._joined(_after(earlier, target[-1]), bases)

    def _dense(self, x: Cores) -> Array:
        return _merged(x).reshape(self.shape)

    def _entries(self, x: Cores, indices: Array) -> Array:
        # Runs of cores are multiplied out into tables that are no larger than the samples.
        rows, start, order = jnp.ones((len(indices), 1), x[0].dtype), 0, len(x)
        for end in range(1, order + 1):
            if end < order and end + 1 - start < order:
                longer = x[start].shape[0] * math.prod(self.shape[start : end + 1])
                if longer * x[end].shape[2] <= len(indices):
                    continue
            table = _merged(x[start:end]).transpose(1, 0, 2)
            slices = rows_at(table, list(indices.T[start:end]), self.shape[start:end])
            rows, start = jnp.sum(rows[:, :, None] * slices, axis=1), end
        return rows[:, 0]

    def _overlap(self, x: Cores, y: Cores) -> Array:
        return _overlap(x, y)

    def _terms(self, x: Cores, v: TensorTangent) -> list[Cores]:
        # One train of twice the ranks. Its first half is the terms whose change is still to come.
        def doubled(own: Array, change: Array, unit: Array) -> Array:
            rows = jnp.dstack([own, change]), jnp.dstack([jnp.zeros_like(unit), unit])
            return jnp.concatenate(rows)

        changes, unit = self._joined(v.core, unstacked(v.turns)), _from_the_right(x)[0]
        middle = each(doubled, x[1:-1], changes[1:-1], unit[:-1])
        return [(jnp.dstack([x[0], changes[0]]), *middle, jnp.concatenate([v.core, unit[-1]]))]

    def _truncated(self, dense: Array) -> Cores:
        bases, rest = [], dense
        for before, n, after in self._core_shapes[:-1]:
            u, s, v = truncated_svd(rest.reshape(before * n, -1), after)
            bases.append(u)
            rest = matmul(s, v.T)
        return self._joined(rest[:, :, None], bases)

    def _orthonormalized(self, x: Cores) -> Cores:
        def step(earlier: Matrix, core: Array) -> tuple[Matrix, Matrix]:
            block = _tall(_after(earlier, core))
            basis = polar(block)
            return gram(basis, block), basis

        earlier, bases = sweep(step, _one(x), x[:-1])
        return self._joined(_after(earlier, x[-1]), bases)

    def _parts(self, x: Cores) -> tuple[Array, list[Matrix]]:
        return x[-1], list(map(_tall, x[:-1]))

    def _joined(self, core: Array, bases: Sequence[Matrix]) -> Cores:
        return *(u.reshape(shape) for u, shape in zip(bases, self._core_shapes, strict=False)), core

    def _weights(self, x: Cores) -> list[Square]:
        return _from_the_right(x)[1]


def _one(x: Cores) -> Square:
    return jnp.ones((1, 1), x[0].dtype)


def _tall(core: Array) -> Matrix:
    return core.reshape(-1, core.shape[2])


def _wide(core: Array) -> Matrix:
    return core.reshape(core.shape[0], -1)


def _after(matrix: Matrix, core: Array) -> Array:
    return matmul(matrix, _wide(core)).reshape(len(matrix), *core.shape[1:])


def _then(core: Array, matrix: Matrix) -> Array:
    return matmul(_tall(core), matrix).reshape(*core.shape[:2], -1)


def _merged(cores: Cores) -> Array:
    """One core in place of a run of them."""
    product = cores[0]
    for core in cores[1:]:
        product = matmul(_tall(product), _wide(core)).reshape(len(product), -1, core.shape[2])
    return product


@jax.jit
def _from_the_right(x: Cores) -> tuple[list[Array], list[Square]]:
    """The cores after the first with orthonormal rows, and the R with cores k… = Rᵀ·(those)."""

    def step(weight: Square, core: Array) -> tuple[Square, tuple[Array, Square]]:
        q, r = positive_qr(_wide(_then(core, weight.T)).T)
        return r, (q.T.reshape(core.shape), r)

    found = sweep(step, _one(x), x[:0:-1])[1][::-1]
    return [unit for unit, _ in found], [weight for _, weight in found]


@jax.jit
def _overlap(x: Cores, y: Cores) -> Array:
    def step(earlier: Matrix, own: Array, other: Array) -> tuple[Matrix, None]:
        return gram(_tall(other), _tall(_after(earlier, own))), None

    return sweep(step, _one(x), x, y)[0][0, 0]
