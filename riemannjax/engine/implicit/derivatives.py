"""Derivatives of a solution, by the implicit function theorem.

At a solution the gradient vanishes for all parameters θ, so Hess f·dx = −∂(grad f)/∂θ·dθ. That is
solved on the tangent space with Hessian products alone. The value's derivative is the partial one
at fixed x, and needs no solve.
"""

import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from riemannjax._base import Point, Tangent, Traced, full_precision_products
from riemannjax.engine.implicit import sensitivity
from riemannjax.engine.state import Status
from riemannjax.linalg import vectors
from riemannjax.linalg.krylov.conjugate_residual import conjugate_residual
from riemannjax.linalg.krylov.minres import minres
from riemannjax.manifolds import TangentSpace
from riemannjax.objective import Iterate, Objective, autodiff, iterate_at, preconditioner_at
from riemannjax.objective.hessian import hessian_of

_USABLE = [Status.CONVERGED, Status.MAX_STEPS, Status.STALLED, Status.STOPPED]


class End(enum.Enum):
    """The kind of point at which a solve ends."""

    MINIMUM = enum.auto()
    #: A critical point of a Lagrangian, whose Hessian is indefinite.
    SADDLE = enum.auto()
    #: The end of a solve that is confined to a ball, where the gradient need not vanish.
    IN_A_BALL = enum.auto()


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives(
    kind: End, objective: Objective, end: Iterate, status: Array
) -> tuple[Point, Array]:
    """The point and value at which a solve ended, as functions of the objective's leaves."""
    return end.x, end.value


@full_precision_products()
def _jvp(kind: End, primals: Any, tangents: Any) -> Any:
    if kind is End.IN_A_BALL:
        raise NotImplementedError(
            "A solve constrained to a ball has no derivative: its gradient need not vanish."
        )
    objective, end, status = primals
    x, value = with_derivatives(kind, *primals)
    manifold = objective.manifold
    manifold_varies = not all(
        isinstance(change, SymbolicZero) for change in jax.tree.leaves(tangents[0].manifold)
    )

    def at_fixed_point(moved: Objective) -> tuple[Point, Array, Tangent]:
        # If the manifold itself moves, x must first be carried along with it.
        iterate = iterate_at(moved, moved.manifold.nearest(x) if manifold_varies else x)
        return iterate.x, iterate.value, iterate.grad

    ordinary = _has_ordinary_hessian(objective, x, end.grad)
    one = 1.0 if ordinary else sensitivity.no_second_derivative((objective, x))
    drift, value_change, grad_change = sensitivity.change_of(
        at_fixed_point, objective, tangents[0], trusted=ordinary
    )
    usable = jnp.isin(status, jnp.array(_USABLE, "int32"))
    right = vectors.scale(one, manifold.to_tangent(x, grad_change))
    step = _solve_hessian(kind, objective, ordinary, x, end, right, usable)
    x_change = vectors.subtract(drift, manifold.velocity(x, step))
    change = x_change, value_change
    return (x, value), vectors.select(usable, change, vectors.zeros_like(change))


with_derivatives.defjvp(_jvp, symbolic_zeros=True)


@jax.custom_jvp
def aux_with_derivatives(aux: Traced, x: Point) -> Any:
    """`aux(x)`. If JAX cannot differentiate that, the solve still has its derivatives."""
    return aux(x)


@full_precision_products()
def _aux_jvp(primals: Any, tangents: Any) -> Any:
    change = sensitivity.change_of(lambda p: p[0](p[1]), primals, tangents, trusted=False)
    return aux_with_derivatives(*primals), change


aux_with_derivatives.defjvp(_aux_jvp, symbolic_zeros=True)


def _has_ordinary_hessian(objective: Objective, x: Point, v: Tangent) -> bool:
    """Whether Hessian products are a program that JAX sees to be linear, and can transpose."""

    def transposed(x: Point, v: Tangent) -> Any:
        hessian = hessian_of(objective.functions, objective.manifold, x)
        if hessian.by_differences:
            raise NotImplementedError
        return jax.linear_transpose(hessian.apply, v)(v)

    try:
        return autodiff.runnable(transposed, x, v) is not None
    except AssertionError:  # how some of JAX's rules of transposition refuse
        return False


def _solve_hessian(
    kind: End,
    objective: Objective,
    ordinary: bool,
    x: Point,
    end: Iterate,
    right: Tangent,
    active: Array,
) -> Tangent:
    """H⁻¹·right, as a linear operation that JAX can transpose; and differentiate, if `ordinary`."""
    manifold, hessian = objective.manifold, objective.hessian(x)
    space = TangentSpace(manifold, x)
    precondition = preconditioner_at(objective, x) or (lambda v: v)
    # Both operators are scaled to about 1, which keeps float32 squares in range.
    probe = space.project(vectors.fixed_noise(right, 1))
    probe = vectors.scale(vectors.reciprocal(manifold.norm(x, probe)), probe)
    units = lax.stop_gradient([manifold.norm(x, f(probe)) for f in (hessian, precondition)])
    stiffness, softness = (1 / jnp.where(unit > 0, unit, 1) for unit in units)

    def normal_part(v: Tangent) -> Tangent:
        return vectors.subtract(v, manifold.to_tangent(x, v))

    def inverse(v: Tangent) -> Tangent:
        method = functools.partial(
            conjugate_residual, precondition=lambda v: vectors.scale(softness, precondition(v))
        )
        return (minres if kind is End.SADDLE else method)(
            space,
            lambda v: vectors.scale(stiffness, hessian(v)),
            right=v,
            # Where symmetry makes H singular, its zero eigenvalues are off by about this much.
            uncertainty=10 * stiffness * end.grad_norm / manifold.typical_distance(x),
            max_steps=min(max(10 * space.dim, 20_000), 200_000),
            active=active,
        )

    # Tangent vectors sit in larger arrays. On the rest of those the operator is the identity.
    def apply(v: Tangent) -> Tangent:
        return vectors.add_scaled(normal_part(v), stiffness, hessian(manifold.to_tangent(x, v)))

    def solve(_: Any, v: Tangent) -> Tangent:
        return vectors.add(inverse(space.project(v)), normal_part(v))

    def solve_transposed(_: Any, cotangent: Tangent) -> Tangent:
        covector = vectors.conjugate(cotangent)
        raised = inverse(space.project(manifold.dual_to_tangent(x, covector)))

        def pairing(v: Tangent) -> Array:
            return space.inner(raised, space.project(v)) + vectors.dot(covector, normal_part(v))

        return jax.grad(pairing)(raised)

    # JAX transposes the solve only if every leaf on the right varies. One flat vector sees to that.
    flat, rebuild = vectors.real_coordinates(right)
    operator = apply if ordinary else lambda v: v
    return lax.custom_linear_solve(operator, rebuild(stiffness * flat), solve, solve_transposed)
