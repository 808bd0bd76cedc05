"""Riemannian trust regions, after Absil, Baker and Gallivan."""

import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Operator, Real, Tangent
from riemannjax.engine import State, Step, setting
from riemannjax.linalg import together, vectors
from riemannjax.linalg.krylov.curvature import find_negative_curvature
from riemannjax.linalg.krylov.truncated_cg import truncated_cg
from riemannjax.linalg.preconditioned import normalized
from riemannjax.manifolds import TangentSpace, box_of
from riemannjax.objective import Iterate, Objective, hessian_at, preconditioner_at
from riemannjax.solvers.newton import model_based
from riemannjax.solvers.newton.bounded_step import Leg, Path, bounded_step, turned_from_bounds
from riemannjax.solvers.newton.model_based import ACCEPTANCE, ModelBased


class Memory(NamedTuple):
    #: Measured in the Riemannian norm along the preconditioned gradient.
    radius: Array
    #: The length of the next step along negative curvature.
    escape_length: Array
    #: That of the last trial.
    nonlinearity: Array


def _next_radius(radius: Array, length: Array, share: Array) -> Array:
    """Aim at the length where a step would gain 3/4 of what the model promises.

    The model's error grows as the cube of the length. Fixed factors overshoot that length and
    undershoot it by turns, and the rejected steps waste their products.
    """
    factor = jnp.clip(jnp.cbrt(0.25 / jnp.maximum(1 - share, 0)), 0.25, 2)
    aim = factor * jnp.where(jnp.isfinite(length) & (length > 0), length, radius)
    return jnp.where(factor < 1, aim, jnp.maximum(radius, aim))


class TrustRegions(ModelBased):
    """Trust regions with truncated conjugate gradients: the default solver.

    Each step minimizes ⟨g, s⟩ + ⟨s, Hs⟩/2 over ‖s‖ <= radius. The radius follows the length at
    which the model holds. Convergence is superlinear near a minimizer whose Hessian is definite.
    It takes a preconditioner.

    Args:
        second_order: wherever the gradient meets the tolerance, look for negative curvature by
            Lanczos from a random start, and go on along it. Needs a key.
        curvature_tol: eigenvalues above minus this count as non-negative. The default is that of
            `certify`.
        max_inner_steps: the limit on Hessian products in one subproblem. The default is twice the
            dimension plus 10, and at most 10,000.
        initial_radius: half of the manifold's typical distance by default.
    """

    initial_radius: Real | None = setting(None, above=0)

    takes_preconditioner: ClassVar[bool] = True
    _has_bounded_steps: ClassVar[bool] = True

    def init_memory(self, objective: Objective, start: Iterate) -> Memory:
        length = model_based.first_step_length(objective, start)
        radius = length if self.initial_radius is None else self.initial_radius
        return Memory(jnp.asarray(radius, length.dtype), length, jnp.full_like(length, jnp.inf))

    def advance(self, objective: Objective, state: State) -> Step:
        memory: Memory = state.memory
        hessian = hessian_at(objective, state.iterate)
        critical = state.grad_norm <= state.tol
        product = model_based.finite(objective, hessian)
        inner = self._subproblem(objective, state, product, state.running & ~critical)
        step, promised = inner.step, inner.model_value * state.grad_norm
        products, hit_limit = inner.products, inner.hit_limit
        escaping = jnp.bool_(False)

        if self.second_order:
            space = TangentSpace(objective.manifold, state.x)
            scaled, spent = self._scaling(objective, state, product)
            descent = find_negative_curvature(
                space,
                product,
                objective.manifold.random_tangent(state.key, state.x),
                curvature_tol=self.curvature_tol,
                floor=model_based.curvature_floor(objective, state),
                error=hessian.error,
                scaled=scaled,
                active=state.running & critical,
            )
            uphill = space.inner(state.iterate.grad, descent.direction) > 0
            direction = vectors.scale(jnp.where(uphill, -1, 1), descent.direction)
            descent = descent._replace(direction=direction)
            if (box := box_of(objective.manifold)) is not None:
                descent = turned_from_bounds(descent, space.inner, product, box.room(state.x))
            escaping, length = descent.found, memory.escape_length
            slope = space.inner(state.iterate.grad, descent.direction)
            step = vectors.add_scaled(step, length, descent.direction)
            gain = -length * (slope + length * descent.curvature / 2)
            promised = jnp.where(escaping, -gain, promised)
            products, hit_limit = products + spent + descent.products, hit_limit | descent.failed

        trial, share, nonlinearity = model_based.try_step(
            objective, state, step, promised, inner.residual
        )
        radius = _next_radius(memory.radius, inner.length, share)
        stays = critical & ~escaping
        kind = model_based.kind_of_step(stays, share < ACCEPTANCE, escaping)
        escape_length = jnp.where(escaping & (share < ACCEPTANCE), 0.25, 1) * memory.escape_length
        memory = Memory(jnp.where(escaping, escape_length, radius), escape_length, nonlinearity)
        work = model_based.work_of_step(hessian, products, hit_limit)
        return Step(trial, memory, work, kind, verified=stays & ~hit_limit)

    def _subproblem(
        self, objective: Objective, state: State, hessian: Operator, active: Array
    ) -> Leg:
        """Minimize the model divided by the gradient norm."""
        unit, residual_tol, active = together(
            (
                vectors.reciprocal(state.grad_norm),
                model_based.residual_tolerance(objective, state),
                active,
            )
        )
        gradient, box = vectors.scale(unit, state.iterate.grad), box_of(objective.manifold)

        def product(v: Tangent) -> Tangent:
            return vectors.scale(unit, hessian(v))

        def leg(objective: Objective, gradient: Tangent, radius: Array, active: Array) -> Leg:
            space = TangentSpace(objective.manifold, state.x)
            precondition = preconditioner_at(objective, state.x)
            found = truncated_cg(
                space,
                gradient,
                product,
                precondition and normalized(space, precondition, gradient),
                radius=radius,
                residual_tol=residual_tol,
                max_steps=self._inner_limit(space.dim),
                active=active,
            )
            counts = found.products, found.hit_limit, jnp.bool_(False)
            return Leg(found.step, found.model_value, found.length, found.residual, *counts)

        if box is None:
            return leg(objective, gradient, state.memory.radius, active)

        def next_leg(path: Path) -> Leg:
            face = box.narrowed(path.free)
            radius = state.memory.radius - path.total.length
            gradient = face.to_tangent(state.x, path.total.residual)
            has_room = path.goes_on & (radius > 0)
            return leg(objective._replace(manifold=face), gradient, radius, has_room)

        inner = functools.partial(box.inner, state.x)
        room = box.room(state.x, state.progress.blocked)
        return bounded_step(next_leg, product, inner, gradient, room, active).total
