"""The constants of the pullbacks, which the printed forms of PRGD and the TAGD family are given."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from riemannjax import theory
from riemannjax._base import Real, validate
from riemannjax.engine import Patience, Solver, State, setting
from riemannjax.linalg import vectors
from riemannjax.objective import Objective
from riemannjax.solvers.nonconvex.perturbation import Perturbed

#: The papers' inner loops can be astronomically long. One that is cut here shows in the counts.
MAX_INNER_STEPS = 10_000_000
# Stands for an infinite radius. Its square must fit in float32.
_WIDEST = 1e18


class WithConstants(Solver):
    """A printed form whose parameters follow from ℓ, ρ and b."""

    smoothness: Real = setting(above=0)
    hessian_lipschitz: Real = setting(above=0)
    radius: Real | None = setting(None, above=0)

    default_max_steps: ClassVar[int] = 100_000
    takes_preconditioner: ClassVar[bool] = False
    # A paper's step size is safe, not quick, and may need thousands of steps for a record.
    _patience: ClassVar[Patience] = Patience(50, 5000, 5000)

    def __post_init__(self) -> None:
        if not validate.is_traced(self.radius) and self.radius == math.inf:
            self._set(radius=_WIDEST)
        super().__post_init__()

    def _ball_radius(self, objective: Objective) -> Any:
        """b, from (16) unless it was given."""
        if self.radius is not None:
            return self.radius
        radius = theory.ball_radius(objective.manifold)
        return jnp.minimum(radius, _WIDEST) if isinstance(radius, Array) else min(radius, _WIDEST)


class WithPerturbations(WithConstants, Perturbed):
    """One that also needs f(x₀) − f* and δ, to size its perturbations."""

    cost_gap: Real | None = setting(None, above=0)
    failure_probability: Real = setting(above=0, below=1)

    @property
    def _leaves_saddles(self) -> bool:
        return False

    def _gap(self, objective: Objective, state: State) -> Real:
        """f(x₀) − f*. It enters through a logarithm, so a rough default does."""
        if self.cost_gap is not None:
            return self.cost_gap
        return self.smoothness * (math.pi * objective.manifold.typical_distance(state.x)) ** 2


def positive_tol(state: State) -> Array:
    """ε. The default tolerance is 0 on a constant cost."""
    return jnp.maximum(state.tol, vectors.tiny(state.tol) ** 0.5)


def inner_limit(steps: Array, active: Array) -> Array:
    """A paper's number of inner steps as a bounded integer; 0 for an idle lane."""
    return jnp.where(active, jnp.minimum(steps, MAX_INNER_STEPS), 0).astype("int32")
