"""A key for what a jaxpr computes. Jaxprs with equal keys may share a compiled program."""

import hashlib
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from riemannjax._base.tracing.traced import OWN_PREFIX, Traced, bound, equations_in

# A solve differentiates the cost twice, and a second derivative of its answer three times.
_RULE_ORDERS = 3
# The callables among these primitives' parameters are new at each trace. Their jaxprs, and the
# traced derivative rules, stand for them.
_KEPT_PARAMETERS = {
    "custom_jvp_call": ("call_jaxpr", "num_consts", "symbolic_zeros"),
    "custom_vjp_call": ("call_jaxpr", "num_consts", "symbolic_zeros"),
    "reduce": ("jaxpr", "dimensions"),
}
# A longer array inside a program is the user's data, and no table of coefficients.
_LONGEST_TABLE = 256
_PACKAGE = f"{Path(__file__).parents[2]}{os.sep}"


class NoKeyError(Exception):
    """A jaxpr holds something that cannot be compared, or that is valid in its own trace only."""


class Keys:
    """Makes keys, or raises `NoKeyError`."""

    def __init__(self) -> None:
        #: Whether any jaxpr so far holds a callback or a large array.
        self.holds_data = False
        self._known: dict[Any, Any] = {}

    def of(self, value: Any, orders: int = _RULE_ORDERS) -> Any:
        """The key of a jaxpr or a parameter, with custom derivatives up to this order."""
        if hasattr(value, "eqns"):
            if (value, orders) not in self._known:
                self._known[value, orders] = self._of_jaxpr(value, orders)
            return self._known[value, orders]
        if isinstance(value, tuple | list):
            return type(value), *(self.of(item, orders) for item in value)
        try:
            if isinstance(value, float | complex) or hasattr(value, "__array__"):
                return self._of_array(np.asarray(value))
            hash(value)
        except (TypeError, jax.errors.UnexpectedTracerError) as error:  # as for a tracer
            raise NoKeyError from error
        return type(value), value

    def _of_array(self, array: np.ndarray) -> Any:
        self.holds_data |= array.size > _LONGEST_TABLE
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()

    def _of_jaxpr(self, closed: Any, orders: int) -> Any:
        jaxpr = getattr(closed, "jaxpr", closed)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers = {variable: number for number, variable in enumerate(inputs)}

        def atoms(some: list[Any]) -> Any:
            return tuple(
                (a.aval, self.of(a.val)) if isinstance(a, Literal) else numbers[a] for a in some
            )

        rows = []
        for equation in jaxpr.eqns:
            rows.append((atoms(equation.invars), self._of_operation(equation, orders)))
            numbers |= {v: (len(rows), place) for place, v in enumerate(equation.outvars)}
        constants = self.of(list(getattr(closed, "consts", ())))
        return tuple(v.aval for v in inputs), constants, tuple(rows), atoms(jaxpr.outvars)

    def _of_operation(self, equation: Any, orders: int) -> Any:
        name, parameters = equation.primitive.name, equation.params
        if name == "jit" and parameters["name"].startswith(OWN_PREFIX):
            # A solve inside a solve. Its own key has chosen this very jaxpr.
            inside = equations_in(parameters["jaxpr"].eqns)
            self.holds_data |= any("callback" in e.primitive.name for e in inside)
            return parameters["jaxpr"]
        if name == "custom_vmap_call":  # its rule runs only when it is batched
            raise NoKeyError
        self.holds_data |= "callback" in name
        names = _KEPT_PARAMETERS.get(name) or sorted(parameters)
        key = [(n, self.of(parameters[n], orders)) for n in names]
        if (own := _own_rule(equation)) is not None:
            key.append(own)
        elif name in ("custom_jvp_call", "custom_vjp_call") and orders > 0:
            key += self._of_rules(equation, orders - 1)
        return equation.primitive, repr(equation.ctx), *key

    def _of_rules(self, equation: Any, orders: int) -> list[Any]:
        first, types = equation.params["num_consts"], [atom.aval for atom in equation.invars]
        floats = [i for i, t in enumerate(types) if i >= first and _is_inexact(t)]
        # A rule that sees which tangents are zero may do something else for each operand.
        alone = floats if equation.params["symbolic_zeros"] and len(floats) > 1 else []
        keys = []
        for varied in [floats, *([place] for place in alone)]:
            try:
                rule = _derivative(equation, varied, types)
            except jax.errors.UnexpectedTracerError as error:  # the rule closes over an argument
                raise NoKeyError from error
            except Exception as refusal:  # the solve meets the same refusal, if it needs the rule
                keys.append((type(refusal), str(refusal)))
            else:
                keys.append(self.of((rule.jaxpr, rule.constants), orders))
        return keys


def _own_rule(equation: Any) -> Any:
    """The place in this package's source of the equation's derivative rule, if it is there.

    Those rules follow from the function's jaxpr. Tracing SPD's nested ones takes half a minute.
    """
    source = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    return source.func_src_info if source and _PACKAGE in source.func_src_info else None


def _is_inexact(atom: Any) -> bool:
    return jnp.issubdtype(atom.dtype, jnp.inexact)


def _derivative(equation: Any, varied: list[int], types: list[Any]) -> Traced:
    """The equation's custom derivative in the operands at these places, traced."""

    def derivative(operands: list[Any], changes: list[Any], cotangents: list[Any]) -> Any:
        def operation(*own: Any) -> list[Any]:
            given = dict(enumerate(operands)) | dict(zip(varied, own, strict=True))
            return list(filter(_is_inexact, bound(equation, *given.values())))

        own = [operands[place] for place in varied]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(operation, own, changes)
        results, pull_back = jax.vjp(operation, *own)
        return results, pull_back(cotangents)

    results = [atom.aval for atom in equation.outvars if _is_inexact(atom.aval)]
    return Traced.of(derivative, types, [types[place] for place in varied], results)
