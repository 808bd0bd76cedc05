"""Agarwal, Boumal, Bullins and Cartis, "Adaptive regularization with cubics on manifolds"."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax import _validate
from riemannjax._pytree import static
from riemannjax._types import Real
from riemannjax.curvature import find_negative_curvature
from riemannjax.linalg import vectors
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers import model_based
from riemannjax.solvers.inner import cubic_model
from riemannjax.solvers.inner.cubic_lanczos import lanczos
from riemannjax.solvers.inner.cubic_model import CubicModel, CubicStep
from riemannjax.solvers.model_based import ACCEPTANCE, ModelBased
from riemannjax.solvers.state import State, Step

_BASIS_BYTES = 32 * 2**20
_MAX_BASIS_SIZE = 200
# How often one subproblem may turn along negative curvature before its step is taken as it is.
_MAX_TURNS = 10


class Memory(NamedTuple):
    regularization: Array
    #: That of the last trial.
    nonlinearity: Array


class ARC(ModelBased):
    """Adaptive regularization with cubics (Algorithm 1).

    Each step minimizes ⟨g, s⟩ + ⟨s, Hs⟩/2 + σ‖s‖³/3, and σ adapts to how well the model predicts.
    The plain constructor takes σ and the inner tolerance from the cost's own scale.
    `from_theory` has the paper's absolute settings.

    Args:
        subsolver: "lanczos" (Algorithm 2), or "cg" for nonlinear conjugate gradients, which store
            no basis.
        second_order: enforce second-order progress (3) at every step, and stop only where Lanczos
            from a random start finds no negative curvature. Needs a key.
        curvature_tol, max_inner_steps: as for `TrustRegions`.
        max_basis_size: the most Lanczos vectors to store; conjugate gradients take over from
            there. By default as many as fit in 32 MB, between 10 and 200.
    """

    subsolver: str = "lanczos"
    max_basis_size: int | None = static(default=None, kw_only=True)
    # The paper's θ, ς₀ and ς_min. `from_theory` sets them.
    _theta: Real | None = dataclasses.field(default=None, init=False, repr=False)
    _initial: Real | None = dataclasses.field(default=None, init=False, repr=False)
    _least: Real | None = dataclasses.field(default=None, init=False, repr=False)

    # η₁, η₂, γ₁ and γ₂.
    _acceptance: Any = dataclasses.field(default=ACCEPTANCE, init=False, repr=False)
    _great_success: Any = dataclasses.field(default=0.9, init=False, repr=False)
    _shrinkage: Any = dataclasses.field(default=0.1, init=False, repr=False)
    _growth: Any = dataclasses.field(default=2.0, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        _validate.choice("ARC: subsolver", self.subsolver, ("lanczos", "cg"))
        if self.max_basis_size is not None:
            self._set(max_basis_size=_validate.size("ARC: max_basis_size", self.max_basis_size))

    @classmethod
    def from_theory(
        cls,
        *,
        inner_accuracy: Real = 0.25,
        initial_regularization: Real | None = None,
        min_regularization: Real = 1e-10,
        acceptance: Real = 0.1,
        great_success: Real = 0.9,
        shrinkage: Real = 0.1,
        growth: Real = 2.0,
        **settings: Any,
    ) -> "ARC":
        """Algorithm 1 with conditions (2), update (39) and the settings of Section 9.

        Those suit costs of a scale near 1. The model has the Riemannian Hessian, which is the
        pullback's only under a retraction of second order. With `second_order=True` and a given
        `tol`, the default `curvature_tol` is at most √tol.

        Args:
            inner_accuracy: θ. A subproblem ends once ‖∇m(s)‖ <= θ‖s‖², or is below half of `tol`.
            initial_regularization: ς₀; by default 100 over an eighth of the typical distance.
            min_regularization: ς_min.
            acceptance, great_success: η₁ <= η₂. A step is taken if ρ >= η₁.
            shrinkage, growth: γ₁ < 1 < γ₂, the factors on ς if ρ >= η₂ and if ρ < η₁.
            settings: the arguments of the plain constructor.
        """
        least = _validate.real("ARC: min_regularization", min_regularization, above=0)
        floor = 0 if _validate.is_traced(least) else least
        given = {
            "acceptance": acceptance,
            "great_success": great_success,
            "shrinkage": shrinkage,
            "growth": growth,
        }
        factors = {
            f"_{name}": _validate.required_real(f"ARC: {name}", value, **cls._ranges[f"_{name}"])
            for name, value in given.items()
        }
        if not _validate.is_traced((acceptance, great_success)):
            _validate.real("ARC: great_success", great_success, least=float(acceptance))
        return cls(**settings)._replace(
            **factors,
            _theta=_validate.real("ARC: inner_accuracy", inner_accuracy, above=0),
            _initial=_validate.real(
                "ARC: initial_regularization", initial_regularization, least=floor
            ),
            _least=least,
        )

    _ranges: ClassVar[Mapping[str, Mapping[str, float]]] = {
        **ModelBased._ranges,
        **{name: {"above": 0} for name in ("_theta", "_initial", "_least")},
        **{
            name: {"above": 0, "below": 1}
            for name in ("_acceptance", "_great_success", "_shrinkage")
        },
        "_growth": {"above": 1},
    }

    def _settings_are_valid(self) -> Array:
        return super()._settings_are_valid() & (self._acceptance <= self._great_success)

    def init_memory(self, objective: Objective, start: Iterate) -> Memory:
        length = model_based.first_step_length(objective, start)
        if self._theta is None:
            # On a linear cost this makes the first step as long as that of trust regions.
            regularization = start.grad_norm / length**2
        else:
            printed = 100 / (objective.manifold.typical_distance(start.x) / 8)
            regularization = jnp.asarray(printed if self._initial is None else self._initial)
        return Memory(regularization.astype(length.dtype), jnp.full_like(length, jnp.inf))

    def advance(self, objective: Objective, state: State) -> Step:
        critical = state.grad_norm <= state.tol
        # The model is divided by `unit`. A gradient that meets the tolerance counts as zero, and
        # then no square can leave float32's range.
        unit = jnp.where(critical, 1, state.grad_norm)
        model = self._model(objective, state, unit, critical)
        space, limit = model.space, self._inner_limit(model.space.dim)
        active = state.running & ~critical

        inner = cubic_model.from_zero(model)
        if self.subsolver == "lanczos":
            inner = lanczos(
                model, capacity=self._capacity(state), max_products=limit, active=active
            )
        turned, unresolved = jnp.bool_(False), jnp.bool_(False)
        if self.second_order:
            inner, regularization, turned, unresolved = self._second_order_progress(
                objective, state, model, inner, unit, critical
            )
        else:
            inner = cubic_model.conjugate_gradients(model, inner, max_products=limit, active=active)
            regularization = model.regularization

        step = space.project(inner.step)
        # The denominator of (4) is the decrease of the quadratic model.
        promised = space.inner(step, vectors.add_scaled(model.gradient, 0.5, inner.image))
        predicted_grad = space.project(vectors.add(model.gradient, inner.image))
        trial, share, nonlinearity = model_based.try_step(
            objective, state, step, promised * unit, predicted_grad
        )
        stays = critical & ~turned
        kind = model_based.kind_of_step(stays, share < self._acceptance, turned)
        regularization = unit * self._updated(regularization, share, promised, space.norm(step))
        floor = vectors.tiny(unit) if self._least is None else self._least
        memory = Memory(jnp.maximum(regularization, floor), nonlinearity)
        work = model_based.work_of_step(objective, inner.products, ~inner.solved | unresolved)
        return Step(trial, memory, work, kind, verified=stays & ~unresolved)

    def _model(
        self, objective: Objective, state: State, unit: Array, critical: Array
    ) -> CubicModel:
        regularization = jnp.maximum(state.memory.regularization / unit, vectors.tiny(unit) ** 0.5)
        useful = model_based.residual_tolerance(objective, state)
        least = jnp.maximum(0.5 * state.tol / unit, 10 * vectors.epsilon(unit))

        def tolerance(length: Array) -> Array:
            floor = useful(length**2) if self._theta is None else least
            theta = self._accuracy(regularization, unit)
            return jnp.maximum(theta * length**2, jnp.where(critical, 0, floor))

        return CubicModel(
            space=objective.manifold._tangent_space(state.x),
            gradient=vectors.scale(jnp.where(critical, 0, 1 / unit), state.iterate.grad),
            hessian=model_based.divided(model_based.hessian(objective, state), unit),
            regularization=regularization,
            tolerance=tolerance,
        )

    def _accuracy(self, regularization: Array, unit: Array) -> Array:
        """θ, in the model's units. It has the dimension of σ, which sets its default scale."""
        return regularization if self._theta is None else self._theta / unit

    def _capacity(self, state: State) -> int:
        if self.max_basis_size is not None:
            return self.max_basis_size
        leaves = jax.tree.leaves(state.iterate.grad)
        fitting = _BASIS_BYTES // sum(leaf.nbytes for leaf in leaves)
        return min(max(fitting, 10), _MAX_BASIS_SIZE, sum(leaf.size for leaf in leaves))

    def _updated(
        self, regularization: Array, share: Array, promised: Array, length: Array
    ) -> Array:
        """Update (39). The plain form grows σ faster, toward the value that explains the miss."""
        grown = self._growth * regularization
        if self._theta is None:
            fitted = 3 * (share - 1) * promised / length**3
            # With this σ the step would shrink to a fraction even if the Hessian did not help.
            shrinking = -promised / length**3
            target = jnp.where(
                jnp.isfinite(fitted), jnp.fmin(fitted, 100 * shrinking), 16 * shrinking
            )
            grown = jnp.fmax(2 * grown, jnp.where(jnp.isfinite(target), target, 0))
        kept = jnp.where(
            share >= self._great_success, self._shrinkage * regularization, regularization
        )
        return jnp.where(share >= self._acceptance, kept, grown)

    def _second_order_progress(
        self,
        objective: Objective,
        state: State,
        model: CubicModel,
        inner: CubicStep,
        unit: Array,
        critical: Array,
    ) -> tuple[CubicStep, Array, Array, Array]:
        """Meet (2), then leave along any curvature of the model that breaks (3), until both hold.

        This covers the hard case, in which the gradient's Krylov space misses that curvature.
        Returns the step, σ, whether it turned, and whether a search for curvature failed.
        """
        limit = self._inner_limit(model.space.dim)
        curvature_tol = None if self.curvature_tol is None else self.curvature_tol / unit
        promised = self._theta is not None and self.curvature_tol is None and state.auto_tol is None
        ceiling = jnp.sqrt(state.tol) / unit if promised else None
        first_length = model_based.first_step_length(objective, state.iterate)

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
                objective.manifold.random_tangent(jax.random.fold_in(state.key, turns), state.x),
                curvature_tol=curvature_tol,
                floor=model_based.curvature_floor(objective, state) / unit,
                ceiling=ceiling,
                slack=self._accuracy(regularization, unit) * length,
                active=going,
            )
            if self._theta is None:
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
