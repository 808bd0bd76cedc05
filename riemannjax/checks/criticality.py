"""Whether a point is critical: by a given `tol`, or by the default stopping rule with some room."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Operator, Point, Real, Tangent
from riemannjax.checks.reduction import Reduction
from riemannjax.engine import roundoff
from riemannjax.engine.state import Finding
from riemannjax.engine.stopping import faces, noise
from riemannjax.engine.stopping.units import Frame, Units
from riemannjax.engine.stopping.verdict import Rule
from riemannjax.linalg import vectors
from riemannjax.objective import preconditioner_at


class Criticality(NamedTuple):
    is_critical: Array
    #: Whether the Newton step is lost in round-off.
    is_unknown: Array
    tol: Array
    #: The gradient norm that the round-off in x explains.
    resolution: Array
    #: Whether the cost was seen to fall along negative curvature, and that unit vector.
    falls_away: Array
    way_down: Tangent
    products: Array


def leniency(x: Point) -> float:
    """A factor on the resolution of `minimize`, so that a solve with a fair `tol` passes too."""
    return 100.0 if vectors.is_single(x) else 1e5


def criticality(
    frame: Frame,
    hessian: Operator | None,
    reduced: Reduction | None,
    tol: Real | None,
    valid: Array,
) -> Criticality:
    """Judge the frame's point. With constraints, its objective is that of `reduced`."""
    objective, at = frame.objective, frame.at
    manifold, x, one = objective.manifold, at.x, jnp.ones_like(at.value)
    grad_norm = at.grad_norm if reduced is None else reduced.grad_norm
    value_noise, grad_noise = (0 * one, 0 * one) if reduced is None else reduced.roundoff()
    error = leniency(x) * roundoff.relative_resolution(x)

    def excused(step: Tangent, units: Units) -> Array:
        """What the permitted error in x costs, if the step is within it."""
        shift = manifold.velocity(x, step)
        excess = jax.tree.map(lambda s, a: jnp.abs(s) / (jnp.abs(a) + 1), shift, x)
        scale = at.value_scale + value_noise / vectors.epsilon(x)
        explained = (
            error**2 * scale
            + (leniency(x) * vectors.norm(units.of(noise.gauge_sizes(frame, 0 * one)))) ** 2
        )
        # Entries that tend to 0 have no relative accuracy, so for them a short step must do.
        square = vectors.dot(shift, shift)
        explained = jnp.where(
            jnp.abs(vectors.dot(x, shift) + square) <= square / 100, jnp.inf, explained
        )
        return jnp.where(vectors.max_abs(excess) <= error, explained, 0)

    # The augmented Lagrangian can curve down at a constrained minimum, so it is not searched.
    found = Rule(
        frame,
        hessian,
        preconditioner_at(objective, x),
        least_size=one,
        is_wanted=lambda _: valid,
        searches=reduced is None,
        hidden_noise=2 * value_noise,
        excused=excused if tol is None else lambda *_: jnp.inf * one,
    ).examine(valid)
    resolution, falls_away = found.tol + grad_noise, found.finding == Finding.SADDLE
    way = vectors.scale(vectors.reciprocal(manifold.norm(x, found.step)), found.step)
    if tol is not None:
        tol, unknown = jnp.asarray(tol, one.dtype), jnp.bool_(False)
        # Along a symmetry the cost curves by as much as the gradient is off.
        falls_away &= found.line.bend < -grad_norm * manifold.norm(x, found.step) ** 2
        return Criticality(
            grad_norm <= tol, unknown, tol, resolution, falls_away, way, found.products
        )

    unknown = found.finding == Finding.PRECISION
    critical = (found.finding == Finding.PASSED) | falls_away | unknown
    if frame.space.has_faces:
        critical &= ~faces.search_inward(objective, at, found.noise, valid)[1]
        critical &= ~faces.plunges_at_a_face(objective, at, valid)[0]
    bound = leniency(x) * resolution
    if reduced is not None:
        critical &= grad_norm <= bound
    bound = jnp.where(critical, jnp.maximum(bound, grad_norm), bound)
    return Criticality(critical, unknown, bound, resolution, falls_away, way, found.products)
