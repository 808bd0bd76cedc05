"""Algorithm 1 of Agarwal, Boumal, Bullins and Cartis, "Adaptive regularization with cubics on
manifolds"."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Real, validate
from riemannjax.engine import State, Step, setting
from riemannjax.linalg import vectors
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers.newton.cubic_step import CubicSteps, Demands, Memory, model_unit


class PrintedARC(CubicSteps):
    """What `ARC.from_theory` runs. The defaults are those of Section 9."""

    inner_accuracy: Real = setting(0.25, above=0)  # θ
    initial_regularization: Real | None = setting(None, above=0)  # ς₀
    min_regularization: Real = setting(1e-10, above=0)  # ς_min
    acceptance: Real = setting(0.1, above=0, below=1)  # η₁
    great_success: Real = setting(0.9, above=0, below=1)  # η₂
    shrinkage: Real = setting(0.1, above=0, below=1)  # γ₁
    growth: Real = setting(2.0, above=1)  # γ₂

    takes_preconditioner: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in (
            ("great_success", self.acceptance),
            ("initial_regularization", self.min_regularization),
        ):
            if isinstance(least, float):
                validate.real(f"ARC: {name}", getattr(self, name), least=least)

    @property
    def _leaves_saddles(self) -> bool:
        return False

    def _settings_are_valid(self) -> Array:
        return super()._settings_are_valid() & (self.acceptance <= self.great_success)

    def init_memory(self, objective: Objective, start: Iterate) -> Memory:
        first = self.initial_regularization
        if first is None:
            first = 100 / (objective.manifold.typical_distance(start.x) / 8)
        return Memory(jnp.asarray(first, start.value.dtype), jnp.full_like(start.value, jnp.inf))

    def advance(self, objective: Objective, state: State) -> Step:
        # Lines 4 to 7: a step that meets (2), and (3) if asked, and its ratio (4).
        unit = model_unit(state)
        enough = jnp.maximum(0.5 * state.tol / unit, 10 * vectors.epsilon(unit))
        owes_theorem = self.curvature_tol is None and state.auto_tol is None
        demands = Demands(
            accuracy=lambda _: self.inner_accuracy / unit,
            enough=lambda _: enough,
            curvature_ceiling=jnp.sqrt(state.tol) / unit if owes_theorem else None,
        )
        attempt = self._attempt(objective, state, demands)
        ratio, regularization = attempt.trial.share, attempt.regularization

        # Lines 8 and 9, with the update (39).
        kept = jnp.where(
            ratio >= self.great_success, self.shrinkage * regularization, regularization
        )
        updated = jnp.where(ratio >= self.acceptance, kept, self.growth * regularization)
        floored = jnp.maximum(unit * updated, self.min_regularization)
        return attempt.as_step(ratio < self.acceptance, floored)
