"""A cost on a manifold, with its derivatives: all that a solver sees of a problem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._linearization import Linearization, linearizing
from riemannjax._pytree import Frozen, seal, unseal
from riemannjax._traced import Traced
from riemannjax._types import Ambient, Cost, Operator, Point, Tangent
from riemannjax.linalg import vectors
from riemannjax.manifolds.manifold import Manifold


class Iterate(Frozen):
    """A point with the cost and the Riemannian gradient there."""

    x: Point
    value: Array
    grad: Tangent
    grad_norm: Array
    #: Round-off in `value` is about the machine epsilon times this. It is finite only if `value`
    #: and x are.
    value_scale: Array
    #: Kept only inside the loop of `minimize`, for solvers that use the Hessian.
    _linearization: Linearization | None = None

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value_scale) & jnp.isfinite(self.grad_norm)


class Pulled(NamedTuple):
    """The pullback s ↦ cost(retract(x, s)) at one s."""

    value: Array
    #: A tangent vector at x.
    grad: Tangent


class Objective(Frozen):
    """A cost on a manifold, as a pytree. `Solver.init` and `Solver.step` take one.

    The arguments are those of `riemannjax.minimize`, which describes them.
    """

    manifold: Manifold
    _args: Any
    _functions: dict[str, Any]

    def __init__(
        self,
        cost: Cost,
        manifold: Manifold,
        *,
        args: tuple[Any, ...] = (),
        grad: Callable[..., Tangent] | None = None,
        hvp: Callable[..., Tangent] | None = None,
        euclidean_grad: Callable[..., Ambient] | None = None,
        euclidean_hvp: Callable[..., Ambient] | None = None,
        preconditioner: Callable[..., Tangent] | None = None,
    ) -> None:
        if not isinstance(manifold, Manifold):
            raise TypeError(f"manifold must be a Manifold such as Sphere(3), got {manifold!r}.")
        if not isinstance(args, tuple):
            raise TypeError(f"args must be a tuple, as in args=(a,), got {type(args).__name__}.")
        optional = {
            "grad": grad,
            "hvp": hvp,
            "euclidean_grad": euclidean_grad,
            "euclidean_hvp": euclidean_hvp,
            "preconditioner": preconditioner,
        }
        functions = {"cost": cost} | {name: f for name, f in optional.items() if f is not None}
        for name, function in functions.items():
            if not callable(function):
                raise TypeError(f"{name} must be a function, got {function!r}.")
            if f"euclidean_{name}" in functions:
                raise ValueError(f"Give either {name} or euclidean_{name}, not both.")
        self._set(manifold=manifold, _args=seal(args), _functions=seal(functions))

    @property
    def _has_preconditioner(self) -> bool:
        """Whether the user gave one."""
        return "preconditioner" in self._functions

    def value(self, x: Point) -> Array:
        """The cost at x, in the precision of x."""
        result = self._call("cost", x)
        numeric = isinstance(result, int | float) or hasattr(result, "dtype")
        if not numeric or jnp.shape(result) != () or jnp.iscomplexobj(result):
            found = jax.typeof(result).str_short() if numeric else repr(result)
            raise TypeError(f"The cost must return a real scalar, got {found}.")
        return jnp.asarray(result, vectors.real_dtype(x))

    @jax.jit
    def evaluate(self, x: Point) -> Iterate:
        """The cost and the gradient at x. Counts as one evaluation of each."""
        return self._evaluate(x)

    def _evaluate(self, x: Point, error: Any = None) -> Iterate:
        """`error` holds relative errors to put on the Euclidean gradient, to mimic round-off."""
        linearization = None
        if "grad" in self._functions:
            value = self.value(x)
            grad = self._call_like(self.manifold.zero_tangent(x), "grad", x)
            # The Euclidean gradient is unknown; the cost's size must stand in for it.
            value_scale = jnp.where(vectors.all_finite(x), 2 * jnp.abs(value), jnp.nan)
        else:
            if self._keeps_linearization:
                value, linearization = self._call("linearize", x)
                ambient = linearization.grad
            else:
                value, ambient = self._value_and_ambient_grad(x)
            sensitivity = vectors.dot(*jax.tree.map(jnp.abs, (ambient, x)))
            value_scale = jnp.abs(value) + sensitivity
            if error is not None:
                ambient = jax.tree.map(lambda g, e: g + g * e, ambient, error)
            grad = self.manifold.dual_to_tangent(x, self._pull_back(x, ambient))
        # Near a critical point, what one projection leaves is as large as the gradient itself.
        grad = self.manifold.to_tangent(x, grad)
        return Iterate(x, value, grad, self.manifold.norm(x, grad), value_scale, linearization)

    @jax.jit
    def evaluate_pullback(self, x: Point, s: Tangent) -> Pulled:
        """The pullback at x and its gradient, at s. Counts as one evaluation of each."""
        manifold = self.manifold
        y, pull_back = jax.vjp(lambda s: manifold.retract(x, s), s)
        if "grad" in self._functions:
            value, grad = self.value(y), self._call_like(s, "grad", y)
            lower = vectors.gradient_of(lambda w: manifold.inner(y, grad, manifold.project(y, w)))
            ambient = lower(vectors.zeros_like(y))
        else:
            value, ambient = self._value_and_ambient_grad(y)
        covector = vectors.conjugate(pull_back(vectors.conjugate(ambient))[0])
        return Pulled(value, manifold.to_tangent(x, manifold.dual_to_tangent(x, covector)))

    def hessian(self, x: Point) -> Operator:
        """The Riemannian Hessian at x, as a function on tangent vectors.

        This is the Hessian at 0 of the pullback through the geodesic's Taylor polynomial. The cost
        is linearized here, once, so each product pays for the linear part alone.
        """
        return self._hessian(x, projected=True)

    def _hessian(self, x: Point, *, projected: bool, kept: Linearization | None = None) -> Operator:
        """A caller that projects the results anyway saves a pass with `projected=False`."""
        manifold = self.manifold
        if "hvp" in self._functions:
            return lambda v: manifold.to_tangent(x, self._call_like(v, "hvp", x, v))

        ambient_hessian: Callable[[Ambient], Ambient]
        if kept is not None:
            ambient, ambient_hessian = kept.grad, kept.hessian
        elif "euclidean_hvp" in self._functions:
            ambient = self._ambient_grad(x)
            ambient_hessian = functools.partial(self._call_like, x, "euclidean_hvp", x)
        else:
            ambient, ambient_hessian = jax.linearize(self._ambient_grad, x)

        curvature = manifold._curvature_term(x, ambient)

        def apply(v: Tangent) -> Tangent:
            flat = self._pull_back(x, ambient_hessian(manifold.velocity(x, v)))
            raise_index = manifold.dual_to_tangent if projected else manifold._dual_to_vector
            return raise_index(x, vectors.add(flat, curvature(v)))

        return apply

    @property
    def _hessian_setup_evals(self) -> tuple[int, int]:
        """The evaluations of the cost and of the gradient that a step spends on its Hessian."""
        if "hvp" in self._functions or self._keeps_linearization:
            return 0, 0
        return int("euclidean_grad" not in self._functions), 1

    def precondition(self, x: Point, v: Tangent) -> Tangent:
        """The preconditioner at x applied to v; v itself if there is none."""
        if not self._has_preconditioner:
            return v
        return self.manifold.to_tangent(x, self._call_like(v, "preconditioner", x, v))

    def _in_precision_of(self, x: Point) -> "Objective":
        return self._replace(manifold=vectors.cast_floats(self.manifold, vectors.real_dtype(x)))

    def _without_closures(self, x: Point) -> "Objective":
        """The same objective, with every array that its functions use or close over as a leaf."""
        tangent = jax.eval_shape(self.manifold.zero_tangent, x)
        inputs = {"hvp": (x, tangent), "euclidean_hvp": (x, x), "preconditioner": (x, tangent)}
        functions = {
            name: Traced.of(
                self.value if name == "cost" else functools.partial(self._call, name),
                *inputs.get(name, (x,)),
            )
            for name in self._functions
        }
        return self._replace(_args=(), _functions=functions)

    def _keeping_linearization(self, x: Point) -> "Objective":
        """After `_without_closures`: an objective whose iterates are ready for Hessian products."""
        if self._functions.keys() - {"cost", "preconditioner"}:
            return self
        linearize = linearizing(self._value_and_ambient_grad, x)
        return self._replace(_functions=self._functions | {"linearize": linearize})

    @property
    def _keeps_linearization(self) -> bool:
        return "linearize" in self._functions

    def _call(self, name: str, *arguments: Any) -> Any:
        return unseal(self._functions[name])(*arguments, *unseal(self._args))

    def _call_like(self, like: Any, name: str, *arguments: Any) -> Any:
        result = self._call(name, *arguments)
        found, expected = (jax.tree.map(jnp.shape, tree) for tree in (result, like))
        if found != expected:
            raise ValueError(f"{name} must return arrays of shape {expected}, got {found}.")
        return jax.tree.map(lambda leaf, model: jnp.asarray(leaf, model.dtype), result, like)

    def _value_and_ambient_grad(self, x: Point) -> tuple[Array, Ambient]:
        if "euclidean_grad" in self._functions:
            return self.value(x), self._ambient_grad(x)
        value, conjugate_grad = jax.value_and_grad(self.value)(x)
        return value, vectors.conjugate(conjugate_grad)

    def _ambient_grad(self, x: Point) -> Ambient:
        if "euclidean_grad" in self._functions:
            return self._call_like(x, "euclidean_grad", x)
        return self._value_and_ambient_grad(x)[1]

    def _pull_back(self, x: Point, ambient: Ambient) -> Tangent:
        """Turn a covector on the point's arrays into one on a tangent vector's arrays."""
        zero = self.manifold.zero_tangent(x)
        return vectors.adjoint_of(lambda v: self.manifold.velocity(x, v), zero)(ambient)
