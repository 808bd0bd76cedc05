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
from riemannjax.engine.stopping.frame import Frame, length_of
from riemannjax.engine.stopping.proposals import Proposal
from riemannjax.engine.stopping.units import Units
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
    manifold, zero = objective.manifold, jnp.zeros_like(at.value)
    grad_norm = at.grad_norm if reduced is None else reduced.grad_norm
    value_noise, grad_noise = (zero, zero) if reduced is None else reduced.roundoff()

    def excuses(newton: Proposal, units: Units) -> Array:
        return _is_within_error(frame, value_noise, newton, units) | (tol is not None)

    found = Rule(
        frame,
        None if hessian is None else faces.without_overflow(frame, hessian),
        preconditioner_at(objective, at.x),
        least_size=zero + 1,
        is_wanted=lambda _: valid,
        # The augmented Lagrangian can curve down at a constrained minimum.
        searches=reduced is None,
        hidden_noise=2 * value_noise,
        excuses=excuses,
    ).examine(valid)
    resolution, falls_away = found.tol + grad_noise, found.finding == Finding.SADDLE
    length = manifold.norm(at.x, found.attempt.step)
    way = vectors.scale(vectors.reciprocal(length), found.attempt.step)

    if tol is not None:
        bound, unknown = jnp.asarray(tol, zero.dtype), jnp.bool_(False)
        critical = grad_norm <= bound
        # Along a symmetry the cost curves by as much as the gradient is off.
        falls_away &= found.attempt.line.bend < -grad_norm * length**2
    else:
        bound, unknown = leniency(at.x) * resolution, found.finding == Finding.PRECISION
        critical = (found.finding == Finding.PASSED) | falls_away | unknown
        if frame.space.has_faces:
            critical &= ~faces.search_inward(objective, at, found.noise, valid)[1]
            critical &= ~faces.plunges_at_a_face(objective, at, valid)[0]
        if reduced is not None:
            critical &= grad_norm <= bound
        bound = jnp.where(critical, jnp.maximum(bound, grad_norm), bound)
    return Criticality(critical, unknown, bound, resolution, falls_away, way, found.products)


def _is_within_error(frame: Frame, value_noise: Array, newton: Proposal, units: Units) -> Array:
    """Whether the permitted error in x explains both Newton's step and what that promises."""
    at, x = frame.at, frame.at.x
    error, shift = leniency(x) * roundoff.relative_resolution(x), frame.space.velocity(newton.step)
    excess = jax.tree.map(lambda s, a: jnp.abs(s) / (jnp.abs(a) + 1), shift, x)
    length = leniency(x) * length_of(units.of(noise.gauge_sizes(frame, 0 * at.value)))
    cost = error**2 * (at.value_scale + value_noise / vectors.epsilon(x)) + length**2
    # Entries that tend to 0 have no relative accuracy, so for them a short step must do.
    square = vectors.dot(shift, shift)
    vanishes = jnp.abs(vectors.dot(x, shift) + square) <= square / 100
    return (vectors.max_abs(excess) <= error) & (vanishes | (newton.gain <= cost))
