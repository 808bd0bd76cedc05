"""Fewer kernels. XLA compiles and launches one for each scalar that a loop carries or reads."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")

_LEAST = {"float32": -np.inf, "float64": -np.inf, "int32": -(2**31), "bool": False}


@jax.custom_jvp
def _joined(scalars: list[Array]) -> list[Array]:
    """The scalars unchanged, each as its maximum with −∞. Only a joint reduction gives XLA one
    kernel with many results."""
    least = [np.asarray(_LEAST[scalar.dtype.name], scalar.dtype) for scalar in scalars]
    pairs = [
        lax.pad(lax.reshape(a, (1,)), b, [(0, 1, 0)]) for a, b in zip(scalars, least, strict=True)
    ]

    def greater(first: list[Array], second: list[Array]) -> list[Array]:
        return list(map(lax.max, first, second))

    return lax.reduce(pairs, least, greater, (0,))


_joined.defjvp(lambda primals, tangents: (primals[0], tangents[0]))


def together(tree: Tree, besides: Any = ()) -> Tree:
    """The same values, with one kernel for all scalars that are not leaves of `besides`.

    Under `vmap`, all of them are batched if one is.
    """
    leaves, structure = jax.tree.flatten(tree)
    kept = set(map(id, jax.tree.leaves(besides)))
    scalars = {
        id(leaf): leaf
        for leaf in leaves
        if isinstance(leaf, jax.core.Tracer)
        and leaf.shape == ()
        and leaf.dtype.name in _LEAST
        and not leaf.weak_type
        and id(leaf) not in kept
    }
    # XLA refuses a reduction in two precisions.
    reals = [leaf.dtype for leaf in scalars.values() if leaf.dtype.kind == "f"]
    scalars = {k: a for k, a in scalars.items() if a.dtype.kind != "f" or a.dtype == reals[0]}
    if len(scalars) < 2:
        return tree
    joined = dict(zip(scalars, _joined(list(scalars.values())), strict=True))
    return jax.tree.unflatten(structure, [joined.get(id(leaf), leaf) for leaf in leaves])


def fused_loop(
    unfinished: Callable[[Tree], Any], body: Callable[[Tree], Tree], first: Tree
) -> Tree:
    """`lax.while_loop`, with one kernel for the scalars that a pass changes."""
    return lax.while_loop(unfinished, lambda carry: together(body(carry), carry), first)
