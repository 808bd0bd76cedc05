"""Riemannian accelerated gradient descent, with backtracking and restarts."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Real
from riemannjax.engine import Patience, State, Step, roundoff
from riemannjax.linalg import vectors
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers.convex import printed_ragd, step_sizes
from riemannjax.solvers.convex.printed_ragd import Memory, PrintedRAGD, Schedule, nesterov_step
from riemannjax.solvers.published import Published


class RAGD(Published, printed=PrintedRAGD):
    """Riemannian accelerated gradient descent, on any manifold with `exp` and `log`.

    With α² = h·γ̄ and γ̄ = (1 − α)γ + αμ, a step is

        y = exp(x, αγ/(γ + αμ)·log(x, v))
        x ← exp(y, −h·grad f(y))
        v ← exp(y, ((1 − α)γ·log(y, v) − α·grad f(y))/γ̄),    γ ← γ̄/(1 + β)

    `RAGD()` needs no constants. It takes μ = β = 0, finds h by backtracking, and drops its
    momentum when that points uphill or v strays far from x. The cost never rises. `from_theory`
    follows Zhang and Sra, "An estimate sequence for geodesically convex optimization".

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> matrices = jnp.array([[[1.0, 0], [0, 4]], [[4, 0], [0, 16]]])
    >>> problem = rj.problems.frechet_mean(rj.SPD(2), matrices)
    >>> mean = problem.solve(jnp.eye(2), solver=rj.RAGD()).x
    >>> [round(float(entry), 3) for entry in jnp.diag(mean)]
    [2.0, 8.0]
    """

    default_max_steps: ClassVar[int] = 100_000
    _patience: ClassVar[Patience] = Patience(20, 1000, 400)

    @classmethod
    def from_theory(
        cls,
        *,
        smoothness: Real,
        strong_convexity: Real,
        step_size: Real | Schedule | None = None,
        shrinkage: Real | Schedule | None = None,
        initial_curvature: Real | None = None,
    ) -> "RAGD":
        """Algorithm 1 as printed. The defaults make it Algorithm 2 as Theorem 11 sets it.

        Args:
            smoothness, strong_convexity: L and μ, along geodesics.
            step_size: h <= 1/L, or a function of the step's index from 0. By default 1/L.
            shrinkage: β > 0, or such a function. By default √(μ/L)/5.
            initial_curvature: γ₀. By default the γ that the first h and β would keep constant.
        """
        return cls()._as_printed(
            smoothness=smoothness,
            strong_convexity=strong_convexity,
            step_size=step_size,
            shrinkage=shrinkage,
            initial_curvature=initial_curvature,
        )

    def init_memory(self, objective: Objective, start: Iterate) -> Memory:
        printed_ragd.require_geodesics(objective.manifold, start.x)
        weight = jnp.zeros_like(start.value)
        return Memory(start.x, weight, step_sizes.first(objective, start), jnp.bool_(False))

    def advance(self, objective: Objective, state: State) -> Step:
        manifold, memory = objective.manifold, state.memory
        reach = manifold.typical_distance(state.x)
        step_size = jnp.minimum(memory.step_size, reach / state.grad_norm)
        lookahead, trial, to_aim, weight, work = nesterov_step(objective, state, step_size, 0.0)

        # The proof asks of h only that the gradient step gains h·‖grad f(y)‖²/2.
        linear_gain = step_size * lookahead.grad_norm * lookahead.grad_norm
        descent = vectors.scale(-step_size, lookahead.grad)
        slope = manifold.inner(
            trial.x, trial.grad, manifold.transport(lookahead.x, trial.x, descent)
        )
        gain = -roundoff.cost_change(lookahead, trial, state.start_scale, -linear_gain, slope)
        strain = 2 * (linear_gain - gain) * vectors.reciprocal(linear_gain)
        short_enough = lookahead.finite & (strain <= 1)

        change, end_slope = _change(objective, state, state.iterate, trial)
        accepted = short_enough & (~memory.has_momentum | (change <= 0))
        # Far from y, curvature distorts the estimate function by more than any β could absorb.
        strays = manifold.norm(lookahead.x, to_aim) > reach
        restarts = jnp.where(short_enough, ~accepted | (end_slope > 0) | strays, ~trial.finite)
        restarts |= ~lookahead.finite

        step_size = jnp.where(lookahead.finite, step_sizes.following(step_size, strain), step_size)
        # The first step after a restart is a gradient step, and leaves v at x.
        moved = Memory(manifold.exp(lookahead.x, to_aim), weight, step_size, memory.weight > 0)
        x = vectors.select(accepted, trial.x, state.x)
        fresh = Memory(x, jnp.zeros_like(weight), step_size, jnp.bool_(False))
        memory = vectors.select(accepted, moved, memory._replace(step_size=step_size))
        memory = vectors.select(restarts, fresh, memory)
        kind = printed_ragd.kind_of_step(state, accepted)
        return Step(trial, memory, work, kind, ~lookahead.finite)


def _change(objective: Objective, state: State, old: Iterate, new: Iterate) -> tuple[Array, Array]:
    """The change in cost along the geodesic between two points, and the slope at its end."""
    manifold = objective.manifold
    old_slope = manifold.inner(old.x, old.grad, manifold.log(old.x, new.x))
    new_slope = -manifold.inner(new.x, new.grad, manifold.log(new.x, old.x))
    return roundoff.cost_change(old, new, state.start_scale, old_slope, new_slope), new_slope
