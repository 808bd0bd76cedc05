"""A function traced once, with the arrays that it closes over laid bare."""

from collections.abc import Callable
from typing import Any

import jax

from riemannjax._base.pytree import Frozen, static


class Traced(Frozen):
    """A callable pytree. Stopping or taking derivatives of its leaves reaches the closure."""

    jaxpr: Any = static()
    output_structure: Any = static()
    constants: list[Any]

    @classmethod
    def of(cls, function: Callable[..., Any], *inputs: Any) -> "Traced":
        """Trace `function` for inputs with these shapes and dtypes."""
        # A fresh lambda, so that JAX's cache does not keep the closure's tracers alive.
        closed, output = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*inputs)
        return cls(closed.jaxpr, jax.tree.structure(output), list(closed.consts))

    def __call__(self, *inputs: Any) -> Any:
        outputs = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(self.output_structure, outputs)

    def outputs_that_vary(self) -> Any:
        """A tree like the output, with False where a leaf cannot depend on the inputs."""
        varying = set(map(id, self.jaxpr.invars))
        for equation in self.jaxpr.eqns:
            if not varying.isdisjoint(map(id, equation.invars)):
                varying.update(map(id, equation.outvars))
        flags = [id(output) in varying for output in self.jaxpr.outvars]
        return jax.tree.unflatten(self.output_structure, flags)
