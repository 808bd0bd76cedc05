"""What round-off allows: the resolution of x, and when a change in the cost means nothing."""

import math

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Point, Tangent
from riemannjax.linalg import vectors
from riemannjax.objective import Iterate, Objective


def relative_resolution(x: Point) -> float:
    """The relative error in x that the default tolerance stands for: 16 ulps in float32."""
    return 2e-6 if vectors.is_single(x) else 1e-10


def gradient_noise(objective: Objective, iterate: Iterate) -> Array:
    """A low estimate of the round-off in the gradient, which costs no evaluation."""
    sensitivity = iterate.value_scale - jnp.abs(iterate.value)
    length = objective.manifold.typical_distance(iterate.x)
    return 2 * vectors.epsilon(iterate.x) * sensitivity / length


def value_noise(iterate: Iterate) -> Array:
    """A bound on the round-off in a difference of costs near this point."""
    return 20 * vectors.epsilon(iterate.x) * iterate.value_scale


def relative_distance(x: Point, y: Point) -> Array:
    """max |y − x| / max |x| over the arrays' entries, in units of the machine epsilon."""
    ulp = jnp.maximum(vectors.epsilon(x) * vectors.max_abs(x), vectors.tiny(x))
    return vectors.max_abs(vectors.subtract(y, x)) / ulp


def is_drowned(old: Iterate, new: Iterate, start_scale: Array) -> Array:
    """Whether the difference of two costs is drowned: so small that it may be round-off alone.

    A cost that nears 0 by cancellation is noisier than its size shows. Over a short step the
    cost's scale at the start stands in for the terms that cancel. Over a long one, slopes
    are a poor guide, and costs get the benefit of the doubt.
    """
    epsilon = vectors.epsilon(old.x)
    short = relative_distance(old.x, new.x) <= 10 / math.sqrt(epsilon)
    noise = jnp.where(short, 100 * jnp.maximum(old.value_scale, start_scale), 8 * old.value_scale)
    return jnp.abs(new.value - old.value) <= epsilon * noise


def cost_change(
    old: Iterate, new: Iterate, start_scale: Array, old_slope: Array, new_slope: Array
) -> Array:
    """f(new) − f(old), from the slopes at both ends of the step once round-off hides it.

    The trapezoid rule is exact for a quadratic, and gradients stay accurate long after cost
    differences have drowned. The change is infinite if the new point is not finite.
    """
    by_slopes = (old_slope + new_slope) / 2
    change = jnp.where(is_drowned(old, new, start_scale), by_slopes, new.value - old.value)
    return jnp.where(new.finite, change, jnp.inf)


def try_step(
    objective: Objective, old: Iterate, step: Tangent, start_scale: Array
) -> tuple[Iterate, Array, Tangent]:
    """The end of a step, the `cost_change` on the way, and the new gradient carried back to `old`.

    Costs one evaluation.
    """
    manifold = objective.manifold
    new = objective.evaluate(manifold.retract(old.x, step))
    new_grad = manifold.transport(new.x, old.x, new.grad)
    slopes = (manifold.inner(old.x, grad, step) for grad in (old.grad, new_grad))
    return new, cost_change(old, new, start_scale, *slopes), new_grad
