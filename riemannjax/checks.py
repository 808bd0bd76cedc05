"""Taylor-slope checks for a hand-written gradient, Hessian or manifold.

They run on the host, outside `jit`. Run them in float64 if you can: float32 shows fewer errors.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemannjax import _validate
from riemannjax._types import Ambient, Cost, Point, Tangent
from riemannjax.linalg import vectors
from riemannjax.manifolds.conform import as_point
from riemannjax.manifolds.manifold import Manifold, MissingOperationError
from riemannjax.manifolds.start import repaired
from riemannjax.objective import Objective

# Remainders are read from this many times round-off upward, over this many step lengths.
_CLEAR_OF_NOISE = 30
_WINDOW = 6


@dataclasses.dataclass(frozen=True, eq=False)
class Check:
    """The result of a check. It is true if the check passed.

    Attributes:
        failures: a sentence for each fault that was found.
        slope: the slope of log(remainder) against log(step), just above round-off. It is infinite
            if the remainder is round-off at every step.
        expected_slope: the least slope of a correct derivative.
        steps, remainders: the points of the Taylor plot.
    """

    failures: tuple[str, ...]
    slope: float
    expected_slope: int
    steps: np.ndarray
    remainders: np.ndarray

    @property
    def passed(self) -> bool:
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def raise_if_failed(self) -> "Check":
        """Return this check if it passed; else raise `AssertionError` with the faults."""
        if self.failures:
            raise AssertionError(" ".join(self.failures))
        return self

    def __repr__(self) -> str:
        outcome = "passed" if self.passed else f"failed: {' '.join(self.failures)}"
        return f"Check(slope={self.slope:.2f}, expected_slope={self.expected_slope}, {outcome})"


def check_gradient(
    cost: Cost,
    manifold: Manifold,
    x: Point,
    *,
    args: tuple[Any, ...] = (),
    key: Array,
    grad: Callable[..., Tangent] | None = None,
    euclidean_grad: Callable[..., Ambient] | None = None,
) -> Check:
    """Test that a gradient is tangent, and leaves a Taylor remainder of slope 2.

    `grad` and `euclidean_grad` are as in `minimize`. With neither, the automatic one is tested.

    >>> import jax, jax.numpy as jnp, riemannjax as rj
    >>> cost, x, key = (lambda x: x[0] ** 3), jnp.array([0.6, 0.8]), jax.random.key(0)
    >>> forgets_to_project = lambda x: jnp.array([3 * x[0] ** 2, 0.0])
    >>> rj.check_gradient(cost, rj.Sphere(2), x, key=key, euclidean_grad=forgets_to_project).passed
    True
    >>> rj.check_gradient(cost, rj.Sphere(2), x, key=key, grad=forgets_to_project).passed
    False
    """
    objective = Objective(cost, manifold, args=args, grad=grad, euclidean_grad=euclidean_grad)
    x, (v, _) = _point_and_directions(manifold, x, key)
    failures = [] if grad is None else _tangency(manifold, x, grad(x, *args), "gradient")
    return _taylor_check(objective, x, v, None, "gradient", failures)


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
) -> Check:
    """Test that a Hessian is tangent, linear and symmetric, and leaves a remainder of slope 3.

    The derivatives are as in `minimize`. Choose an x that is not critical: the manifold's curvature
    term vanishes where the gradient does on some manifolds.
    """
    objective = Objective(
        cost,
        manifold,
        args=args,
        grad=grad,
        hvp=hvp,
        euclidean_grad=euclidean_grad,
        euclidean_hvp=euclidean_hvp,
    )
    x, (u, v) = _point_and_directions(manifold, x, key)
    failures = [] if hvp is None else _tangency(manifold, x, hvp(x, v, *args), "Hessian product")
    product = jax.jit(lambda w: objective.hessian(x)(w))
    of_u, of_v, of_mix = product(u), product(v), product(vectors.add_scaled(u, -2, v))
    allowed = _tolerance(x) * (manifold.norm(x, of_u) + manifold.norm(x, of_v))
    allowed += _CLEAR_OF_NOISE * vectors.epsilon(x) * objective.evaluate(x).value_scale
    if not abs(manifold.inner(x, u, of_v) - manifold.inner(x, of_u, v)) <= allowed:
        failures.append("The Hessian is not symmetric.")
    if not manifold.norm(x, vectors.subtract(of_mix, vectors.add_scaled(of_u, -2, of_v))) <= allowed:
        failures.append("The Hessian product is not linear.")
    return _taylor_check(objective, x, v, manifold.inner(x, v, of_v), "Hessian", failures)


def check_manifold(manifold: Manifold, *, key: Array) -> Check:
    """Test a manifold's methods against each other at a random point.

    The slope is that of the distance between the retraction and the geodesic: 3 for a retraction of
    second order, and 2, which is enough to pass, for one of first order.
    """
    point_key, tangent_key, trace_key = jax.random.split(_validate.random_key(key), 3)
    x = manifold.random_point(point_key)
    u, v = (manifold.random_tangent(k, x) for k in jax.random.split(tangent_key))
    length = manifold.typical_distance(x)
    step = vectors.scale(length / 4, v)
    y = manifold.retract(x, step)
    zero = manifold.zero_tangent(x)

    def same(a: Any, b: Any) -> bool:
        scale = jnp.maximum(vectors.norm(a), vectors.norm(b))
        return bool(vectors.norm(vectors.subtract(a, b)) <= _tolerance(x) * scale)

    def metric_curvature(s: Tangent) -> Array:
        """d²/dt² of the speed along x + tv + t²a/2 varied by s: 0 if that follows a geodesic."""
        return _geodesic_defect(manifold, x, v, s)

    carried = manifold.transport(x, y, u)
    rank = _rank_of_projection(manifold, x, trace_key)
    facts = {
        "random_point is not on the manifold.": manifold.contains(x),
        "retract leaves the manifold.": manifold.contains(y),
        "retract(x, 0) is not x.": same(manifold.retract(x, zero), x),
        "nearest moves a point of the manifold.": same(manifold.nearest(y), y),
        "Projecting twice differs from projecting once.": same(manifold.to_tangent(x, v), v),
        f"dim is {manifold.dim}, but the projection has rank {rank}.": rank in (None, manifold.dim),
        "inner is not symmetric and positive.": same(manifold.norm(x, u), 1.0)
        and abs(manifold.inner(x, u, v) - manifold.inner(x, v, u)) <= _tolerance(x),
        "transport does not end in the tangent space.": same(manifold.to_tangent(y, carried), carried),
        "Hessians would be wrong: retract is not of second order in this metric.": abs(
            metric_curvature(u)
        )
        <= _tolerance(x) / length,
    }
    try:
        end = manifold.exp(x, step)
        facts["exp leaves the manifold."] = manifold.contains(end)
        facts["log does not undo exp."] = same(manifold.log(x, end), step)
        facts["dist is not the length of log."] = same(manifold.dist(x, end), length / 4)
    except MissingOperationError:
        pass

    def remainder(t: Array) -> Array:
        return vectors.norm(vectors.subtract(manifold.retract(x, vectors.scale(t, v)), _taylor(manifold, x, v, t)))

    failures = [fault for fault, holds in facts.items() if not holds]
    return _fit(remainder, length, vectors.norm(x), 2, "retraction", failures)


def _tolerance(x: Point) -> float:
    return vectors.epsilon(x) ** 0.5


def _point_and_directions(manifold: Manifold, x: Point, key: Array) -> tuple[Point, list[Tangent]]:
    x, valid = repaired(manifold, as_point(manifold, x))
    if not valid:
        raise ValueError("x is not on the manifold. Use manifold.nearest(x).")
    keys = jax.random.split(_validate.random_key(key))
    return x, [manifold.random_tangent(k, x) for k in keys]


def _tangency(manifold: Manifold, x: Point, v: Tangent, name: str) -> list[str]:
    normal = vectors.norm(vectors.subtract(v, manifold.to_tangent(x, v)))
    share = float(normal * vectors.reciprocal(vectors.norm(v)))
    return [] if share <= _tolerance(x) else [f"The {name} is not tangent: {share:.2g} of it is normal."]


def _taylor(manifold: Manifold, x: Point, v: Tangent, t: Array) -> Ambient:
    first = vectors.add_scaled(x, t, manifold.velocity(x, v))
    return vectors.add_scaled(first, t**2 / 2, manifold.acceleration(x, v))


def _taylor_check(
    objective: Objective, x: Point, v: Tangent, curvature: Array | None, name: str, failures: list[str]
) -> Check:
    manifold, at = objective.manifold, objective.evaluate(x)
    slope = manifold.inner(x, at.grad, v)
    try:
        jax.eval_shape(manifold.exp, x, v)
        curve = lambda t: manifold.exp(x, vectors.scale(t, v))  # noqa: E731
    except MissingOperationError:
        # The retraction may be of first order only.
        curve = lambda t: _taylor(manifold, x, v, t)  # noqa: E731

    def remainder(t: Array) -> Array:
        model = t * slope if curvature is None else t * slope + t**2 * curvature / 2
        return jnp.abs(objective.value(curve(t)) - at.value - model)

    order = 2 if curvature is None else 3
    return _fit(remainder, manifold.typical_distance(x), at.value_scale, order, name, failures)


def _fit(
    remainder: Callable[[Array], Array],
    length: Any,
    scale: Array,
    expected: int,
    name: str,
    failures: list[str],
) -> Check:
    """Fit the slope at the shortest steps whose remainders stand clear of round-off."""
    epsilon = vectors.epsilon(scale)
    steps = float(length) * 2.0 ** np.arange(np.log2(epsilon), 0.1, 0.5)
    remainders = np.asarray(jax.jit(jax.vmap(remainder))(jnp.asarray(steps, scale.dtype)), float)
    # The shortest steps show the noise itself, which may be more than the scale suggests.
    noise = max(epsilon * float(scale), np.median(remainders[:_WINDOW]))
    clear = np.isfinite(remainders) & (remainders > _CLEAR_OF_NOISE * noise)
    window = np.flatnonzero(clear)[:_WINDOW]
    slope = np.inf
    if not np.isfinite(remainders[:_WINDOW]).all():
        slope = np.nan
        failures.append(f"The {name} or the function is not finite at x.")
    elif len(window) > 1:
        # A right derivative can dip where two terms cancel, so the steepest stretch counts.
        slope = _slope(steps[window], remainders[window])
        if slope < expected - 0.5:
            failures.append(f"The {name} is wrong: the remainder has slope {slope:.2f}, not {expected}.")
    return Check(tuple(failures), float(slope), expected, steps, remainders)


def _slope(steps: np.ndarray, remainders: np.ndarray) -> float:
    return float(np.polyfit(np.log(steps), np.log(remainders), 1)[0])
