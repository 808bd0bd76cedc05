"""TSS and NCE, the TAGD paper's Algorithms 1 and 2: steps on a pullback, within a ball."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Tangent
from riemannjax.linalg import Space, first_that_holds, vectors, when
from riemannjax.objective import Pulled

Pullback = Callable[[Tangent], Pulled]


def share_to_boundary(space: Space, inside: Tangent, step: Tangent, radius: Array) -> Array:
    """The greatest t <= 1 for which inside + t·step lies in the ball."""
    size = vectors.norm(step, space.inner)
    along = space.inner(inside, step) * vectors.reciprocal(size)
    room = jnp.maximum(radius**2 - space.inner(inside, inside), 0)
    distance = jnp.sqrt(along**2 + room) - along
    return jnp.where(distance < size, distance * vectors.reciprocal(size), 1)


class Trail(NamedTuple):
    """The change in the pullback since 0, summed from the slopes along a run.

    It stays accurate where costs drown. The slopes at the two ends alone would not do: they both
    vanish on the way from a saddle to a minimum.
    """

    end: Tangent
    grad: Tangent
    change: Array

    @staticmethod
    def start(grad: Tangent) -> "Trail":
        return Trail(vectors.zeros_like(grad), grad, jnp.zeros((), vectors.real_dtype(grad)))

    def extended(self, space: Space, end: Tangent, grad: Tangent) -> "Trail":
        rise = space.inner(vectors.add(self.grad, grad), vectors.subtract(end, self.end)) / 2
        return Trail(end, grad, self.change + rise)


class Exit(enum.IntEnum):
    """How `accelerated_steps` ended. The letters are the paper's cases."""

    NEGATIVE_CURVATURE = 0  # (a)
    LEFT_BALL = 1  # (b)
    SMALL_GRADIENT = 2  # (c)
    ALL_STEPS = 3  # (d), and while it runs
    #: A gradient step proved the step size too long. Tested only on request.
    OVERSHOT = 4
    NON_FINITE = 5


class Settings(NamedTuple):
    """The parameters of TSS."""

    step_size: Array  # η
    friction: Array  # θ
    nonconvexity: Array  # γ
    exploitation_length: Array  # s
    radius: Array  # b
    steps: Array  # 𝒯
    #: ε/2, or negative after a perturbation.
    small_gradient: Array
    #: Round-off in the cost, by which the non-convexity condition must hold.
    margin: Array


class Accelerated(NamedTuple):
    """The state of TSS: sⱼ, vⱼ and the pullback's value at sⱼ."""

    s: Tangent
    velocity: Tangent
    value: Array
    exit: Array
    iterations: Array
    evaluations: Array
    #: The change in the gradient per length over the last gradient step.
    secant: Array
    margin: Array
    #: Kept only for a run that has an `Escape`.
    trail: Trail | None


class Escape(NamedTuple):
    """What a run needs if its failure to descend will count as proof of a minimum."""

    #: The pullback at 0.
    origin: Pulled
    #: A safe bound on the round-off in the cost. The usual margin can be far too small.
    margin: Array


def accelerated_steps(
    space: Space,
    pullback: Pullback,
    start: Tangent,
    settings: Settings,
    *,
    test_step_size: bool,
    escape: Escape | None = None,
) -> Accelerated:
    """TSS (Algorithm 1), up to the final retraction.

    In exact arithmetic, leaving by negative curvature lowers the cost. If an escape left so and has
    nothing to show for it, noise ended the run, which then goes on with the safe margin.
    """

    def iterate(c: Accelerated) -> Accelerated:
        # (19): momentum is cut where it would leave the ball of radius 2b.
        momentum = vectors.scale(1 - settings.friction, c.velocity)
        momentum = vectors.scale(
            share_to_boundary(space, c.s, momentum, 2 * settings.radius), momentum
        )
        u = vectors.add(c.s, momentum)
        at_u = pullback(u)
        convex_bound = at_u.value - space.inner(at_u.grad, momentum)
        allowance = settings.nonconvexity / 2 * space.inner(momentum, momentum) + c.margin
        nonconvex = (c.iterations > 0) & (c.value < convex_bound - allowance)

        s = space.project(vectors.add_scaled(u, -settings.step_size, at_u.grad))
        at_s = pullback(s)
        u_size, s_size = (vectors.norm(at.grad, space.inner) for at in (at_u, at_s))
        exits = {
            Exit.NON_FINITE: ~jnp.isfinite(at_u.value + u_size + at_s.value + s_size),
            Exit.NEGATIVE_CURVATURE: nonconvex,
        }
        secant = c.secant
        if test_step_size:
            before, after = (
                vectors.scale(vectors.reciprocal(u_size), at.grad) for at in (at_u, at_s)
            )
            rose = at_s.value > at_u.value + settings.margin + jnp.abs(at_u.value - c.value)
            exits[Exit.OVERSHOT] = (space.inner(before, after) < -0.25) | (rose & (s_size > u_size))
            secant = space.norm(vectors.subtract(after, before)) / settings.step_size
        stays = jnp.any(jnp.stack(list(exits.values())))
        exits[Exit.LEFT_BALL] = space.norm(s) > settings.radius
        exits[Exit.SMALL_GRADIENT] = s_size <= settings.small_gradient
        exit = first_that_holds(exits, c.exit)
        trail = c.trail and c.trail.extended(space, u, at_u.grad).extended(space, s, at_s.grad)
        moved = c._replace(s=s, velocity=vectors.subtract(s, c.s), value=at_s.value, trail=trail)
        return vectors.select(stays, c, moved)._replace(
            exit=exit, iterations=c.iterations + 1, evaluations=c.evaluations + 2, secant=secant
        )

    def exploit(c: Accelerated) -> Accelerated:
        s, value = _exploit(space, pullback, c, settings.exploitation_length)
        return c._replace(s=s, value=value, evaluations=c.evaluations + 2)

    def unfinished(c: Accelerated) -> Array:
        return (c.exit == Exit.ALL_STEPS) & (c.iterations < settings.steps)

    def run(c: Accelerated) -> Accelerated:
        c = lax.while_loop(unfinished, iterate, c)
        curved = c.exit == Exit.NEGATIVE_CURVATURE
        last = when(curved & (space.norm(c.velocity) < settings.exploitation_length), exploit, c)
        if escape is None:
            return last
        fell = last.value < escape.origin.value - escape.margin
        again = c._replace(
            exit=jnp.int32(Exit.ALL_STEPS),
            iterations=c.iterations - 1,
            evaluations=last.evaluations,
            margin=escape.margin,
        )
        return vectors.select(curved & ~fell & (c.margin < escape.margin), again, last)

    zero, count = jnp.zeros_like(settings.step_size), jnp.int32(0)
    first = Accelerated(
        s=start,
        velocity=vectors.zeros_like(start),
        value=zero,
        exit=jnp.int32(Exit.ALL_STEPS),
        iterations=count,
        evaluations=count,
        secant=zero,
        margin=zero + settings.margin,
        trail=escape and Trail.start(escape.origin.grad),
    )
    return run(first) if escape is None else lax.while_loop(unfinished, run, first)


def _exploit(
    space: Space, pullback: Pullback, c: Accelerated, length: Array
) -> tuple[Tangent, Array]:
    """NCE (Algorithm 2) for a short momentum: the best of sⱼ and a step either way along vⱼ."""
    reach = length * vectors.reciprocal(vectors.norm(c.velocity, space.inner))
    shares = jnp.stack([jnp.zeros_like(reach), reach, -reach])
    values = lax.map(lambda t: pullback(vectors.add_scaled(c.s, t, c.velocity)).value, shares[1:])
    values = jnp.append(c.value, jnp.where(jnp.isfinite(values), values, jnp.inf))
    return vectors.add_scaled(c.s, shares[jnp.argmin(values)], c.velocity), values.min()
