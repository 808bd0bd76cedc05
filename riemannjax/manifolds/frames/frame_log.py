"""The shortest path between two n×p orthonormal frames X and Y, from a p×p equation.

Let a geodesic leave X with velocity V, and put A = XᴴV and S = VᴴV. By Edelman, Arias and Smith,
"The geometry of algorithms with orthogonality constraints", it ends at Y = XF + VG, where

    [F; G] = exp([[A, −S], [I, A]])·[I; 0]·exp(−A).

So XᴴY = F + AG, which are p² equations for the p² entries of Z = A − S/2. Newton's method solves
them. Then V is the tangent part of YG⁻¹, its squared length is tr S, and the gradient of that in
XᴴY is −2G⁻ᴴ. No basis of (I − XXᴴ)Y is needed, so the rank of that does not matter.

The geodesic is the one shortest path if ‖V‖₂ < π. It obeys Ÿ = −Y·S(t), where S(t) has the
eigenvalues of S. So a path Y + D of frames with the same ends has an energy that is greater by
∫ ‖Ḋ‖² − tr(D·S(t)·Dᴴ) dt, and by Wirtinger's inequality that is at least (π² − ‖S‖₂)·∫ ‖D‖² dt.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Operator, Real
from riemannjax.linalg import vectors
from riemannjax.linalg.krylov.gmres import gmres
from riemannjax.linalg.matrices import (
    Matrix,
    Square,
    adjoint,
    gram,
    identity_like,
    matmul,
    skew,
    sym,
)

_MAX_NEWTON_STEPS = 30
# Between VᴴV and S. Frames that were rounded to three decimals stay within it.
_MAX_MISMATCH = 0.02
# Enough for round-off where ‖V‖₂ <= π.
_SQUARINGS, _DEGREE = 4, 13


def _squared(e: Square) -> Square:
    """(I + e)² − I."""
    return 2 * e + matmul(e, e)


def _expm1(a: Square) -> Square:
    """exp(a) − I, with a fixed scaling. Its derivatives compile far faster than those of `expm`."""
    small = a / 2**_SQUARINGS

    def horner(tail: Square, order: Array) -> tuple[Square, None]:
        return (small + matmul(small, tail)) / order, None

    series, _ = lax.scan(horner, jnp.zeros_like(a), jnp.arange(_DEGREE, 0, -1).astype(a.dtype))
    return lax.scan(lambda e, _: (_squared(e), None), series, length=_SQUARINGS)[0]


def _end(z: Square) -> tuple[Square, tuple[Square, Square]]:
    """XᴴY − I for the geodesic that Z stands for; and with it G and exp(−A/2)."""
    p, spin, identity = len(z), skew(z), identity_like(z)
    flow = _expm1(jnp.block([[spin, 2 * sym(z)], [identity, spin]]))[:, :p]
    half = _expm1(-spin / 2)
    back = _squared(half)
    flow += matmul(flow, back)
    return flow[:p] + back + matmul(spin, flow[p:]), (flow[p:], identity + half)


def _inverse(a: Square) -> Square:
    with jax.default_matmul_precision("highest"):
        return jnp.linalg.inv(a)


def _linearized(z: Square) -> tuple[Square, Operator, Operator]:
    """XᴴY − I, its Jacobian times a preconditioner, and that preconditioner.

    The Jacobian's eigenvalues circle the origin where A is large, and GMRES would stall. As seen
    from the geodesic's midpoint, and with A and S + A² as the unknowns, they lie to its right.
    """
    offset, jacobian, parts = jax.linearize(_end, z, has_aux=True)
    spin, (g, half) = lax.stop_gradient((skew(z), parts))
    after = matmul(_inverse(g), half)
    before = matmul(adjoint(half), after, half)

    def precondition(miss: Square) -> Square:
        middle = matmul(before, miss, after)
        turn = skew(middle)
        return turn + sym(matmul(half, middle, adjoint(half)) + matmul(spin, turn))

    return offset, lambda miss: jacobian(precondition(miss)), precondition


def _solve(operator: Operator, right: Square, accuracy: Real) -> Square:
    return gmres(operator, right, accuracy=accuracy, memory=40, max_steps=1000)


@jax.custom_jvp
def _shoot(offset: Square) -> Square:
    """The Z of the shortest geodesic with XᴴY − I = offset, or NaN."""
    half_precision = vectors.epsilon(offset) ** 0.5

    def unfinished(carry: Any) -> Array:
        _, change, steps = carry
        return (change > half_precision) & (steps < _MAX_NEWTON_STEPS)

    def newton_step(carry: Any) -> Any:
        z, _, steps = carry
        reached, operator, precondition = _linearized(z)
        miss = offset - reached
        accuracy = jnp.clip(vectors.max_abs(miss), half_precision, 0.01)
        step = precondition(_solve(operator, miss, accuracy))
        return z + step, vectors.max_abs(step) / jnp.maximum(1, vectors.max_abs(z)), steps + 1

    z, change, _ = lax.while_loop(unfinished, newton_step, (offset, vectors.max_abs(offset), 0))
    # Round-off in V grows as ε/(π − ‖V‖₂)², so the limit keeps a margin.
    limit = math.pi - half_precision**0.5
    shortest = vectors.all_finite(jnp.linalg.cholesky(limit**2 * identity_like(z) + 2 * sym(z)))
    return jnp.where((change <= half_precision) & shortest, z, jnp.nan)


@_shoot.defjvp
def _shoot_jvp(primals: Any, tangents: Any) -> tuple[Square, Square]:
    z = _shoot(*primals)
    _, operator, precondition = _linearized(z)
    solve = functools.partial(_solve, accuracy=4 * vectors.epsilon(z))
    return z, precondition(lax.custom_linear_solve(operator, tangents[0], solve, solve))


def _offset(x: Matrix, y: Matrix) -> Square:
    """XᴴY − I, in a form that does not cancel where the frames are close."""
    return skew(gram(x, y - x)) - gram(y - x, y - x) / 2


@jax.jit
def _geodesic(x: Matrix, y: Matrix) -> tuple[Matrix, Array, Square]:
    """V, tr S and G⁻¹."""
    z = _shoot(_offset(x, y))
    _, (g, _) = _end(z)
    stretch = _inverse(g)
    v = matmul(x, skew(z)) + matmul(y - x - matmul(x, gram(x, y - x)), stretch)
    # Frames that are a little off the manifold can pass for ones just within the limit.
    consistent = vectors.max_abs(gram(v, v) + 2 * sym(z)) <= _MAX_MISMATCH
    # A factor, unlike a selection, makes the derivatives NaN too.
    return vectors.scale(jnp.where(consistent, 1, jnp.nan), (v, -2 * jnp.trace(z).real, stretch))


def frame_log(x: Matrix, y: Matrix) -> Matrix:
    """The velocity V of the shortest geodesic from x to y; NaN unless ‖V‖₂ < π."""
    return _geodesic(x, y)[0]


@jax.custom_jvp
def frame_squared_dist(x: Matrix, y: Matrix) -> Array:
    """The squared length of `frame_log`. Its first derivative takes no linear solve."""
    return _geodesic(x, y)[1]


@frame_squared_dist.defjvp
def _squared_dist_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, value, stretch = _geodesic(*primals)
    return value, -2 * vectors.dot(adjoint(stretch), jax.jvp(_offset, primals, tangents)[1])
