"""What the `from_theory` forms of PRGD and the TAGD family share: their constants."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from riemannjax import _validate, theory
from riemannjax._types import Real
from riemannjax.linalg import vectors
from riemannjax.objective import Objective
from riemannjax.solvers.solver import Solver
from riemannjax.solvers.state import State
from riemannjax.solvers.stopping import Patience

#: The papers' inner loops can be astronomically long. One that is cut here shows in the counts.
MAX_INNER_STEPS = 10_000_000


def _constant() -> Any:
    return dataclasses.field(default=None, init=False, repr=False)


class WithConstants(Solver):
    """A solver that adapts its parameters, unless `from_theory` gave it a paper's constants."""

    _smoothness: Real | None = _constant()
    _hessian_lipschitz: Real | None = _constant()
    _radius: Real | None = _constant()
    _cost_gap: Real | None = _constant()
    _failure_probability: Real | None = _constant()
    _universal_constant: Real | None = _constant()

    default_max_steps: ClassVar[int] = 100_000
    _ranges: ClassVar[Mapping[str, Mapping[str, float]]] = {
        "_smoothness": {"above": 0},
        "_hessian_lipschitz": {"above": 0},
        "_radius": {"above": 0},
        "_cost_gap": {"above": 0},
        "_failure_probability": {"above": 0, "below": 1},
        "_universal_constant": {"least": 5},  # as Lemma C.1 needs
    }

    def _with(self, **constants: Real | None) -> Self:
        radius = constants["radius"]
        if radius is not None and not _validate.is_traced(radius) and radius == math.inf:
            constants["radius"] = 1e18  # its square must fit in float32
        label = type(self).__name__
        for name in ("smoothness", "hessian_lipschitz"):
            _validate.required_real(f"{label}: {name}", constants[name], above=0)
        checked = {
            f"_{name}": _validate.real(f"{label}: {name}", value, **self._ranges[f"_{name}"])
            for name, value in constants.items()
        }
        return self._replace(**checked)

    @property
    def _as_printed(self) -> bool:
        return self._smoothness is not None

    @property
    def _patience(self) -> Patience:  # type: ignore[override]
        # A paper's step size is safe, not quick, and may need thousands of steps for a record.
        return Patience(50, 5000, 5000) if self._as_printed else self._adaptive_patience

    _adaptive_patience: ClassVar[Patience] = Solver._patience

    def _ball_radius(self, objective: Objective) -> Any:
        """b, from (16) unless it was given."""
        if self._radius is not None:
            return self._radius
        radius = theory._ball_radius(objective.manifold)
        return jnp.minimum(radius, 1e18) if isinstance(radius, Array) else min(radius, 1e18)

    def _gap(self, objective: Objective, state: State) -> Any:
        """f(x₀) − f*. It enters through a logarithm, so a rough default does."""
        if self._cost_gap is not None:
            return self._cost_gap
        return self._smoothness * (math.pi * objective.manifold.typical_distance(state.x)) ** 2  # type: ignore[operator]


class Perturbed(WithConstants):
    """One that tests a critical point by perturbing it at random."""

    curvature_tol: Real | None = dataclasses.field(default=None, kw_only=True)

    _ranges: ClassVar[Mapping[str, Mapping[str, float]]] = {
        **WithConstants._ranges,
        "curvature_tol": {"above": 0},
    }

    @property
    def randomized(self) -> bool:
        return True

    @property
    def tests_curvature(self) -> bool:
        return True


def positive_tol(state: State) -> Array:
    """ε. The default tolerance is 0 on a constant cost."""
    return jnp.maximum(state.tol, vectors.tiny(state.tol) ** 0.5)


def inner_limit(steps: Array, active: Array) -> Array:
    """A paper's number of inner steps as a bounded integer; 0 for an idle lane."""
    return jnp.where(active, jnp.minimum(steps, MAX_INNER_STEPS), 0).astype("int32")
