"""Riemannian limited-memory BFGS."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Operator, Tangent, static, validate
from riemannjax.engine import Solver, State, Step, StepKind
from riemannjax.linalg import Space, vectors
from riemannjax.manifolds import TangentSpace, free_part
from riemannjax.objective import Iterate, Objective, given_preconditioner
from riemannjax.solvers.descent import moves


class Pair(NamedTuple):
    """A step s and the change y in the gradient, as unit vectors so that products stay in range."""

    step: Tangent
    grad_change: Tangent
    #: 1 over the cosine between the two; 0 for an empty slot.
    weight: Array
    #: ‖s‖ / ‖y‖.
    stretch: Array


class Memory(NamedTuple):
    #: Stacked along a leading axis, newest first, all at the current point.
    pairs: Pair
    #: The multiple of the identity that the pairs correct; 0 if there are none.
    base: Array


class LBFGS(Solver):
    """Limited-memory BFGS with a strong Wolfe line search. It takes a preconditioner.

    Args:
        memory: how many past steps to keep. Each is two tangent vectors, which are transported at
            every step.
    """

    memory: int = static(default=10, kw_only=True)

    default_max_steps: ClassVar[int] = 20_000
    takes_preconditioner: ClassVar[bool] = True
    _has_bounded_steps: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(memory=validate.size("LBFGS: memory", self.memory))

    def init_memory(self, objective: Objective, start: Iterate) -> Memory:
        pair = Pair(start.grad, start.grad, start.value, start.value)
        pairs = jax.tree.map(lambda a: jnp.zeros_like(a, shape=(self.memory, *a.shape)), pair)
        return Memory(pairs, jnp.zeros_like(start.value))

    def advance(self, objective: Objective, state: State) -> Step:
        manifold, old = objective.manifold, state.iterate
        gradient = moves.unit_gradient(old)
        precondition = given_preconditioner(objective, old.x)
        uphill = _inverse_hessian(
            TangentSpace(manifold, old.x), precondition, state.memory, gradient
        )
        usable = (state.memory.base > 0) & (manifold.inner(old.x, gradient, uphill) > 0)
        uphill = vectors.select(
            usable, uphill, gradient if precondition is None else precondition(gradient)
        )
        heading, size = moves.normalized(objective, old, vectors.scale(-1, uphill))
        length = jnp.where(usable, size * old.grad_norm, 0)
        move = moves.search_along(objective, state, heading, length=length, flatness=0.9)

        memory = _remember(objective, old, move, state.memory)
        memory = vectors.select(move.succeeded, memory, vectors.zeros_like(memory))
        return move.as_step(memory, jnp.where(usable, StepKind.ACCELERATED, StepKind.GRADIENT))


def _inverse_hessian(
    space: Space, precondition: Operator | None, memory: Memory, v: Tangent
) -> Tangent:
    """The two-loop recursion."""

    def remove(v: Tangent, pair: Pair) -> tuple[Tangent, Array]:
        amount = pair.weight * space.inner(pair.step, v)
        return vectors.add_scaled(v, -amount, pair.grad_change), amount

    def restore(v: Tangent, pair_and_amount: Any) -> tuple[Tangent, None]:
        pair, amount = pair_and_amount
        present = pair.weight * space.inner(pair.grad_change, v)
        return vectors.add_scaled(v, amount * pair.stretch - present, pair.step), None

    v, amounts = lax.scan(remove, v, memory.pairs)
    base = memory.base
    if precondition is not None:
        # The newest pair scales the preconditioner here, so that it is set up at one point a step.
        newest = jax.tree.map(lambda a: a[0], memory.pairs)
        spread = space.inner(newest.grad_change, precondition(newest.grad_change))
        base, v = newest.stretch * vectors.reciprocal(newest.weight * spread), precondition(v)
    v = vectors.scale(base, v)
    return space.project(lax.scan(restore, v, (memory.pairs, amounts), reverse=True)[0])


def _remember(objective: Objective, old: Iterate, move: moves.Move, memory: Memory) -> Memory:
    """Carry the pairs to the new point, and add the last step if the cost curved up along it."""
    manifold, new = objective.manifold, move.trial

    def carry(v: Tangent) -> Tangent:
        return manifold.transport(old.x, new.x, v)

    step, step_size = moves.normalized(objective, new, move.heading)
    change, change_size = moves.normalized(
        objective, new, vectors.subtract(free_part(manifold, new.grad), carry(old.grad))
    )
    cosine = manifold.inner(new.x, step, change)
    pair = Pair(step, change, 1 / cosine, move.length * step_size / change_size)

    pairs = memory.pairs._replace(
        step=jax.vmap(carry)(memory.pairs.step),
        grad_change=jax.vmap(carry)(memory.pairs.grad_change),
    )
    added = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest[:-1]]), pair, pairs)
    curved = cosine > vectors.epsilon(cosine) ** 0.5
    return vectors.select(curved, Memory(added, pair.stretch * cosine), Memory(pairs, memory.base))
