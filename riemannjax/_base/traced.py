"""A function traced once, with the arrays that it closes over laid bare."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr

from riemannjax._base.pytree import Frozen, seal, static, unseal


class Traced(Frozen):
    """A callable pytree. Stopping or taking derivatives of its leaves reaches the closure."""

    #: Sealed, as a jitted function inside it holds on to its closure.
    program: Any
    output_structure: Any = static()
    constants: list[Any]

    @classmethod
    def of(cls, function: Callable[..., Any], *inputs: Any) -> "Traced":
        """Trace `function` for inputs with these shapes and dtypes."""
        # A fresh lambda, so that JAX's cache does not keep the closure's tracers alive.
        closed, output = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*inputs)
        # The constants become the first inputs, or newer versions of JAX keep them in the jaxpr.
        jaxpr = closed.jaxpr
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        return cls(seal(jaxpr), jax.tree.structure(output), list(closed.consts))

    @property
    def jaxpr(self) -> Jaxpr:
        return unseal(self.program)

    @property
    def input_variables(self) -> list[Any]:
        return self.jaxpr.invars[len(self.constants) :]

    def __call__(self, *inputs: Any) -> Any:
        outputs = jax.core.eval_jaxpr(self.jaxpr, [], *self.constants, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(self.output_structure, outputs)

    def part(self, index: int) -> "Traced":
        """One item of the output, without the work that only the others need.

        Side effects, such as printing, go with the first.
        """
        jaxpr = self.jaxpr
        places = jax.tree.unflatten(self.output_structure, range(len(jaxpr.outvars)))[index]
        outputs = [jaxpr.outvars[place] for place in jax.tree.leaves(places)]
        needed, equations = set(map(id, outputs)), []
        for equation in reversed(jaxpr.eqns):
            if (index == 0 and equation.effects) or needed & set(map(id, equation.outvars)):
                equations.append(equation)
                needed.update(map(id, equation.invars))
        pruned = jaxpr.replace(eqns=equations[::-1], outvars=outputs)
        return Traced(seal(pruned), jax.tree.structure(places), self.constants)

    def outputs_that_vary(self) -> Any:
        """A tree like the output, with False where a leaf cannot depend on the inputs."""
        jaxpr = self.jaxpr
        varying = set(map(id, self.input_variables))
        for equation in jaxpr.eqns:
            if not varying.isdisjoint(map(id, equation.invars)):
                varying.update(map(id, equation.outvars))
        flags = [id(output) in varying for output in jaxpr.outvars]
        return jax.tree.unflatten(self.output_structure, flags)

    @property
    def can_run(self) -> bool:
        """Forward mode through a `custom_vjp` traces, to what can only be transposed."""
        return "custom_lin" not in _primitives(self.jaxpr.eqns)


def _primitives(equations: list[Any]) -> Iterator[str]:
    """The name of each equation's primitive, nested ones included."""
    for equation in equations:
        yield equation.primitive.name
        for value in jax.tree.leaves(equation.params):
            yield from _primitives(getattr(value, "eqns", []))
