"""TAGD and PTAGD, with a step size and a momentum that adapt to the cost."""

import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Real, Tangent
from riemannjax.engine import Patience, State, Step, StepKind, evaluations, roundoff
from riemannjax.linalg import first_that_holds, vectors
from riemannjax.linalg.preconditioned import working_space
from riemannjax.manifolds import TangentSpace
from riemannjax.objective import Iterate, Objective, Pulled, given_preconditioner
from riemannjax.solvers.nonconvex import escape
from riemannjax.solvers.nonconvex.fitted_momentum import fitted_momentum_steps
from riemannjax.solvers.nonconvex.perturbation import Perturbed
from riemannjax.solvers.nonconvex.printed_tagd import PrintedPTAGD, PrintedTAGD
from riemannjax.solvers.published import Published

# Gradients in one tangent space. Moving on costs one more, and clears the interpolation's errors.
_RUN_LENGTH = 30


class Memory(NamedTuple):
    """What is carried from one tangent space to the next."""

    #: Divided by the gradient norm, and before any preconditioner is applied.
    momentum: Tangent
    curvature: Array
    radius: Array


class Accelerating(Published):
    """What TAGD and PTAGD share."""

    default_max_steps: ClassVar[int] = 100_000
    takes_preconditioner: ClassVar[bool] = True
    _patience: ClassVar[Patience] = Patience(negligible=5, drowned=30, other=100)

    def init_memory(self, objective: Objective, start: Iterate) -> Memory:
        zero = jnp.zeros_like(start.value)
        radius = zero + objective.manifold.typical_distance(start.x) / 4
        return Memory(vectors.zeros_like(start.grad), zero, radius)

    def advance(self, objective: Objective, state: State) -> Step:
        manifold, old, memory = objective.manifold, state.iterate, state.memory
        # The pullback is divided by the gradient norm, so that no square leaves float32's range.
        inverse = vectors.reciprocal(old.grad_norm)
        gradient = vectors.scale(inverse, old.grad)
        precondition = given_preconditioner(objective, old.x)
        space = working_space(TangentSpace(manifold, old.x), precondition, gradient)

        def pullback(s: Tangent) -> Pulled:
            value, grad = objective.evaluate_pullback(old.x, space.step_of(s))
            return Pulled((value - old.value) * inverse, space.raised(vectors.scale(inverse, grad)))

        enough = jnp.maximum(0.8 * state.tol, roundoff.gradient_noise(objective, old)) * inverse
        run = fitted_momentum_steps(
            space,
            pullback,
            space.raised(gradient),
            space.raised(memory.momentum),
            memory.curvature * inverse,
            radius=memory.radius,
            small_gradient=enough * space.gradient_length,
            margin=roundoff.value_noise(old) * inverse,
            max_steps=jnp.where(state.running, _RUN_LENGTH, 0),
        )
        trial, change, _ = roundoff.try_step(
            objective, old, space.step_of(run.s), state.start_scale
        )
        accepted = change < 0
        length = vectors.norm(run.s, space.inner)
        # Far from x the pullback no longer resembles the cost.
        widest = manifold.typical_distance(trial.x) / 2
        grown = jnp.where(
            run.reached_boundary, jnp.minimum(2 * memory.radius, widest), memory.radius
        )
        momentum = manifold.transport(old.x, trial.x, space.slope_of(run.momentum))
        momentum = vectors.scale(old.grad_norm * vectors.reciprocal(trial.grad_norm), momentum)
        memory = Memory(
            momentum=vectors.select(accepted, momentum, vectors.zeros_like(momentum)),
            curvature=run.curvature * old.grad_norm,
            radius=jnp.where(accepted, grown, jnp.where(length > 0, length, memory.radius) / 4),
        )
        kind = first_that_holds(
            {
                StepKind.REJECTED: ~accepted,
                StepKind.NEGATIVE_CURVATURE: run.exploited,
                StepKind.ACCELERATED: run.evaluations > 1,
            },
            StepKind.GRADIENT,
        )
        return Step(trial, memory, evaluations(run.evaluations + 1), kind, run.met_non_finite)


class TAGD(Accelerating, printed=PrintedTAGD):
    """Tangent accelerated gradient descent, for non-convex costs. It uses gradients alone.

    An outer step runs momentum steps on the pullback, inside a ball of one tangent space, and
    follows any negative curvature that they meet. The cost falls from one outer step to the next.

    The plain constructor fits the step size and the momentum to the gradients that it sees, and
    takes a preconditioner. `from_theory` follows Algorithm 3 of
    Criscitiello and Boumal, "An accelerated first-order method for non-convex optimization on
    manifolds". Its bound of Õ(ε^(−7/4)) gradients needs a large enough `universal_constant`.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> cost = lambda x: jnp.sum(jnp.array([1.0, 2.0, 4.0]) * x**2)
    >>> round(float(rj.minimize(cost, rj.Sphere(3), [0.6, 0, 0.8], solver=rj.TAGD()).value), 5)
    1.0
    """

    @classmethod
    def from_theory(
        cls,
        *,
        smoothness: Real,
        hessian_lipschitz: Real,
        radius: Real | None = None,
        universal_constant: Real = 5.0,
    ) -> "TAGD":
        """Algorithm 3 with parameters (17), (18) and (21). Its ε is the `tol` of `minimize`.

        Args:
            smoothness, hessian_lipschitz, radius: ℓ, ρ̂ and b, constants of the pullbacks, such as
                `theory.pullback_constants` gives. By default b follows from the curvature by (16).
            universal_constant: c. The default is the least that Lemma C.1 allows. The theorems'
                proofs assume c >= 720.
        """
        return cls()._as_printed(
            smoothness=smoothness,
            hessian_lipschitz=hessian_lipschitz,
            radius=radius,
            universal_constant=universal_constant,
        )


class PTAGD(Perturbed, Accelerating, printed=PrintedPTAGD):
    """TAGD with random perturbations, which escapes saddles with gradients alone. It needs a key.

    Where the gradient is small it perturbs the point, and runs Lanczos on differences of gradients.
    Unless that rules out negative curvature, it takes momentum steps from the perturbation. If the
    cost does not fall, it returns the unperturbed point, which is then a local minimum with high
    probability. A preconditioner serves the descent, and not this test. `from_theory` follows
    Algorithm 4 of the paper that `TAGD` cites.

    Args:
        curvature_tol: saddles with an eigenvalue below minus this are left. The default is the
            Hessian's norm times 1e-3 in float32 and 1e-5 in float64, in the variables' own units.
            The last test usually takes about as many gradients as the descent. Where curvature is
            slightly negative, or round-off makes it seem so, it takes about 15 over the square
            root of that ratio.

    >>> import jax, jax.numpy as jnp, riemannjax as rj
    >>> cost = lambda x: jnp.sum(jnp.array([1.0, 2.0, 4.0]) * x**2)
    >>> found = rj.minimize(cost, rj.Sphere(3), [0, 1, 0], solver=rj.PTAGD(), key=jax.random.key(0))
    >>> round(float(found.value), 5)
    1.0
    """

    @classmethod
    def from_theory(
        cls,
        *,
        smoothness: Real,
        hessian_lipschitz: Real,
        radius: Real | None = None,
        cost_gap: Real | None = None,
        failure_probability: Real = 0.1,
        universal_constant: Real = 5.0,
    ) -> "PTAGD":
        """Algorithm 4 with χ from Theorem 6.1. `TAGD.from_theory` describes the other arguments.

        Args:
            cost_gap: Δ_f; by default ℓ(πD)², for the manifold's typical distance D.
            failure_probability: δ. For c >= 720, Theorem 6.1 proves that the result is a
                second-order point with probability 1 − 2δ.
        """
        return cls()._as_printed(
            smoothness=smoothness,
            hessian_lipschitz=hessian_lipschitz,
            radius=radius,
            cost_gap=cost_gap,
            failure_probability=failure_probability,
            universal_constant=universal_constant,
        )

    def advance(self, objective: Objective, state: State) -> Step:
        descend = functools.partial(super().advance, objective)
        relative_tol = 1e-3 if vectors.is_single(state.x) else 1e-5
        step = escape.descend_or_escape(
            self, objective, state, descend, relative_curvature_tol=relative_tol, accelerated=True
        )
        # Far from the origin, the way out of a saddle is a better guide to lengths than ‖x‖.
        way = objective.manifold.project(state.x, vectors.subtract(step.trial.x, state.x))
        length = jnp.where(
            step.kind == StepKind.PERTURBATION, objective.manifold.norm(state.x, way), jnp.inf
        )
        radius = jnp.minimum(step.memory.radius, 4 * length)
        return step._replace(memory=step.memory._replace(radius=radius))
