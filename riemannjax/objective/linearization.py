"""What a gradient leaves behind for Hessian products, in a form that a loop can carry."""

from collections.abc import Callable

import jax
from jax import Array

from riemannjax._base import Ambient, Frozen, Point, Traced, static


class Linearization(Frozen):
    """The Euclidean gradient at a point, and its derivative there."""

    grad: Ambient
    #: Its leaves are the intermediate values that a product needs.
    hessian: Traced
    #: For each leaf, whether it depends on the point. The others are the cost's data.
    varying: tuple[bool, ...] = static(default=())

    def with_data_of(self, other: "Linearization") -> "Linearization":
        """The same values. A loop that hands on the very arrays neither copies nor batches them."""
        leaves, structure = jax.tree.flatten(self)
        rows = zip(self.varying, leaves, jax.tree.leaves(other), strict=True)
        return jax.tree.unflatten(structure, [new if varies else old for varies, new, old in rows])


def linearizing(value_and_grad: Callable[[Point], tuple[Array, Ambient]], x: Point) -> Traced:
    """A function from points like x to the value and the `Linearization` there.

    It is traced once, so that all its results have one tree structure.
    """

    def linearize(x: Point) -> tuple[Array, Linearization]:
        grad, hessian, value = jax.linearize(lambda x: value_and_grad(x)[::-1], x, has_aux=True)
        # JAX's own result can hide a tracer in its tree structure, as it does for a linear cost.
        return value, Linearization(grad, Traced.of(hessian, x))

    traced = Traced.of(linearize, x)
    value, flags = traced.outputs_that_vary()
    marked = flags._replace(varying=tuple(jax.tree.leaves(flags)))
    return traced._replace(output_structure=jax.tree.structure((value, marked)))
