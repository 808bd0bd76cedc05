"""The best approximation of a given rank, differentiable even at repeated singular values."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import Matrix, adjoint, gram, matmul, thin_svd


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def truncated_svd(y: Matrix, rank: int) -> tuple[Matrix, Matrix, Matrix]:
    """Factors u, s, v of the nearest matrix usvᴴ of that rank to y, with s diagonal.

    Derivatives are those of the product. They let s fill in where singular vectors would have to
    turn within their span, and so need a gap only between the values kept and those dropped.
    """
    left, values, right = thin_svd(y)
    return left[:, :rank], jnp.diag(values[:rank]).astype(y.dtype), adjoint(right[:rank])


@truncated_svd.defjvp
def _truncated_svd_jvp(rank: int, primals: Any, tangents: Any) -> Any:
    (y,), (direction,) = primals, tangents
    u, s, v = truncated_svd(y, rank)
    rest = y - matmul(u, s, adjoint(v))
    left, values, right = thin_svd(lax.stop_gradient(y))
    left, right = left[:, rank:], adjoint(right[rank:])
    kept, dropped = values[None, :rank].astype(y.dtype), values[rank:, None].astype(y.dtype)

    # The derivative of yv = us and yᴴu = vsᴴ, outside the spans of u and v.
    def couple(turns: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        du, dv = turns
        return matmul(du, s) - matmul(rest, dv), matmul(dv, adjoint(s)) - gram(rest, du)

    def uncouple(_: Any, sides: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        a, b, ratio = gram(left, sides[0]), gram(right, sides[1]), dropped / kept
        gain = ratio / ((1 - ratio) * (1 + ratio))
        du = sides[0] + matmul(left, gain * (ratio * a + b))
        dv = sides[1] + matmul(right, gain * (ratio * b + a))
        return du / kept, dv / kept

    def transposed(_: Any, sides: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        return vectors.conjugate(uncouple(None, vectors.conjugate(sides)))

    along_v, along_u = matmul(direction, v), gram(direction, u)
    ds = gram(u, along_v)
    sides = along_v - matmul(u, ds), along_u - matmul(v, adjoint(ds))
    du, dv = lax.custom_linear_solve(couple, sides, uncouple, transposed)
    return (u, s, v), (du, ds, dv)
