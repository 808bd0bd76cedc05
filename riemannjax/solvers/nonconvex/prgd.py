"""Perturbed gradient descent, with step sizes that adapt to the cost."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Real
from riemannjax.engine import Patience, State, Step
from riemannjax.objective import Iterate, Objective
from riemannjax.solvers.descent.gradient_descent import searched_gradient_step
from riemannjax.solvers.nonconvex import escape
from riemannjax.solvers.nonconvex.perturbation import Perturbed
from riemannjax.solvers.nonconvex.printed_prgd import PrintedPRGD
from riemannjax.solvers.published import Published


class PRGD(Perturbed, Published, printed=PrintedPRGD):
    """Perturbed Riemannian gradient descent. It escapes saddles with gradients alone; needs a key.

    While the gradient is large it takes gradient steps. Where it is small, it perturbs the point at
    random and descends on the pullback, in that one tangent space. If the cost does not fall, it
    returns the unperturbed point, which is then a local minimum with high probability. The plain
    form skips that descent if Lanczos, on differences of gradients, rules out negative curvature.

    The plain constructor finds its step sizes itself. `from_theory` follows Algorithm 1 of
    Criscitiello and Boumal, "Efficiently escaping saddle points on manifolds".

    Args:
        curvature_tol: saddles with an eigenvalue below minus this are left. The default is 1e-3
            times the Hessian's norm, in the variables' own units. Where curvature is slightly
            negative, or round-off makes it seem so, the last test takes about 15 over that ratio
            in gradients.

    >>> import jax, jax.numpy as jnp, riemannjax as rj
    >>> cost = lambda x: jnp.sum(jnp.array([1.0, 2.0, 4.0]) * x**2)
    >>> found = rj.minimize(cost, rj.Sphere(3), [0, 1, 0], solver=rj.PRGD(), key=jax.random.key(0))
    >>> round(float(found.value), 5)
    1.0
    """

    default_max_steps: ClassVar[int] = 100_000
    # Between variables of unlike units, gradient steps gain too little to finish an escape.
    _patience: ClassVar[Patience] = Patience(negligible=20, drowned=400, other=400, in_all=10_000)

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
        return cls()._as_printed(
            smoothness=smoothness,
            hessian_lipschitz=hessian_lipschitz,
            radius=radius,
            cost_gap=cost_gap,
            failure_probability=failure_probability,
        )

    def init_memory(self, objective: Objective, start: Iterate) -> Array:
        """The last line search's curvature."""
        return jnp.zeros_like(start.value)

    def advance(self, objective: Objective, state: State) -> Step:
        def descend(state: State) -> Step:
            return searched_gradient_step(objective, state, state.memory)

        return escape.descend_or_escape(
            self, objective, state, descend, relative_curvature_tol=1e-3, accelerated=False
        )
