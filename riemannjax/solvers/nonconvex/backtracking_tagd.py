"""TAGD for unknown constants, which it corrects as it goes."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from riemannjax import theory
from riemannjax._base import Real
from riemannjax.engine import Patience, State, Step, StepKind, setting
from riemannjax.linalg import vectors
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers.nonconvex import constants, printed_tagd
from riemannjax.solvers.nonconvex.printed_backtracking_tagd import PrintedBacktrackingTAGD
from riemannjax.solvers.nonconvex.tangent_steps import Exit
from riemannjax.solvers.published import Published

_MAX_RUN_LENGTH = 1000


class BacktrackingTAGD(Published, printed=PrintedBacktrackingTAGD):
    """TAGD with the paper's momentum steps, and constants that grow until they fit the cost.

    The plain constructor goes on from where a guess failed, lets the smoothness shrink again, and
    sets each run's momentum from the current gradient norm. `TAGD()` is usually faster.
    `from_theory` follows Algorithm 5 of the paper that `TAGD` cites.

    Args:
        smoothness: a first guess; by default it comes from the gradient at the start.
        growth: β, the factor by which a guess grows.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> cost = lambda x: jnp.sum(jnp.array([1.0, 2.0, 4.0]) * x**2)
    >>> solver = rj.BacktrackingTAGD(smoothness=1e-3)
    >>> round(float(rj.minimize(cost, rj.Sphere(3), [0.6, 0, 0.8], solver=solver).value), 5)
    1.0
    """

    smoothness: Real | None = setting(None, above=0)
    growth: Real = setting(2.0, above=1)

    default_max_steps: ClassVar[int] = 100_000
    _patience: ClassVar[Patience] = Patience(negligible=10, drowned=40, other=200)

    @classmethod
    def from_theory(
        cls,
        *,
        smoothness: Real,
        hessian_lipschitz: Real,
        radius: Real | None = None,
        growth: Real = 2.0,
        universal_constant: Real = 5.0,
    ) -> "BacktrackingTAGD":
        """Algorithm 5: run TAGD from x₀ with L·βⁿ and ρ̂·β²ᵐ, for ever larger n + m.

        A trial ends as soon as it misses the decrease of Proposition 5.2 or 5.3, and a guess that
        breaks A3 is skipped. Both prove the guess wrong long before the paper's budget T₁ would.

        Args:
            smoothness, hessian_lipschitz: the first guesses of L and ρ̂. By (16), ℓ is 2L.
            radius, universal_constant: as in `TAGD.from_theory`.
        """
        return cls(growth=growth)._as_printed(
            smoothness=smoothness,
            hessian_lipschitz=hessian_lipschitz,
            radius=radius,
            universal_constant=universal_constant,
        )

    def init_memory(self, objective: Objective, start: Iterate) -> Array:
        """The guess of the smoothness."""
        if self.smoothness is not None:
            return jnp.zeros_like(start.value) + self.smoothness
        return 8 * start.grad_norm / objective.manifold.typical_distance(start.x)

    def advance(self, objective: Objective, state: State) -> Step:
        smoothness = jnp.maximum(state.memory, vectors.tiny(state.memory) ** 0.5)
        typical = objective.manifold.typical_distance(state.x)
        # Each run aims to divide the gradient by 8. Its end restarts the momentum, which is what
        # keeps Nesterov's method fast where the cost is better conditioned than κ says.
        tol = jnp.maximum(state.grad_norm / 4, constants.positive_tol(state))
        parameters = theory.tagd_parameters(
            smoothness=smoothness, hessian_lipschitz=smoothness / typical, tol=tol
        )
        parameters = parameters._replace(
            step_size=1 / smoothness,
            friction=jnp.minimum(parameters.friction, 1),
            inner_steps=jnp.minimum(parameters.inner_steps, _MAX_RUN_LENGTH),
        )
        outcome = printed_tagd.tangent_space_step(
            objective,
            state,
            parameters,
            radius=jnp.asarray(typical / 2),
            tol=tol,
            inner=jnp.bool_(True),
            test_step_size=True,
        )
        run, accepted = outcome.run, outcome.change < 0
        undefined = run.exit == Exit.NON_FINITE
        too_small = ~accepted | undefined | (run.exit == Exit.OVERSHOT)
        grown = jnp.fmax(self.growth * smoothness, jnp.where(undefined, 0, run.secant))
        # A step over the far side of a hill gives a secant that says nothing of the cost here.
        grown = jnp.minimum(grown, 1e3 * smoothness)
        memory = jnp.where(too_small, grown, smoothness / self.growth**0.25)
        kind = jnp.where(accepted, outcome.kind, StepKind.REJECTED)
        return Step(outcome.trial, memory, outcome.work, kind, undefined)
