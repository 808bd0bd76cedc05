"""Tensors of fixed multilinear rank."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import Matrix, Square, gram, matmul
from riemannjax.linalg.matrix_functions.orthonormal import basis_near, polar, positive_qr
from riemannjax.manifolds.conform import as_point
from riemannjax.manifolds.frames.stiefel import Stiefel
from riemannjax.manifolds.low_rank.factored_tensors import FactoredTensors, TensorTangent, rows_at
from riemannjax.manifolds.low_rank.runs import each, unstacked
from riemannjax.manifolds.low_rank.truncated_svd import truncated_svd

Factors = tuple[Array, tuple[Matrix, ...]]


class Tucker(FactoredTensors):
    """Real tensors whose unfolding along axis k has rank `ranks[k]`, with the Frobenius metric.

    A point is `(core, factors)`: an array of shape `ranks`, and a tuple with one matrix for each
    axis, of shape `(shape[k], ranks[k])` and with orthonormal columns. The tensor is the core
    times each factor along its axis, and has the core's norm. The cost receives the point, and must
    depend on the tensor alone. No solver forms the full tensor.

    It has no `exp`, `log` or `dist`. Where a cost is least at a lower rank, solvers slow down.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> manifold = rj.Tucker((2, 3, 4), (2, 2, 2))
    >>> x = manifold.nearest(jnp.arange(24.0).reshape(2, 3, 4))
    >>> manifold.entries(x, [[0, 1, 2], [1, 2, 3]]).round(2).tolist()
    [6.0, 23.0]
    """

    def _check_ranks(self) -> None:
        given = f"got shape={self.shape} and ranks={self.ranks}"
        if len(self.ranks) != len(self.shape):
            raise ValueError(f"Tucker needs one rank for each axis, {given}.")
        if any(r > n for r, n in zip(self.ranks, self.shape, strict=True)):
            raise ValueError(f"Tucker needs each rank to be at most the size of its axis, {given}.")
        if max(self.ranks) ** 2 > math.prod(self.ranks):
            raise ValueError(
                f"Tucker needs each rank to be at most the product of the others, {given}."
            )

    @property
    def dim(self) -> int:
        turns = sum(r * (n - r) for n, r in zip(self.shape, self.ranks, strict=True))
        return math.prod(self.ranks) + turns

    def random_point(self, key: Array) -> Factors:
        """Uniform factors, and a core whose unfoldings have singular values of about 1 or more."""
        core_key, *keys = jax.random.split(key, 1 + len(self.shape))
        core = jax.random.normal(core_key, self.ranks)
        for axis in sorted(range(core.ndim), key=self.ranks.__getitem__):
            core = _folded(positive_qr(_fibres(core, axis))[0], axis, self.ranks)
        sizes = zip(keys, self.shape, self.ranks, strict=True)
        return 1.5 * core, tuple(Stiefel(n, r).random_point(k) for k, n, r in sizes)

    def retract(self, x: Factors, v: TensorTangent) -> Factors:
        """Project x + v onto the spans of its products with x's other factors.

        This agrees with the truncated higher-order SVD to second order. Unlike that, it is smooth
        at repeated singular values; and it divides by no small ones.
        """
        x = core, factors = as_point(self, x)
        target = v._replace(core=core + v.core)
        across = each(gram, _all_fibres(target.core), [q for q, _ in _factored(core)])
        bases = each(
            lambda u, a, w: basis_near(u, matmul(u, a) + w), factors, across, unstacked(v.turns)
        )
        return vectors.total([_seen_in(bases, t) for t in self._terms(x, target)]), tuple(bases)

    def _dense(self, x: Factors) -> Array:
        return _times(*x)

    def _entries(self, x: Factors, indices: Array) -> Array:
        # Multiplying some factors into the core makes a table, of which a sample needs one slice.
        core, factors = x
        axes = sorted(range(core.ndim), key=lambda k: self.shape[k] / self.ranks[k])
        sizes, ranks = ([values[k] for k in axes] for values in (self.shape, self.ranks))

        def numbers(count: int) -> int:
            return (math.prod(sizes[:count]) + len(indices)) * math.prod(ranks[count:])

        count = min(range(1, core.ndim), key=numbers)
        table = _times(core.transpose(axes), [factors[k] for k in axes[:count]])
        places = [indices[:, k] for k in axes]
        slices = rows_at(table.reshape(-1, math.prod(ranks[count:])), places[:count], sizes[:count])
        for k in axes[count:]:
            rows = rows_at(factors[k], [indices[:, k]], [self.shape[k]])
            split = slices.reshape(len(indices), self.ranks[k], slices.shape[1] // self.ranks[k])
            slices = jnp.sum(split * rows[:, :, None], axis=1)
        return slices[:, 0]

    def _overlap(self, x: Factors, y: Factors) -> Array:
        return vectors.dot(_seen_in(y[1], x), y[0])

    def _terms(self, x: Factors, v: TensorTangent) -> list[Factors]:
        core, factors = x
        terms = [(v.core, factors)]
        for axis, (w, (q, _)) in enumerate(zip(unstacked(v.turns), _factored(core), strict=True)):
            terms.append((_folded(q, axis, self.ranks), (*factors[:axis], w, *factors[axis + 1 :])))
        return terms

    def _truncated(self, dense: Array) -> Factors:
        bases = [truncated_svd(_fibres(dense, k), r)[2] for k, r in enumerate(self.ranks)]
        return _times(dense, [u.T for u in bases]), tuple(bases)

    def _orthonormalized(self, x: Factors) -> Factors:
        bases = tuple(each(polar, x[1]))
        return _seen_in(bases, x), bases

    def _parts(self, x: Factors) -> tuple[Array, list[Matrix]]:
        return x[0], list(x[1])

    def _joined(self, core: Array, bases: Sequence[Matrix]) -> Factors:
        return core, tuple(bases)

    def _weights(self, x: Factors) -> list[Square]:
        return [r for _, r in _factored(x[0])]


def _fibres(tensor: Array, axis: int) -> Matrix:
    """The matrix whose rows are the tensor's vectors along an axis."""
    return jnp.moveaxis(tensor, axis, -1).reshape(-1, tensor.shape[axis])


def _all_fibres(tensor: Array) -> list[Matrix]:
    return [_fibres(tensor, axis) for axis in range(tensor.ndim)]


@jax.jit
def _factored(core: Array) -> list[tuple[Matrix, Square]]:
    return each(positive_qr, _all_fibres(core))


def _folded(fibres: Matrix, axis: int, shape: tuple[int, ...]) -> Array:
    return jnp.moveaxis(fibres.reshape(*shape[:axis], *shape[axis + 1 :], -1), -1, axis)


def _times(tensor: Array, matrices: Sequence[Matrix]) -> Array:
    """The tensor times a matrix along each of its first axes."""
    for matrix in matrices:
        tensor = jnp.tensordot(tensor, matrix, (0, 1), precision=lax.Precision.HIGHEST)
    done = len(matrices)
    return jnp.moveaxis(tensor, range(-done, 0), range(done))


def _seen_in(bases: Sequence[Matrix], x: Factors) -> Array:
    """The tensor's coordinates in other orthonormal bases."""
    return _times(x[0], list(map(gram, bases, x[1])))
