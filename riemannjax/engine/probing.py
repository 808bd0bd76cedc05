"""Measuring round-off: how the cost and the gradient respond when x is slightly wrong."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Ambient, Operator, Real, Tangent
from riemannjax.engine import roundoff
from riemannjax.linalg import fused_loop, vectors
from riemannjax.manifolds import TangentSpace
from riemannjax.objective import Iterate, Objective, iterate_at

#: The error that arithmetic leaves in x, in units of the machine epsilon.
ROUNDING = 2


class Response(NamedTuple):
    """What errors in x do. Coarse ones have the size of `roundoff.relative_resolution`."""

    #: The change in the gradient under a coarse error: the default tolerance.
    tol: Array
    #: That change over the error's length.
    stiffness: Array
    #: Whether opposite coarse errors fail to have opposite effects, as at a kink.
    rough: Array
    #: The greatest change in the cost under a coarse error, and under rounding.
    coarse_change: Array
    rounding_change: Array
    #: The change in each coordinate of the gradient under rounding, scaled up to a coarse error.
    grad_noise: Any
    #: The sum of the changes in the gradient over a pair of opposite rounding errors, which is
    #: round-off alone. It is the mean of all pairs.
    grad_error: Tangent
    #: Σ|xᵢ|·|Hx|ᵢ, roughly: the cost's response to relative errors in x, over their square.
    energy: Array
    #: How far rounding moves each coordinate of x, in the metric.
    blur: Any
    evaluations: Array


def _moved(objective: Objective, at: Iterate, shift: Ambient, error: Any = None) -> Any:
    """The changes in the cost and in the gradient. The point may leave the manifold slightly."""
    there = iterate_at(objective, vectors.add(at.x, shift), error)
    change = vectors.subtract(there.grad, at.grad)
    return there.value - at.value, objective.manifold.to_tangent(at.x, change)


def respond(
    objective: Objective,
    at: Iterate,
    least_size: Array,
    pairs: int | Array,
    wanted_below: Real,
    trim: Operator = lambda v: v,
) -> Response:
    """Probe with a coarse error; if the gradient is within `wanted_below` times its effect, also
    with the opposite one and with `pairs` pairs of opposite rounding errors.

    Errors are relative to each entry, so that units do not matter. The coarse one also has a length
    relative to `least_size`, since a relative error of a vanishing x is no error at all.
    `trim` may shorten that part in variables for which it would be a long way.
    """
    manifold, x = objective.manifold, at.x
    space = TangentSpace(manifold, x)
    coarse, fine = roundoff.relative_resolution(x), ROUNDING * vectors.epsilon(x)
    # Next to a face, the least entry would take up the whole length.
    drift = (space.unwhiten if space.has_faces else space.project)(vectors.fixed_noise(at.grad, 2))
    drift = vectors.scale(coarse * least_size * vectors.reciprocal(manifold.norm(x, drift)), drift)
    drift = space.kept_inside(manifold.velocity(x, trim(drift)))

    def with_floor(tol: Array) -> Array:
        if not space.has_faces:
            return tol
        # In a corner the probes have no room, and say nothing of the gradient's round-off.
        return jnp.maximum(tol, 4 * roundoff.gradient_noise(objective, at))

    def unfinished(carry: Any) -> Array:
        found = carry[0]
        wanted = (found.evaluations > 1) | (at.grad_norm <= wanted_below * with_floor(found.tol))
        return (found.evaluations == 0) | (wanted & (found.evaluations < 2 + 2 * pairs))

    def probe(carry: Any) -> Any:
        old, previous = carry
        pair, second = old.evaluations // 2, old.evaluations % 2 == 1
        is_coarse, sign = pair == 0, jnp.where(second, -1, 1)
        size = sign.astype(at.value.dtype) * jnp.where(is_coarse, coarse, fine)
        errors, grad_errors = (
            vectors.scale(size, vectors.fixed_noise(x, 15_485_863 * pair + salt))
            for salt in (1, 104_729)
        )
        shift = jax.tree.map(lambda a, e: e * jnp.abs(a).astype(a.dtype), x, errors)
        if space.has_faces:
            shift = space.kept_inside(shift)
        shift = vectors.add_scaled(shift, jnp.where(is_coarse, sign, 0), drift)
        value_change, change = _moved(objective, at, shift, grad_errors)

        offset, effect = (space.moduli(v) for v in (manifold.project(x, shift), change))
        length, strength = vectors.norm(offset), vectors.norm(effect)
        # Opposite changes have the inner product −1, and unrelated ones about 0.
        grad_error = vectors.add_scaled(old.grad_error, 1 / jnp.maximum(pairs, 1), change)
        change = vectors.scale(vectors.reciprocal(jnp.where(second, old.tol, strength)), change)
        opposed = manifold.inner(x, change, previous)
        rough = ~(3 * (1 + (strength / old.tol) ** 2) + 10 * opposed <= 0) & (
            strength + old.tol > 0
        )
        if_coarse = old._replace(
            tol=jnp.where(second, jnp.minimum(old.tol, strength), strength),
            stiffness=strength * vectors.reciprocal(length),
            rough=second & rough,
            coarse_change=jnp.maximum(old.coarse_change, jnp.abs(value_change)),
        )
        if_fine = old._replace(
            rounding_change=jnp.maximum(old.rounding_change, jnp.abs(value_change)),
            grad_noise=jax.tree.map(
                jnp.maximum, old.grad_noise, vectors.scale(coarse / fine, effect)
            ),
            grad_error=grad_error,
            energy=jnp.maximum(old.energy, vectors.dot(effect, vectors.scale(fine**-2, offset))),
            blur=jax.tree.map(jnp.maximum, old.blur, offset),
        )
        found = vectors.select(is_coarse, if_coarse, if_fine)
        return found._replace(evaluations=old.evaluations + 1), change

    zero = jnp.zeros_like(at.value)
    silence = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, zero.dtype), at.grad)
    origin, false = vectors.zeros_like(at.grad), jnp.bool_(False)
    first = Response(zero, zero, false, zero, zero, silence, origin, zero, silence, jnp.int32(0))
    found = fused_loop(unfinished, probe, (first, origin))[0]
    return found._replace(tol=with_floor(found.tol))


def gradient_differences(objective: Objective, at: Iterate, response: Response) -> Operator:
    """Hessian products with unit vectors, at one evaluation each.

    The step moves no coordinate by more than √ε of its size. For one that vanishes, the size is the
    length over which the stiffest direction would change the cost by as much as it is.
    """
    manifold, x, epsilon = objective.manifold, at.x, vectors.epsilon(at.x)
    moduli = TangentSpace(manifold, x).moduli
    least = jnp.sqrt((jnp.abs(at.value) + response.energy) * vectors.reciprocal(response.stiffness))
    sizes = jax.tree.map(lambda blur: blur / (ROUNDING * epsilon) + least, response.blur)

    def product(unit: Tangent) -> Tangent:
        pace = vectors.max_abs(jax.tree.map(jnp.divide, moduli(unit), sizes))
        length = epsilon**0.5 * jnp.fmin(1 / pace, manifold.typical_distance(x))
        shift = vectors.scale(length, manifold.velocity(x, unit))
        return vectors.scale(1 / length, _moved(objective, at, shift)[1])

    return product
