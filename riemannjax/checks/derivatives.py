"""Checks of a hand-written gradient or Hessian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Ambient, Cost, Point, Tangent, full_precision_products, validate
from riemannjax.checks.taylor import (
    CLEAR_OF_NOISE,
    Check,
    fit_slope,
    tolerance,
)
from riemannjax.linalg import vectors
from riemannjax.manifolds import as_point, geodesic_polynomial, repaired
from riemannjax.manifolds.manifold import Manifold, MissingOperationError
from riemannjax.objective import Objective


@full_precision_products()
def check_gradient(
    cost: Cost,
    manifold: Manifold,
    x: Point,
    *,
    args: tuple[Any, ...] = (),
    key: Array,
    grad: Callable[..., Tangent] | None = None,
    euclidean_grad: Callable[..., Ambient] | None = None,
    has_aux: bool = False,
) -> Check:
    """Test that a gradient is tangent, and leaves a Taylor remainder of slope 2.

    Where several arrays stand for one point, as on `Grassmann`, the cost must be the same on all.
    The keywords are as in `minimize`. With no `grad` or `euclidean_grad`, the cost's own gradient
    is tested, such as that of `from_numpy`.

    >>> import jax, jax.numpy as jnp, riemannjax as rj
    >>> cost, x, key = (lambda x: x[0] ** 3), jnp.array([0.6, 0.8]), jax.random.key(0)
    >>> forgets_to_project = lambda x: jnp.array([3 * x[0] ** 2, 0.0])
    >>> rj.check_gradient(cost, rj.Sphere(2), x, key=key, euclidean_grad=forgets_to_project).passed
    True
    >>> rj.check_gradient(cost, rj.Sphere(2), x, key=key, grad=forgets_to_project).passed
    False
    """
    objective = Objective(
        cost, manifold, args=args, grad=grad, euclidean_grad=euclidean_grad, has_aux=has_aux
    )
    x, (v, _) = _point_and_directions(manifold, x, key)
    failures = (
        []
        if grad is None
        else _tangency(manifold, x, objective.functions.call_for(v, "grad", x), "gradient")
    )
    failures += _basis_dependence(objective, x, key)
    return _taylor_check(objective, x, v, None, "gradient", failures)


@full_precision_products()
def check_hessian(
    cost: Cost,
    manifold: Manifold,
    x: Point,
    *,
    args: tuple[Any, ...] = (),
    key: Array,
    grad: Callable[..., Tangent] | None = None,
    hvp: Callable[..., Tangent] | None = None,
    euclidean_grad: Callable[..., Ambient] | None = None,
    euclidean_hvp: Callable[..., Ambient] | None = None,
    has_aux: bool = False,
) -> Check:
    """Test that a Hessian is tangent, linear and symmetric, and leaves a remainder of slope 3.

    The derivatives are as in `minimize`. Choose an x that is not critical: there a missing
    curvature term may not show.
    """
    objective = Objective(
        cost,
        manifold,
        args=args,
        grad=grad,
        hvp=hvp,
        euclidean_grad=euclidean_grad,
        euclidean_hvp=euclidean_hvp,
        has_aux=has_aux,
    )
    x, (u, v) = _point_and_directions(manifold, x, key)
    failures = (
        []
        if hvp is None
        else _tangency(manifold, x, objective.functions.call_for(v, "hvp", x, v), "Hessian product")
    )
    product = jax.jit(lambda w: objective.hessian(x)(w))
    of_u, of_v, of_mix = product(u), product(v), product(vectors.add_scaled(u, -2, v))
    allowed = tolerance(x) * (manifold.norm(x, of_u) + manifold.norm(x, of_v))
    allowed += CLEAR_OF_NOISE * vectors.epsilon(x) * objective.evaluate(x).value_scale
    if not abs(manifold.inner(x, u, of_v) - manifold.inner(x, of_u, v)) <= allowed:
        failures.append("The Hessian is not symmetric.")
    if (
        not manifold.norm(x, vectors.subtract(of_mix, vectors.add_scaled(of_u, -2, of_v)))
        <= allowed
    ):
        failures.append("The Hessian product is not linear.")
    return _taylor_check(objective, x, v, manifold.inner(x, v, of_v), "Hessian", failures)


def _point_and_directions(manifold: Manifold, x: Point, key: Array) -> tuple[Point, list[Tangent]]:
    x, valid = repaired(manifold, as_point(manifold, x))
    if not valid:
        raise ValueError("x is not on the manifold. Use manifold.nearest(x).")
    keys = jax.random.split(validate.random_key(key))
    return x, [manifold.random_tangent(k, x) for k in keys]


def _tangency(manifold: Manifold, x: Point, v: Tangent, name: str) -> list[str]:
    normal = vectors.norm(vectors.subtract(v, manifold.to_tangent(x, v)))
    share = float(normal * vectors.reciprocal(vectors.norm(v)))
    return (
        []
        if share <= tolerance(x)
        else [f"The {name} is not tangent: {share:.2g} of it is normal."]
    )


def _basis_dependence(objective: Objective, x: Point, key: Array) -> list[str]:
    """Whether the cost differs between arrays that stand for one point, such as two bases.

    A small change of the arrays is made twice: as it is, and by its tangent part alone.
    """
    manifold, epsilon = objective.manifold, vectors.epsilon(x)
    change = jax.tree.map(
        lambda a, w: epsilon ** (1 / 3) * jnp.mean(jnp.abs(a)).astype(a.dtype) * w,
        x,
        vectors.random_normal(validate.random_key(key), x),
    )

    def both_ways(sign: Array) -> tuple[Array, Array, Ambient]:
        y = manifold.nearest(vectors.add_scaled(x, sign, change))
        twin = manifold.retract(x, manifold.project(x, vectors.subtract(y, x)))
        return objective.value(y), objective.value(twin), vectors.subtract(y, twin)

    at = objective.evaluate(x)
    values, twins, gaps = jax.lax.map(both_ways, jnp.array([1, -1], at.value.dtype))
    odd, even = (vectors.norm(jax.tree.map(lambda a, s=s: a[0] + s * a[1], gaps)) for s in (-1, 1))
    # Where a point has one set of arrays only, the two differ to second order, or not at all.
    is_other_basis = odd > 10 * even + vectors.norm(change) / 100
    explained = CLEAR_OF_NOISE * epsilon * at.value_scale + jnp.sum(jnp.abs(twins - at.value)) / 100
    if not (is_other_basis and abs(values[0] - twins[0] - values[1] + twins[1]) > explained):
        return []
    return [
        "The cost differs between arrays that stand for the same point. It must not depend on the "
        "basis, or on how the point is factored."
    ]


def _taylor_check(
    objective: Objective,
    x: Point,
    v: Tangent,
    curvature: Array | None,
    name: str,
    failures: list[str],
) -> Check:
    manifold, at = objective.manifold, objective.evaluate(x)
    slope = manifold.inner(x, at.grad, v)

    def remainder(t: Array) -> Array:
        try:
            end = manifold.exp(x, vectors.scale(t, v))
        except MissingOperationError:  # the retraction may be of first order only
            end = geodesic_polynomial(manifold, x, vectors.scale(t, v))
        model = t * slope if curvature is None else t * slope + t**2 * curvature / 2
        return jnp.abs(objective.value(end) - at.value - model)

    return fit_slope(
        remainder,
        length=manifold.typical_distance(x),
        scale=at.value_scale,
        expected=2 if curvature is None else 3,
        name=name,
        failures=failures,
    )
