"""Control flow that skips a branch if no lane, or element of a `vmap`'s batch, needs it."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Carry = TypeVar("Carry")


def over_lanes(reduce: Callable[..., Array]) -> Callable[[Array], Array]:
    """A function that reduces a scalar over the lanes of all enclosing `vmap`s.

    Its result is not batched.
    """
    reduced = jax.custom_batching.custom_vmap(lambda scalar: scalar)
    reduced.def_vmap(lambda size, batched, scalars: (reduced(reduce(scalars)), False))
    return reduced


any_lane = over_lanes(jnp.any)


def when(condition: Array, update: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`update(carry)` if the condition holds, else `carry`.

    A batched `lax.cond` always runs the update. This runs it only if some lane asks for it.
    """
    return lax.while_loop(
        lambda state: state[0],
        lambda state: (jnp.zeros_like(state[0]), update(state[1])),
        (condition, carry),
    )[1]


def first_that_holds(conditions: Mapping[Any, Array], otherwise: int | Array) -> Array:
    """The first integer key whose condition is true. Unlike `jnp.select` it adds no kernel."""
    chosen = jnp.int32(otherwise)
    for key, holds in reversed(list(conditions.items())):
        chosen = jnp.where(holds, jnp.int32(key), chosen)
    return chosen
