"""What both forms of ARC share: lines 4 to 7 of Algorithm 1, from the model to the ratio."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Operator, Tangent, static, validate
from riemannjax.engine import State, Stats, Step
from riemannjax.linalg import vectors
from riemannjax.linalg.krylov.curvature import find_negative_curvature
from riemannjax.linalg.preconditioned import WorkingSpace, working_space
from riemannjax.manifolds import TangentSpace
from riemannjax.objective import Hessian, Objective, given_preconditioner, hessian_at
from riemannjax.solvers.newton import cubic_model, model_based
from riemannjax.solvers.newton.cubic_lanczos import lanczos
from riemannjax.solvers.newton.cubic_model import CubicModel, CubicStep
from riemannjax.solvers.newton.model_based import ModelBased

_BASIS_BYTES = 32 * 2**20
_MAX_BASIS_SIZE = 200
# How often one subproblem may turn along negative curvature before its step is taken as it is.
_MAX_TURNS = 10


class Memory(NamedTuple):
    regularization: Array
    #: That of the last trial.
    nonlinearity: Array


class Demands(NamedTuple):
    """How well the model must be minimized, in its own units."""

    #: θ of (2) and (3), given σ.
    accuracy: Callable[[Array], Array]
    #: A norm of the model's gradient that is small enough whatever (2) says, given ‖s‖.
    enough: Callable[[Array], Array]
    #: A bound on the default `curvature_tol`.
    curvature_ceiling: Array | None = None
    #: Whether σ may rise, to keep the step out of a saddle short.
    shortens_turns: bool = False


class Attempt(NamedTuple):
    """A trial step, before it is accepted or rejected."""

    trial: model_based.Trial
    #: σ, and the change that the quadratic model promised, in the model's units.
    regularization: Array
    promised: Array
    length: Array
    stays: Array
    turned: Array
    verified: Array
    work: Stats

    def as_step(self, rejected: Array, regularization: Array) -> Step:
        kind = model_based.kind_of_step(self.stays, rejected, self.turned)
        memory = Memory(regularization, self.trial.nonlinearity)
        return Step(self.trial.iterate, memory, self.work, kind, verified=self.verified)


def model_unit(state: State) -> Array:
    """What the model is divided by, so that no square leaves float32's range."""
    return jnp.where(state.grad_norm <= state.tol, 1, state.grad_norm)


class CubicSteps(ModelBased):
    """A method that steps to a minimizer of the cubic model. `ARC` describes the settings."""

    subsolver: str = "lanczos"
    max_basis_size: int | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        validate.choice("ARC: subsolver", self.subsolver, ("lanczos", "cg"))
        if self.max_basis_size is not None:
            self._set(max_basis_size=validate.size("ARC: max_basis_size", self.max_basis_size))

    def _attempt(self, objective: Objective, state: State, demands: Demands) -> Attempt:
        unit, critical = model_unit(state), state.grad_norm <= state.tol
        hessian = hessian_at(objective, state.iterate)
        space = _space(objective, state)
        model, limit = _model(space, state, hessian.apply, demands), self._inner_limit(space.dim)
        active = state.running & ~critical

        inner = cubic_model.from_zero(model)
        if self.subsolver == "lanczos":
            inner = lanczos(
                model, capacity=self._capacity(state, model), max_products=limit, active=active
            )
        turned, unresolved = jnp.bool_(False), jnp.bool_(False)
        if self.second_order:
            inner, regularization, turned, unresolved = self._second_order_progress(
                objective, state, model, inner, demands, hessian
            )
        else:
            inner = cubic_model.conjugate_gradients(model, inner, max_products=limit, active=active)
            regularization = model.regularization

        step = space.project(inner.step)
        # The denominator of (4) is the decrease of the quadratic model.
        promised = space.inner(step, vectors.add_scaled(model.gradient, 0.5, inner.image))
        predicted_grad = space.slope_of(space.project(vectors.add(model.gradient, inner.image)))
        trial = model_based.try_step(
            objective, state, space.step_of(step), promised * unit, predicted_grad
        )
        stays = critical & ~turned
        return Attempt(
            trial=trial,
            regularization=regularization,
            promised=promised,
            length=space.norm(step),
            stays=stays,
            turned=turned,
            verified=stays & ~unresolved,
            work=model_based.work_of_step(hessian, inner.products, ~inner.solved | unresolved),
        )

    def _capacity(self, state: State, model: CubicModel) -> int:
        if self.max_basis_size is not None:
            return self.max_basis_size
        fitting = _BASIS_BYTES // sum(leaf.nbytes for leaf in jax.tree.leaves(model.gradient))
        entries = sum(leaf.size for leaf in jax.tree.leaves(state.iterate.grad))
        return min(max(fitting, 10), _MAX_BASIS_SIZE, entries)

    def _second_order_progress(
        self,
        objective: Objective,
        state: State,
        model: CubicModel,
        inner: CubicStep,
        demands: Demands,
        hessian: Hessian,
    ) -> tuple[CubicStep, Array, Array, Array]:
        """Meet (2), then leave along any curvature of the model that breaks (3), until both hold.

        This covers the hard case, in which the gradient's Krylov space misses that curvature.
        Returns the step, σ, whether it turned, and whether a search for curvature failed.
        """
        unit, critical = model_unit(state), state.grad_norm <= state.tol
        limit = self._inner_limit(model.space.dim)
        curvature_tol = None if self.curvature_tol is None else self.curvature_tol / unit
        first_length = model_based.first_step_length(objective, state.iterate)
        scaled, spent = self._scaling(objective, state, hessian.apply)
        inner = inner._replace(products=inner.products + spent)

        def random_unit(turns: Array) -> Tangent:
            key = jax.random.fold_in(state.key, turns)
            return model.space.raised_unit(objective.manifold.random_tangent(key, state.x))

        def unfinished(carry: Any) -> Array:
            return carry[2] & (carry[3] < _MAX_TURNS)

        def descend_and_test(carry: Any) -> Any:
            inner, regularization, going, turns, _ = carry
            current = model._replace(regularization=regularization)
            inner = cubic_model.conjugate_gradients(
                current, inner, max_products=inner.products + limit, active=going
            )
            length = model.space.norm(inner.step)
            descent = find_negative_curvature(
                model.space,
                current.hessian_at(inner.step),
                random_unit(turns),
                curvature_tol=curvature_tol,
                floor=model_based.curvature_floor(objective, state) / unit,
                ceiling=demands.curvature_ceiling,
                slack=demands.accuracy(regularization) * length,
                error=hessian.error,
                scaled=scaled and model.space.lifted(scaled),
                active=going,
            )
            if demands.shortens_turns:
                # A σ taken from a vanishing gradient would send the step very far.
                needed = -descent.curvature / jnp.maximum(length, first_length)
                regularization = jnp.where(
                    descent.found & critical, jnp.maximum(regularization, needed), regularization
                )
            inner = inner._replace(
                direction=vectors.select(descent.found, descent.direction, inner.direction),
                solved=inner.solved & ~descent.found,
                products=inner.products + descent.products,
            )
            turns += descent.found.astype("int32")
            return inner, regularization, descent.found, turns, descent.failed

        carry = inner, model.regularization, state.running, jnp.int32(0), jnp.bool_(False)
        inner, regularization, _, turns, cut = lax.while_loop(unfinished, descend_and_test, carry)
        return inner, regularization, turns > 0, cut


def _space(objective: Objective, state: State) -> WorkingSpace:
    """The tangent space, in whose norm the model's cubic term is measured."""
    space = TangentSpace(objective.manifold, state.x)
    gradient = vectors.scale(vectors.reciprocal(state.grad_norm), state.iterate.grad)
    if (given := given_preconditioner(objective, state.x)) is None:
        return working_space(space, None, gradient)
    # At a critical point, the tolerance on curvature must hold in the manifold's own metric.
    critical = state.grad_norm <= state.tol
    return working_space(space, lambda v: vectors.select(critical, v, given(v)), gradient)


def _model(space: WorkingSpace, state: State, hessian: Operator, demands: Demands) -> CubicModel:
    """Model (1). A gradient that meets the tolerance counts as zero."""
    unit, critical = model_unit(state), state.grad_norm <= state.tol
    regularization = jnp.maximum(state.memory.regularization / unit, vectors.tiny(unit) ** 0.5)
    gradient = space.raised(vectors.scale(jnp.where(critical, 0, 1 / unit), state.iterate.grad))
    product = model_based.divided(hessian, unit)

    def tolerance(length: Array) -> Array:
        floor = jnp.where(critical, 0, space.gradient_length * demands.enough(length))
        return jnp.maximum(demands.accuracy(regularization) * length**2, floor)

    return CubicModel(
        space=space,
        gradient=gradient,
        hessian=lambda v: space.raised(product(space.step_of(v))),
        regularization=regularization,
        tolerance=tolerance,
    )
