"""The nearest point of a set h(y) = 0, for vectors y and independent equations h.

`h` is a callable pytree, and derivatives reach its leaves.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from riemannjax._base import Operator
from riemannjax.linalg import Space, vectors
from riemannjax.linalg.krylov.truncated_cg import truncated_cg
from riemannjax.linalg.matrices import Matrix, matmul

Equations = Callable[[Array], Array]

# Near the set a few passes suffice. Far from a thin one, Gauss–Newton steps zigzag for hundreds.
_MAX_RESTORING_PASSES = 500
_MAX_DESCENT_PASSES = 100


def _apply(a: Matrix, v: Array) -> Array:
    return matmul(a, v[:, None])[:, 0]


class Linearization(NamedTuple):
    """The equations at a point, with their Jacobian J as Jᵀ = normals·triangle."""

    values: Array
    normals: Matrix
    triangle: Matrix

    def tangent_part(self, v: Array) -> Array:
        return v - _apply(self.normals, _apply(self.normals.T, v))

    def shortest(self, change: Array) -> Array:
        """The shortest d with Jd = change."""
        return _apply(self.normals, solve_triangular(self.triangle.T, change, lower=True))

    def multipliers(self, v: Array) -> Array:
        """The λ for which Jᵀλ is the normal part of v."""
        return solve_triangular(self.triangle, _apply(self.normals.T, v))

    @property
    def slopes(self) -> Array:
        """The length of each equation's gradient."""
        return jax.vmap(vectors.norm, 1)(self.triangle)

    def defect(self, y: Array) -> Array:
        """The relative distance to the set, to first order; infinite if J lacks full rank."""
        sines = jnp.abs(jnp.diagonal(self.triangle)) / self.slopes
        distance = vectors.max_abs(self.shortest(self.values)) / jnp.maximum(1, vectors.max_abs(y))
        return jnp.where(jnp.all(sines > 100 * vectors.epsilon(y)), distance, jnp.inf)


@jax.jit
def linearize(h: Equations, y: Array) -> Linearization:
    """Evaluate the equations at y and factor their Jacobian."""
    jacobian, values = jax.jacrev(lambda y: (h(y),) * 2, has_aux=True)(y)
    with jax.default_matmul_precision("highest"):
        return Linearization(values, *jnp.linalg.qr(jacobian.T))


class _Search(NamedTuple):
    """A damped Newton iteration, which next tries y + share·step."""

    y: Array
    at: Linearization
    step: Array
    share: Array
    done: Array
    passes: Array


def _search(
    h: Equations, start: Array, one_pass: Callable[[_Search], _Search], limit: int
) -> _Search:
    """Pass 0 has a zero step and is to be accepted, so that h needs no call site of its own."""
    shapes = jax.eval_shape(linearize, h, start)
    unknown = jax.tree.map(lambda leaf: jnp.full(leaf.shape, jnp.nan, leaf.dtype), shapes)
    one = jnp.ones((), start.dtype)
    return lax.while_loop(
        lambda s: ~s.done & (s.passes < limit),
        lambda s: one_pass(s)._replace(passes=s.passes + 1),
        _Search(start, unknown, jnp.zeros_like(start), one, jnp.bool_(False), jnp.int32(0)),
    )


def _moved(s: _Search, better: Array, y: Array, at: Linearization, step: Array) -> _Search:
    accepted = s._replace(y=y, at=at, step=step, share=jnp.minimum(2 * s.share, 1))
    return vectors.select(better | (s.passes == 0), accepted, s._replace(share=s.share / 2))


def _restore(h: Equations, start: Array) -> tuple[Array, Linearization]:
    """Some point of the set near `start`, by Gauss–Newton steps; NaN if they find none."""
    epsilon = vectors.epsilon(start)

    def one_pass(s: _Search) -> _Search:
        y = s.y + s.share * s.step
        at = linearize(h, y)
        step = -at.shortest(at.values)
        new, old = (vectors.norm(values / s.at.slopes) for values in (at.values, s.at.values))
        fell = (new < old) | (s.passes == 0)
        # To insist on a smaller residual would mean creeping along every narrow valley of h.
        nearer = vectors.norm(step) < vectors.norm(s.step)
        s = _moved(s, (fell | nearer) & vectors.all_finite(step), y, at, step)
        # A short step that does not help has met the round-off in h.
        negligible = jnp.where(fell, epsilon, epsilon**0.5)
        length = vectors.max_abs(s.step)
        return s._replace(done=~(s.share * length > negligible * vectors.max_abs(s.y)))

    last = _search(h, start, one_pass, _MAX_RESTORING_PASSES)
    return jnp.where(last.at.defect(last.y) <= epsilon**0.5, last.y, jnp.nan), last.at


def _lagrangian_gradient(h: Equations, z: Array, y: Array, multipliers: Array) -> Array:
    return y - z + jax.vjp(h, y)[1](multipliers)[0]


def _lagrangian_hessian(h: Equations, z: Array, y: Array, at: Linearization) -> Operator:
    multipliers = at.multipliers(z - y)
    return jax.linearize(lambda y: _lagrangian_gradient(h, z, y, multipliers), y)[1]


def _descent_step(hessian: Operator, at: Linearization, gradient: Array, distance: Array) -> Array:
    """Newton's step, cut off at twice the distance from z: the nearest point is no farther away.

    Beyond a centre of curvature, the plain step would head for a saddle or the farthest point.
    """
    inverse, epsilon = vectors.reciprocal(size := vectors.norm(gradient)), vectors.epsilon(gradient)
    found = truncated_cg(
        Space(vectors.dot, at.tangent_part, len(gradient)),
        at.tangent_part(gradient) * inverse,
        hessian,
        None,
        radius=jnp.minimum(2 * distance * inverse, 1 / epsilon),
        residual_tol=lambda _: jnp.asarray(epsilon**0.5, size.dtype),
        max_steps=2 * len(gradient),
        active=jnp.bool_(True),
    )
    return size * found.step


@jax.custom_jvp
def _closest(h: Equations, z: Array) -> Array:
    epsilon = vectors.epsilon(z)

    def one_pass(s: _Search) -> _Search:
        y, at = _restore(h, s.y + s.share * s.step)
        gradient = at.tangent_part(y - z)
        size, distance = vectors.norm(y), vectors.norm(y - z)
        step = _descent_step(_lagrangian_hessian(h, z, y, at), at, gradient, distance)
        growth = vectors.dot(y - s.y, (y - z) + (s.y - z))
        better = growth <= 16 * epsilon * size * distance
        settled = (s.passes > 0) & (s.share * vectors.norm(s.step) <= epsilon**0.75 * size)
        critical = better & (vectors.norm(gradient) <= 4 * epsilon * (size + distance))
        s = _moved(s, better, y, at, step)
        return s._replace(done=settled | critical | ~vectors.all_finite(s.y))

    last = _search(h, z, one_pass, _MAX_DESCENT_PASSES)
    offset = last.y - z
    scale = jnp.maximum(1, vectors.norm(last.y)) + vectors.norm(offset)
    found = vectors.norm(last.at.tangent_part(offset)) <= epsilon**0.5 * scale
    return jnp.where(found, last.y, jnp.nan)


@_closest.defjvp
def _closest_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    h, z = primals
    y = closest(h, z)
    at = linearize(h, y)
    multipliers = at.multipliers(z - y)
    _, (imbalance, violation) = jax.jvp(
        lambda h, z: (_lagrangian_gradient(h, z, y, multipliers), h(y)), primals, tangents
    )
    hessian = _lagrangian_hessian(h, z, y, at)

    def reduced(v: Array) -> Array:
        tangent = at.tangent_part(v)
        return at.tangent_part(hessian(tangent)) + v - tangent

    def solve(operator: Operator, right: Array) -> Array:
        size = vectors.norm(right)  # the squares of a cost's tiny or huge gradient would not fit
        unit = right * vectors.reciprocal(size)
        return size * jax.scipy.sparse.linalg.cg(operator, unit, tol=vectors.epsilon(y))[0]

    across = -at.shortest(violation)
    right = -at.tangent_part(imbalance + hessian(across))
    along = lax.custom_linear_solve(reduced, right, solve, symmetric=True)
    return y, across + at.tangent_part(along)


#: `closest(h, z)`: a y with h(y) = 0 and z − y normal to the set, found by descent on ‖y − z‖;
#: NaN if the search fails. Derivatives come from those two conditions.
closest = jax.jit(_closest)
