"""Criscitiello and Boumal, "Efficiently escaping saddle points on manifolds"."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from riemannjax import roundoff, theory
from riemannjax._types import Real
from riemannjax.linalg import vectors
from riemannjax.linalg.loops import first_that_holds
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers import escape, printed
from riemannjax.solvers.gradient_descent import searched_gradient_step
from riemannjax.solvers.inner.tangent_steps import Trail, gradient_steps, share_to_boundary
from riemannjax.solvers.printed import Perturbed
from riemannjax.solvers.state import State, Stats, Step, StepKind, evaluations


class PRGD(Perturbed):
    """Perturbed Riemannian gradient descent. It escapes saddles with gradients alone; needs a key.

    While the gradient is large it takes gradient steps. Where it is small, it perturbs the point at
    random and descends on the pullback, in that one tangent space. If the cost does not fall, it
    returns the unperturbed point, which is then a local minimum with high probability.

    The plain constructor finds its step sizes itself. `from_theory` follows Algorithm 1.

    Args:
        curvature_tol: saddles with an eigenvalue below minus this are left. The default is 1e-3
            times the Hessian's norm. The last test takes up to 15 over that ratio in gradients.

    >>> import jax, jax.numpy as jnp, riemannjax as rj
    >>> cost = lambda x: jnp.sum(jnp.array([1.0, 2.0, 4.0]) * x**2)
    >>> found = rj.minimize(cost, rj.Sphere(3), [0, 1, 0], solver=rj.PRGD(), key=jax.random.key(0))
    >>> round(float(found.value), 5)
    1.0
    """

    @classmethod
    def from_theory(
        cls,
        *,
        smoothness: Real,
        hessian_lipschitz: Real,
        radius: Real = float("inf"),
        cost_gap: Real | None = None,
        failure_probability: Real = 0.1,
    ) -> "PRGD":
        """Algorithm 1 with parameters (8) to (10), and the stopping rule of Remark 3.7 with ℱ/2.

        The paper's ε is the `tol` of `minimize`.

        Args:
            smoothness, hessian_lipschitz, radius: ℓ, ρ and b, constants of the pullbacks.
            cost_gap: f(x₀) − f*; by default ℓ(πD)², for the manifold's typical distance D.
            failure_probability: δ.
        """
        return cls()._with(
            smoothness=smoothness,
            hessian_lipschitz=hessian_lipschitz,
            radius=radius,
            cost_gap=cost_gap,
            failure_probability=failure_probability,
        )

    def _assumptions(self, objective: Objective, tol: Real | None) -> dict[str, Any]:
        if not self._as_printed or tol is None:
            return {}
        rho: Any = self._hessian_lipschitz
        assumptions = {
            "0 < ε <= b²ρ (Theorem 3.4)": (tol > 0) & ((tol / rho) ** 0.5 <= self._radius),
            "√(ρε) <= ℓ (Theorem 3.4)": rho**0.5 * tol**0.5 <= self._smoothness,
        }
        if self._cost_gap is not None:
            gap_is_large = tol * (tol / rho) ** 0.5 <= 3 * self._cost_gap
            assumptions["ε^(3/2) <= 3√ρ·(f(x₀) − f*) (Theorem 3.4)"] = gap_is_large
        return assumptions

    def _next_step_is_long(self, objective: Objective, state: State) -> Array:
        return state.grad_norm <= state.tol

    def init_memory(self, objective: Objective, start: Iterate) -> Array:
        """The last line search's curvature; as printed, how often a step met a non-finite cost."""
        return jnp.zeros_like(start.value)

    def advance(self, objective: Objective, state: State) -> Step:
        critical = state.grad_norm <= state.tol
        if self._as_printed:
            return self._printed_step(objective, state, critical)
        descent = searched_gradient_step(objective, state._only_if(~critical), state.memory)
        leaving = escape.adaptive_escape(
            objective,
            state._only_if(critical),
            curvature_tol=self.curvature_tol,
            relative_curvature_tol=1e-3,
            accelerated=False,
        )
        return escape.either(critical, leaving, descent, jnp.zeros_like(state.memory))

    def _printed_step(self, objective: Objective, state: State, critical: Array) -> Step:
        old, radius = state.iterate, self._ball_radius(objective)
        space = objective.manifold._tangent_space(old.x)
        parameters = theory.prgd_parameters(
            smoothness=self._smoothness * 2**state.memory,  # type: ignore[operator]
            hessian_lipschitz=self._hessian_lipschitz,  # type: ignore[arg-type]
            tol=printed.positive_tol(state),
            dim=space.dim,
            cost_gap=self._gap(objective, state),
            failure_probability=self._failure_probability,  # type: ignore[arg-type]
        )
        step_size = parameters.step_size
        perturbation = escape.printed_perturbation(
            objective,
            state,
            step_size * parameters.perturbation_radius,
            self._failure_probability,  # type: ignore[arg-type]
            parameters.log_factor * parameters.localization_radius,  # √(ε/ρ)/4
        )
        wandered, count, trail = gradient_steps(
            space,
            functools.partial(objective.evaluate_pullback, old.x),
            perturbation,
            Trail.start(old.grad),
            step_size=step_size,
            radius=radius,
            steps=printed.inner_limit(parameters.inner_steps, state.running & critical),
        )
        step = vectors.scale(-step_size, old.grad)
        step = vectors.scale(share_to_boundary(space, vectors.zeros_like(step), step, radius), step)
        step = vectors.select(critical, wandered, step)
        trial, change, _ = roundoff.try_step(objective, old, step, state.start_scale)
        margin = escape.safe_margin(objective, state, 1 / step_size)
        change = escape.change_over_run(
            objective, state, perturbation, trail, trial, change, margin
        )

        fell = escape.fell_by(objective, state, step, change, parameters.decrease / 2)
        verified = critical & trial.finite & ~fell
        kind = first_that_holds(
            {StepKind.NONE: verified, StepKind.PERTURBATION: critical}, StepKind.GRADIENT
        )
        work = evaluations(count + 1) + Stats(inner_limit_hits=count >= printed.MAX_INNER_STEPS)
        return Step(
            trial,
            jnp.where(trial.finite, state.memory, state.memory + 1),
            work,
            kind,
            verified=verified,
        )
