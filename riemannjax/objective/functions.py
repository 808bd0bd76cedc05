"""The user's functions with their data, and the cost's derivatives in the ambient space."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Ambient, Cost, Frozen, Point, Tangent, Traced, seal, unseal
from riemannjax.linalg import vectors
from riemannjax.objective.linearization import linearizing


class Functions(Frozen):
    """The internal interface of an `Objective`. It knows no manifold.

    The functions are those of `minimize`, and `None` unless given. All take `args` last.
    """

    args: tuple[Any, ...]
    cost: Any
    grad: Any = None
    hvp: Any = None
    euclidean_grad: Any = None
    euclidean_hvp: Any = None
    preconditioner: Any = None
    #: From x to the value and the `Linearization`, where a loop keeps those.
    linearize: Traced | None = None

    @classmethod
    def checked(cls, args: tuple[Any, ...], cost: Cost, **optional: Any) -> "Functions":
        """From a user's arguments, as a tree that `jit` accepts."""
        if not isinstance(args, tuple):
            raise TypeError(f"args must be a tuple, as in args=(a,), got {type(args).__name__}.")
        given = {"cost": cost} | {name: f for name, f in optional.items() if f is not None}
        for name, function in given.items():
            if not callable(function):
                raise TypeError(f"{name} must be a function, got {function!r}.")
            if f"euclidean_{name}" in given:
                raise ValueError(f"Give either {name} or euclidean_{name}, not both.")
        return cls(seal(args), **seal(given))

    def traced(self, x: Point, v: Tangent) -> "Functions":
        """The same, each traced once, with every array that it uses or closes over as a leaf."""

        def trace(function: Any, *inputs: Any) -> Traced | None:
            bound = functools.partial(self.call, function)
            return None if function is None else Traced.of(bound, *inputs)

        return Functions(
            args=(),
            cost=Traced.of(self.value, x),
            grad=trace(self.grad, x),
            hvp=trace(self.hvp, x, v),
            euclidean_grad=trace(self.euclidean_grad, x),
            euclidean_hvp=trace(self.euclidean_hvp, x, x),
            preconditioner=trace(self.preconditioner, x, v),
        )

    def keeping_linearization(self, x: Point) -> "Functions":
        """The same, with `linearize` unless a derivative was written by hand."""
        derivatives = self.grad, self.hvp, self.euclidean_grad, self.euclidean_hvp
        if any(derivative is not None for derivative in derivatives):
            return self
        return self._replace(linearize=linearizing(self.value_and_ambient_grad, x))

    def call(self, function: Any, *inputs: Any) -> Any:
        """Call one of the fields."""
        return unseal(function)(*inputs, *unseal(self.args))

    def value(self, x: Point) -> Array:
        result = self.call(self.cost, x)
        numeric = isinstance(result, int | float) or hasattr(result, "dtype")
        if not numeric or jnp.shape(result) != () or jnp.iscomplexobj(result):
            found = jax.typeof(result).str_short() if numeric else repr(result)
            raise TypeError(f"The cost must return a real scalar, got {found}.")
        return jnp.asarray(result, vectors.real_dtype(x))

    def value_and_ambient_grad(self, x: Point) -> tuple[Array, Ambient]:
        if self.euclidean_grad is not None:
            return self.value(x), self.ambient_grad(x)
        value, conjugate_grad = jax.value_and_grad(self.value)(x)
        return value, vectors.conjugate(conjugate_grad)

    def ambient_grad(self, x: Point) -> Ambient:
        if self.euclidean_grad is not None:
            return shaped_like(x, self.call(self.euclidean_grad, x), "euclidean_grad")
        return self.value_and_ambient_grad(x)[1]

    def ambient_hessian(self, x: Point) -> tuple[Ambient, Callable[[Ambient], Ambient]]:
        """The Euclidean gradient at x, and its derivative there."""
        if self.euclidean_hvp is None:
            return jax.linearize(self.ambient_grad, x)
        product = functools.partial(self.call, self.euclidean_hvp, x)
        return self.ambient_grad(x), lambda v: shaped_like(x, product(v), "euclidean_hvp")

    @property
    def hessian_setup_evals(self) -> tuple[int, int]:
        """The evaluations of the cost and of the gradient that a step spends on its Hessian."""
        if self.hvp is not None or self.linearize is not None:
            return 0, 0
        return int(self.euclidean_grad is None), 1


def shaped_like(like: Any, result: Any, name: str) -> Any:
    """What the user's function `name` returned, checked against `like` and in its precision."""
    found, expected = (jax.tree.map(jnp.shape, tree) for tree in (result, like))
    if found != expected:
        raise ValueError(f"{name} must return arrays of shape {expected}, got {found}.")
    return jax.tree.map(lambda leaf, model: jnp.asarray(leaf, model.dtype), result, like)
