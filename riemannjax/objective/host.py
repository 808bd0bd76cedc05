"""A cost written in NumPy, run on the host from inside a compiled solve."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from riemannjax._base import Ambient, Cost, Point, in_containers_of
from riemannjax._base.host_calls import host_call
from riemannjax.linalg import vectors


def from_numpy(
    cost: Cost,
    *,
    euclidean_grad: Callable[..., Ambient] | None = None,
    euclidean_hvp: Callable[..., Ambient] | None = None,
) -> Cost:
    """A JAX cost that calls NumPy functions. Use it wherever a cost goes, or inside one.

    The functions get x and `args` as NumPy arrays in float64 or complex128, and must be pure. Their
    results are rounded to the precision of x. A point at which one raises `LinAlgError` counts as
    not finite. Under `vmap` they are called for one lane after another.

    Args:
        cost: `cost(x, *args)`, which returns a real number.
        euclidean_grad: `euclidean_grad(x, *args)`, the gradient in the ambient arrays. Without it,
            the solve needs a JAX `grad` or `euclidean_grad` of its own.
        euclidean_hvp: `euclidean_hvp(x, v, *args)`, that gradient's derivative along v. Without it,
            Hessian products are differences of gradients.

    >>> import numpy as np, riemannjax as rj
    >>> a = np.diag([3.0, 1.0, 2.0])
    >>> cost = rj.from_numpy(lambda x: np.dot(x, a @ x), euclidean_grad=lambda x: 2 * a @ x)
    >>> round(float(rj.minimize(cost, rj.Sphere(3), [0.6, 0.48, 0.64]).value), 5)
    1.0
    """
    functions = {"cost": cost, "euclidean_grad": euclidean_grad, "euclidean_hvp": euclidean_hvp}
    for name, function in functions.items():
        if not callable(function) and (function is not None or name == "cost"):
            raise TypeError(f"from_numpy: {name} must be a function, got {function!r}.")
    if euclidean_hvp is not None and euclidean_grad is None:
        raise ValueError("from_numpy: euclidean_hvp needs euclidean_grad too.")
    return functools.partial(_cost, functions)


@dataclasses.dataclass(frozen=True)
class _Comparable:
    """A function that equals any other with the same key."""

    key: Any
    function: Callable[..., Any] = dataclasses.field(compare=False)

    def __call__(self, *inputs: Any) -> Any:
        return self.function(*inputs)


def _cost(functions: dict[str, Any], x: Point, *args: Any) -> Array:
    x = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, 0.0)), x)
    structure: Any
    leaves, structure = jax.tree.flatten(args)
    # What is on the host already stays there, in its own type and precision.
    arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
    others = [None if i in arrays else leaf for i, leaf in enumerate(leaves)]
    # Equal calls share a program. A call reads an object when it runs, so its identity will do.
    identities = tuple(a if isinstance(a, str) else id(a) for a in (*functions.values(), *others))

    def on_host(name: str, like: Any, inputs: tuple[Any, ...], arrays: dict[int, Array]) -> Any:
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), like)

        def run(*given: Any) -> Any:
            inputs, arrays = jax.tree.map(_widened, given)
            args = structure.unflatten(arrays.get(i, leaf) for i, leaf in enumerate(others))
            return _result(name, functions[name], shapes, inputs, args)

        call = _Comparable((name, structure, identities, *jax.tree.leaves(shapes)), run)
        return host_call(call, shapes, inputs, arrays, vmap_method="sequential")

    def change_in_x(name: str, x: Point, tangents: Any) -> Ambient:
        if functions[name] is None:
            raise NotImplementedError(f"This rj.from_numpy cost was given no {name}.")
        if not all(isinstance(t, SymbolicZero) for t in tangents[1].values()):
            raise NotImplementedError("An rj.from_numpy cost has no derivative in its args.")
        return jax.tree.map(
            lambda a, t: jnp.zeros_like(a) if isinstance(t, SymbolicZero) else t, x, tangents[0]
        )

    @jax.custom_jvp
    def value(x: Point, arrays: Any) -> Array:
        return on_host("cost", jax.ShapeDtypeStruct((), vectors.real_dtype(x)), (x,), arrays)

    @jax.custom_jvp
    def gradient(x: Point, arrays: Any) -> Ambient:
        return on_host("euclidean_grad", x, (x,), arrays)

    def value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
        v = change_in_x("euclidean_grad", primals[0], tangents)
        return value(*primals), vectors.dot(gradient(*primals), v)

    def gradient_jvp(primals: Any, tangents: Any) -> tuple[Ambient, Ambient]:
        x, arrays = primals
        v = change_in_x("euclidean_hvp", x, tangents)
        return gradient(*primals), on_host("euclidean_hvp", x, (x, v), arrays)

    value.defjvp(value_jvp, symbolic_zeros=True)
    gradient.defjvp(gradient_jvp, symbolic_zeros=True)
    return value(x, arrays)


def _widened(array: Any) -> Any:
    """A copy that the user's function may write to."""
    array = np.asarray(array)
    return np.array(array, {"f": np.float64, "c": np.complex128}.get(array.dtype.kind))[()]


def _result(name: str, function: Any, shapes: Any, inputs: Any, args: Any) -> Any:
    """The function's result in these shapes and dtypes; NaN where JAX's would be."""
    undefined = jax.tree.map(lambda like: np.full(like.shape, np.nan, like.dtype), shapes)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(inputs)):
        return undefined
    try:
        result = in_containers_of(shapes, function(*inputs, *args))
    except np.linalg.LinAlgError:
        return undefined

    def fitted(like: Any, part: Any) -> np.ndarray:
        array = np.asarray(part)
        kinds = "biufc" if like.dtype.kind == "c" else "biuf"
        if array.shape != like.shape or array.dtype.kind not in kinds:
            raise ValueError(
                f"from_numpy: {name} must return {like.dtype} of shape {like.shape}, got "
                f"{array.dtype} of shape {array.shape}."
            )
        with np.errstate(over="ignore"):
            return array.astype(like.dtype)

    return jax.tree.map(fitted, shapes, result)
