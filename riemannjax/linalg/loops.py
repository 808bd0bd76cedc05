"""Control flow in which the lanes of a `vmap` do not pay for each other's idle branches."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Carry = TypeVar("Carry")


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """Whether `flag` holds in any lane of the enclosing `vmap`s. The result is not batched."""
    return flag


@any_lane.def_vmap
def _any_lane_batched(axis_size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flag)), False


def when(condition: Array, update: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`update(carry)` if the condition holds, else `carry`.

    A batched `lax.cond` always runs the update. This runs it only if some lane asks for it.
    """
    return lax.while_loop(
        lambda state: state[0],
        lambda state: (jnp.zeros_like(state[0]), update(state[1])),
        (condition, carry),
    )[1]
