"""A function's change along its inputs, even where JAX has one mode of differentiation or none.

JAX wants that change as a linear program, which it runs for forward mode and transposes for reverse
mode. Where it cannot make one, each direction is given a program of its own.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from riemannjax.linalg import vectors
from riemannjax.manifolds.flat.euclidean import Euclidean
from riemannjax.objective import autodiff
from riemannjax.objective.differences import central_differences


def change_of(function: Callable[[Any], Any], inputs: Any, tangents: Any, *, trusted: bool) -> Any:
    """The tangent of `function(inputs)`, given tangents that may be symbolic zeros.

    If `trusted`, use `jax.jvp` whenever it traces, even if the result serves only one mode.
    """
    leaves, structure = jax.tree.flatten(inputs)
    changes = jax.tree.leaves(tangents)
    varied = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    values, changes = [jnp.asarray(leaves[i]) for i in varied], [changes[i] for i in varied]

    def of_varied(values: list[Array]) -> Any:
        replaced = dict(zip(varied, values, strict=True))
        return function(
            jax.tree.unflatten(structure, [replaced.get(i, a) for i, a in enumerate(leaves)])
        )

    def by_jax(changes: list[Array]) -> Any:
        return jax.jvp(of_varied, (values,), (changes,))[1]

    if trusted:
        try:
            return by_jax(changes)
        except autodiff.REFUSALS:
            pass
    layout: Any
    outputs, layout = jax.tree.flatten(jax.eval_shape(of_varied, values))
    floats = [i for i, a in enumerate(outputs) if jnp.issubdtype(a.dtype, jnp.inexact)]

    def of_floats(values: list[Array]) -> list[Array]:
        results = jax.tree.leaves(of_varied(values))
        return [results[i] for i in floats]

    found = dict(zip(floats, _change(of_floats, values, changes) if floats else [], strict=True))
    return layout.unflatten(
        found[i] if i in found else np.zeros(a.shape, jax.dtypes.float0)
        for i, a in enumerate(outputs)
    )


def _change(function: Callable[[Any], Any], values: list[Array], changes: list[Array]) -> Any:
    start, as_inputs = vectors.real_coordinates(values)

    def flat_function(flat: Array) -> Array:
        return vectors.real_coordinates(function(as_inputs(flat)))[0].astype(start.dtype)

    def by_jax(v: Array) -> Array:
        return jax.jvp(flat_function, (start,), (v,))[1]

    direction = vectors.real_coordinates(changes)[0]
    outputs = jax.eval_shape(function, values)
    end, as_outputs = vectors.real_coordinates(vectors.zeros_like(outputs))
    end, dtype = end.astype(start.dtype), end.dtype
    forward: Any = autodiff.runnable(by_jax, start)
    backward: Any = autodiff.runnable(lambda w: jax.vjp(flat_function, start)[1](w)[0], end)
    if forward is not None and backward is not None:
        return as_outputs(by_jax(direction).astype(dtype))
    one = no_second_derivative(values)
    if forward is None:
        epsilon = max(map(vectors.epsilon, [*values, *outputs]))
        flat = Euclidean(start.size)
        forward = central_differences(
            lambda s: flat_function(start + s), flat, start, epsilon
        ).apply

    def entry_by_entry(w: Array) -> Array:
        def entry(index: Array) -> Array:
            return vectors.dot(w, forward(jnp.zeros_like(start).at[index].set(1)))

        return lax.map(entry, jnp.arange(start.size))

    change = _linear_map(forward, backward or entry_by_entry, direction, end.size)
    return as_outputs((one * change).astype(dtype))


def _linear_map(forward: Any, backward: Any, v: Array, outputs: int) -> Array:
    """`forward(v)`, with `backward` as its transpose. A linear solve is JAX's way to say that."""

    def padded(w: Array) -> Array:
        return jnp.pad(w, (0, max(v.size, outputs) - w.size))

    inputs = v.size
    return lax.custom_linear_solve(
        lambda w: w,
        padded(v),
        lambda _, w: padded(forward(w[:inputs])),
        lambda _, w: padded(backward(w[:outputs])),
    )[:outputs]


@jax.custom_jvp
def no_second_derivative(inputs: Any) -> Array:
    """The number 1, which raises if differentiated. Multiply a derivative by it to bar a second."""
    return jnp.asarray(1.0)


@no_second_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "This solve has first derivatives only, since JAX cannot differentiate its cost's gradient "
        "in both modes."
    )
