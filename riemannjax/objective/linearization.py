"""What a gradient leaves behind for Hessian products, in a form that a loop can carry."""

from typing import Any

import jax

from riemannjax._base import Ambient, Frozen, Point, Traced, static
from riemannjax.objective import autodiff


class Linearization(Frozen):
    """The Euclidean gradient at a point, and its derivative there."""

    grad: Ambient
    #: Its leaves are the intermediate values that a product needs.
    hessian: Traced
    #: For each leaf, whether it depends on the point. The others are the cost's data.
    varying: tuple[bool, ...] = static(default=())

    def with_data_of(self, other: "Linearization") -> "Linearization":
        """With the cost's data taken from `other`, which has the same.

        A loop whose body returns the very arrays that it got neither copies nor batches them.
        """
        leaves, structure = jax.tree.flatten(self)
        rows = zip(self.varying, leaves, jax.tree.leaves(other), strict=True)
        return jax.tree.unflatten(structure, [new if varies else old for varies, new, old in rows])

    def with_data_in(self, linearize: Any) -> "Linearization":
        """With the cost's data taken from a result of `linearizing`, which is not evaluated."""
        leaves, structure = jax.tree.flatten(self)
        rows = list(zip(self.varying, leaves, linearize.jaxpr.outvars[1:], strict=True))
        data = iter(linearize.constant_values([output for varies, _, output in rows if not varies]))
        return jax.tree.unflatten(
            structure, [own if varies else next(data) for varies, own, _ in rows]
        )


def linearizing(grad_and_value: autodiff.Gradient, x: Point) -> Traced | None:
    """A function from points like x to the value and the `Linearization` there, if JAX has one.

    It is traced once, so that all its results have one tree structure.
    """

    def linearize(x: Point) -> tuple[object]:
        found = autodiff.linearize(grad_and_value, x)
        return (None if found is None else (found[2], Linearization(*found[:2])),)

    # Taking the one part drops the work of a mode that failed.
    traced = Traced.of(linearize, x).part(0)
    if (flags := traced.outputs_that_vary()) is None:
        return None
    value, kept = flags
    marked = kept._replace(varying=tuple(jax.tree.leaves(kept)))
    return traced._replace(output_structure=jax.tree.structure((value, marked)))
