"""A function traced once, with the arrays that it closes over laid bare."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core
from jax.extend.core import Jaxpr, Literal

from riemannjax._base.pytree import Frozen, static
from riemannjax._base.tracing.sealing import seal, unseal

#: The names of the entry points' jitted programs start with this.
OWN_PREFIX = "riemannjax_"


class Traced(Frozen):
    """A callable pytree. Stopping or taking derivatives of its leaves reaches the closure."""

    #: The sealed jaxpr. Its first inputs are the constants.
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
        pruned = _pruned(jaxpr, outputs, keeps_effects=index == 0)
        return Traced(seal(pruned), jax.tree.structure(places), self.constants)

    def constant_values(self, variables: list[Any]) -> list[Any]:
        """The values of variables of the jaxpr that do not depend on the inputs."""
        pruned = _pruned(self.jaxpr, variables, keeps_effects=False)
        unused = [None] * len(self.input_variables)
        return jax.core.eval_jaxpr(pruned, [], *self.constants, *unused)

    def retraced(
        self, opens: Callable[[Any], bool], rules: dict[int, Any] | None = None
    ) -> "Traced":
        """Traced anew, with the bodies of the jitted calls that `opens` accepts written out.

        `rules` maps the id of an equation to a function that gives its result from the values so
        far, by variable.
        """

        def outputs(jaxpr: Any, inputs: list[Any]) -> list[Any]:
            values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
            for equation in jaxpr.eqns:
                operands = [value_of(atom, values) for atom in equation.invars]
                if rules and id(equation) in rules:
                    results = [rules[id(equation)](values)]
                elif equation.primitive.name == "jit" and opens(equation):
                    inner = equation.params["jaxpr"]
                    results = outputs(inner.jaxpr, [*inner.consts, *operands])
                else:
                    results = bound(equation, *operands)
                values.update(zip(equation.outvars, results, strict=True))
            return [value_of(atom, values) for atom in jaxpr.outvars]

        def run(*inputs: Any) -> Any:
            return self.output_structure.unflatten(outputs(self.jaxpr, [*self.constants, *inputs]))

        return Traced.of(run, *(variable.aval for variable in self.input_variables))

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
        return all(e.primitive.name != "custom_lin" for e in equations_in(self.jaxpr.eqns))


def value_of(atom: Any, values: dict[Any, Any]) -> Any:
    return atom.val if isinstance(atom, Literal) else values[atom]


def equations_in(equations: list[Any]) -> Iterator[Any]:
    """Each equation, nested ones included."""
    for equation in equations:
        yield equation
        for value in jax.tree.leaves(equation.params):
            yield from equations_in(getattr(value, "eqns", []))


def bound(equation: Any, *operands: Any) -> list[Any]:
    """The equation's outputs for these operands."""
    found = equation.primitive.get_bind_params(equation.params)
    functions, params = found if isinstance(found, tuple) else ((), found)  # by JAX's version
    with equation.ctx.manager:
        result = equation.primitive.bind(*functions, *operands, **params)
    return result if equation.primitive.multiple_results else [result]


def _pruned(jaxpr: Jaxpr, outputs: list[Any], keeps_effects: bool) -> Jaxpr:
    needed, equations = set(map(id, outputs)), []
    for equation in reversed(jaxpr.eqns):
        if (keeps_effects and equation.effects) or needed & set(map(id, equation.outvars)):
            equations.append(equation)
            needed.update(map(id, equation.invars))
    return jaxpr.replace(eqns=equations[::-1], outvars=outputs)


def is_tracing() -> bool:
    """Whether this call is inside `jit`, `vmap`, `grad` or any other transformation."""
    # JAX has moved this function between versions.
    home: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
    current = home.get_opaque_trace_state("flax")
    with jax.core.eval_context():
        return current != home.get_opaque_trace_state("flax")
