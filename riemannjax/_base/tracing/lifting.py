"""Turning the arrays and floats that a traced function holds into its arguments."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from riemannjax._base.tracing.sealing import seal
from riemannjax._base.tracing.traced import OWN_PREFIX, Traced


def lifted(function: Traced) -> Traced:
    """The same function, whose jaxpr stays the same when its data change or a float is edited."""
    while opened := _jits_with_data(function.jaxpr):
        function = function.retraced(opens=lambda equation: id(equation) in opened)
    variables, values = [], []

    def lift(atom: Any) -> Any:
        if not _is_data(atom):
            return atom
        variables.append(Var(atom.aval))
        value = np.array(atom.val, atom.aval.dtype)
        is_python_number = atom.aval.weak_type and value.dtype == jnp.result_type(float)
        values.append(float(value) if is_python_number and not value.ndim else value)
        return variables[-1]

    jaxpr = function.jaxpr
    # XLA makes x**2.0 a product only if it sees the exponent.
    equations = [
        e if e.primitive.name == "pow" else e.replace(invars=list(map(lift, e.invars)))
        for e in jaxpr.eqns
    ]
    outputs = list(map(lift, jaxpr.outvars))
    inputs, names = [*variables, *jaxpr.invars], jaxpr.debug_info._replace(arg_names=None)
    jaxpr = jaxpr.replace(invars=inputs, eqns=equations, outvars=outputs, debug_info=names)
    return function._replace(program=seal(jaxpr), constants=values + function.constants)


def _is_data(atom: Any) -> bool:
    """Zeros and infinities are mostly padding and masks, which XLA simplifies away."""
    if not isinstance(atom, Literal):
        return False
    value = np.asarray(atom.val)
    is_float = jnp.issubdtype(value.dtype, jnp.inexact)
    return bool(value.ndim or (is_float and 0 < abs(value) < math.inf))


def _jits_with_data(jaxpr: Any) -> set[int]:
    """The ids of the jitted calls that close over arrays, or that are the whole function."""

    def hides_data(equation: Any) -> bool:
        if equation.primitive.name != "jit" or equation.params["name"].startswith(OWN_PREFIX):
            return False
        inner = equation.params["jaxpr"]
        return len(jaxpr.eqns) == 1 or bool(inner.consts) or any(map(hides_data, inner.eqns))

    return {id(equation) for equation in jaxpr.eqns if hides_data(equation)}


def on_device(constant: Any) -> Any:
    """A copy of a NumPy constant on the device.

    While JAX's 32-bit version of a float64 array lives, JAX reuses it even if the array changes.
    """
    if isinstance(constant, jax.Array):
        return constant
    with jax.ensure_compile_time_eval():
        return jax.device_put(constant if type(constant) is float else np.array(constant))
