"""A cost on a manifold, with its derivatives: all that a solver sees of a problem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Ambient, Cost, Frozen, Operator, Point, Tangent
from riemannjax.linalg import vectors
from riemannjax.manifolds import Manifold, TangentSpace
from riemannjax.objective.functions import Functions, shaped_like
from riemannjax.objective.iterate import Iterate, Pulled
from riemannjax.objective.linearization import Linearization


class Objective(Frozen):
    """A cost on a manifold, as a pytree. `Solver.init` and `Solver.step` take one.

    The arguments are those of `riemannjax.minimize`, which describes them. The field `functions` is
    internal.
    """

    manifold: Manifold
    functions: Functions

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
        functions = Functions.checked(
            args,
            cost,
            grad=grad,
            hvp=hvp,
            euclidean_grad=euclidean_grad,
            euclidean_hvp=euclidean_hvp,
            preconditioner=preconditioner,
        )
        self._set(manifold=manifold, functions=functions)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Older pickles hold the functions in a dict, and the data beside it."""
        if "_functions" in fields:
            fields["functions"] = Functions(fields.pop("_args"), **fields.pop("_functions"))
        self._set(**fields)

    def value(self, x: Point) -> Array:
        """The cost at x, in the precision of x."""
        return self.functions.value(x)

    @jax.jit
    def evaluate(self, x: Point) -> Iterate:
        """The cost and the gradient at x. Counts as one evaluation of each."""
        return iterate_at(self, x)

    @jax.jit
    def evaluate_pullback(self, x: Point, s: Tangent) -> Pulled:
        """The pullback at x and its gradient, at s. Counts as one evaluation of each."""
        manifold, functions = self.manifold, self.functions
        y, pull_back = jax.vjp(lambda s: manifold.retract(x, s), s)
        if functions.grad is not None:
            value, grad = self.value(y), shaped_like(s, functions.call(functions.grad, y), "grad")
            lower = vectors.gradient_of(lambda w: manifold.inner(y, grad, manifold.project(y, w)))
            ambient = lower(vectors.zeros_like(y))
        else:
            value, ambient = functions.value_and_ambient_grad(y)
        covector = vectors.conjugate(pull_back(vectors.conjugate(ambient))[0])
        return Pulled(value, manifold.to_tangent(x, manifold.dual_to_tangent(x, covector)))

    def hessian(self, x: Point) -> Operator:
        """The Riemannian Hessian at x, as a function on tangent vectors.

        This is the Hessian at 0 of the pullback through the geodesic's Taylor polynomial. The cost
        is linearized here, once, so each product pays for the linear part alone.
        """
        return _hessian(self, x, None, projected=True)

    def precondition(self, x: Point, v: Tangent) -> Tangent:
        """The preconditioner at x applied to v; v itself if there is none."""
        if self.functions.preconditioner is None:
            return v
        result = self.functions.call(self.functions.preconditioner, x, v)
        return self.manifold.to_tangent(x, shaped_like(v, result, "preconditioner"))


def prepared(objective: Objective, x: Point) -> Objective:
    """The objective as the engine takes it: in the precision of x, and with no closures."""
    manifold = vectors.cast_floats(objective.manifold, vectors.real_dtype(x))
    functions = objective.functions.traced(x, jax.eval_shape(manifold.zero_tangent, x))
    return objective._replace(manifold=manifold, functions=functions)


def iterate_at(objective: Objective, x: Point, error: Any = None) -> Iterate:
    """`evaluate`, without `jit`. `error` puts relative errors on the Euclidean gradient."""
    manifold, functions, linearization = objective.manifold, objective.functions, None
    if functions.grad is not None:
        value = functions.value(x)
        grad = shaped_like(manifold.zero_tangent(x), functions.call(functions.grad, x), "grad")
        # The Euclidean gradient is unknown; the cost's size must stand in for it.
        value_scale = jnp.where(vectors.all_finite(x), 2 * jnp.abs(value), jnp.nan)
    else:
        if functions.linearize is not None:
            value, linearization = functions.linearize(x)
            ambient = linearization.grad
        else:
            value, ambient = functions.value_and_ambient_grad(x)
        sensitivity = vectors.dot(*jax.tree.map(jnp.abs, (ambient, x)))
        value_scale = jnp.abs(value) + sensitivity
        if error is not None:
            ambient = jax.tree.map(lambda g, e: g + g * e, ambient, error)
        grad = manifold.dual_to_tangent(x, _pull_back(manifold, x, ambient))
    # Near a critical point, what one projection leaves is as large as the gradient itself.
    grad = manifold.to_tangent(x, grad)
    return Iterate(x, value, grad, manifold.norm(x, grad), value_scale, linearization)


def hessian_at(objective: Objective, at: Iterate) -> Operator:
    """The Hessian for inner solvers. It saves a pass by leaving them to project its results."""
    return _hessian(objective, at.x, at.linearization, projected=False)


def _hessian(
    objective: Objective, x: Point, kept: Linearization | None, *, projected: bool
) -> Operator:
    manifold, functions = objective.manifold, objective.functions
    if functions.hvp is not None:
        product = functools.partial(functions.call, functions.hvp, x)
        return lambda v: manifold.to_tangent(x, shaped_like(v, product(v), "hvp"))

    space = TangentSpace(manifold, x)
    ambient, second = functions.ambient_hessian(x) if kept is None else (kept.grad, kept.hessian)
    curvature = space.curvature_term(ambient)

    def apply(v: Tangent) -> Tangent:
        flat = _pull_back(manifold, x, second(manifold.velocity(x, v)))
        dual = vectors.add(flat, curvature(v))
        return manifold.dual_to_tangent(x, dual) if projected else space.dual_to_vector(dual)

    return apply


def _pull_back(manifold: Manifold, x: Point, ambient: Ambient) -> Tangent:
    """Turn a covector on the point's arrays into one on a tangent vector's arrays."""
    return vectors.adjoint_of(lambda v: manifold.velocity(x, v), manifold.zero_tangent(x))(ambient)
