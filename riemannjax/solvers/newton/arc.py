"""Adaptive regularization with cubics, with settings that follow the cost's own scale."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Real
from riemannjax.engine import State, Step
from riemannjax.linalg import vectors
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers.newton import model_based
from riemannjax.solvers.newton.cubic_step import Attempt, CubicSteps, Demands, Memory, model_unit
from riemannjax.solvers.newton.model_based import ACCEPTANCE
from riemannjax.solvers.newton.printed_arc import PrintedARC
from riemannjax.solvers.published import Published


class ARC(CubicSteps, Published, printed=PrintedARC):
    """Agarwal, Boumal, Bullins and Cartis's "Adaptive regularization with cubics on manifolds".

    Each step minimizes ⟨g, s⟩ + ⟨s, Hs⟩/2 + σ‖s‖³/3, and σ adapts to how well the model predicts.
    The plain constructor takes σ and the inner tolerance from the cost's own scale. It also takes
    a preconditioner P, and then measures ‖s‖ in the norm of P⁻¹.
    `from_theory` has the absolute settings of the paper, which writes ς for σ.

    Args:
        subsolver: "lanczos" (Algorithm 2), or "cg" for nonlinear conjugate gradients, which store
            no basis.
        second_order: enforce second-order progress (3) at every step, and stop only where Lanczos
            from a random start finds no negative curvature. Needs a key.
        curvature_tol, max_inner_steps: as for `TrustRegions`.
        max_basis_size: the most Lanczos vectors to store; conjugate gradients take over from
            there. By default as many as fit in 32 MB, between 10 and 200.
    """

    takes_preconditioner: ClassVar[bool] = True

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
        return cls(**settings)._as_printed(
            inner_accuracy=inner_accuracy,
            initial_regularization=initial_regularization,
            min_regularization=min_regularization,
            acceptance=acceptance,
            great_success=great_success,
            shrinkage=shrinkage,
            growth=growth,
        )

    def init_memory(self, objective: Objective, start: Iterate) -> Memory:
        # On a linear cost this makes the first step as long as that of trust regions.
        length = model_based.first_step_length(objective, start)
        return Memory(start.grad_norm / length**2, jnp.full_like(length, jnp.inf))

    def advance(self, objective: Objective, state: State) -> Step:
        useful = model_based.residual_tolerance(objective, state)
        # θ has the dimension of σ, which sets its scale.
        demands = Demands(lambda sigma: sigma, lambda size: useful(size**2), shortens_turns=True)
        attempt = self._attempt(objective, state, demands)
        regularization = model_unit(state) * _next_regularization(attempt)
        floored = jnp.maximum(regularization, vectors.tiny(regularization))
        return attempt.as_step(attempt.trial.share < ACCEPTANCE, floored)


def _next_regularization(attempt: Attempt) -> Array:
    """The paper's update (39), but σ grows faster, toward the value that explains the miss."""
    share, sigma = attempt.trial.share, attempt.regularization
    fitted = 3 * (share - 1) * attempt.promised / attempt.length**3
    # With this σ the step would shrink to a fraction even if the Hessian did not help.
    shrinking = -attempt.promised / attempt.length**3
    target = jnp.where(jnp.isfinite(fitted), jnp.fmin(fitted, 100 * shrinking), 16 * shrinking)
    grown = jnp.fmax(4 * sigma, jnp.where(jnp.isfinite(target), target, 0))
    return jnp.where(share >= ACCEPTANCE, jnp.where(share >= 0.9, 0.1 * sigma, sigma), grown)
