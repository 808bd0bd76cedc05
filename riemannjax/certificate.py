"""Is a point a local minimum?"""

import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax import _validate, curvature, roundoff
from riemannjax._display import describe
from riemannjax._pytree import Frozen
from riemannjax._types import Cost, Point, Real, Tangent
from riemannjax.linalg import vectors
from riemannjax.linalg.lanczos import lowest_ritz_pair, ritz_vector
from riemannjax.linalg.loops import first_that_holds
from riemannjax.manifolds.conform import as_jit_argument, as_point
from riemannjax.manifolds.manifold import Manifold
from riemannjax.manifolds.start import repaired
from riemannjax.objective import Objective


class Verdict(enum.IntEnum):
    """What `certify` concludes."""

    #: The gradient is small, and no eigenvalue was found below −curvature_tol.
    MINIMUM = 0
    #: The gradient is small, and the cost curves down along `eigenvector`.
    SADDLE = 1
    #: The gradient norm exceeds `tol`.
    NOT_CRITICAL = 2
    #: Lanczos ran out of steps, or found an eigenvalue just below 0.
    INCONCLUSIVE = 3
    #: The cost or one of its derivatives is NaN or infinite.
    NON_FINITE = 4
    #: The point is not on the manifold.
    INVALID_POINT = 5


class Certificate(Frozen):
    """The result of `certify`.

    Attributes:
        grad_norm: the norm of the Riemannian gradient.
        min_eigenvalue: the Hessian's Rayleigh quotient at `eigenvector`. The true least eigenvalue
            is never above it.
        eigenvector: a unit tangent vector.
        residual: ‖Hv − λv‖. Some eigenvalue lies within this of `min_eigenvalue`.
        verdict: a `Verdict`, as an integer array.
        tol, curvature_tol: the tolerances behind the verdict.
        hvp_evals: the number of Hessian products.
    """

    grad_norm: Array
    min_eigenvalue: Array
    eigenvector: Tangent
    residual: Array
    verdict: Array
    tol: Array
    curvature_tol: Array
    hvp_evals: Array

    @property
    def is_minimum(self) -> Array:
        """Whether the verdict is `MINIMUM`."""
        return self.verdict == Verdict.MINIMUM

    def __repr__(self) -> str:
        return describe(
            "Certificate",
            verdict=(self.verdict, Verdict),
            grad_norm=self.grad_norm,
            min_eigenvalue=self.min_eigenvalue,
            residual=self.residual,
        )


def certify(
    cost: Cost,
    manifold: Manifold,
    x: Point,
    *,
    args: tuple[Any, ...] = (),
    key: Array,
    tol: Real | None = None,
    curvature_tol: Real | None = None,
    max_steps: int = curvature.MAX_LANCZOS_STEPS,
) -> Certificate:
    """Find the Hessian's least eigenvalue on the tangent space, by Lanczos from a random start.

    `SADDLE` comes with a direction that proves it. `MINIMUM` is evidence that holds with high
    probability, not proof: the start may have been almost orthogonal to a lower eigenvector, and
    second derivatives say nothing of flat directions. Repeat with other keys for more confidence.

    Args:
        tol: the greatest gradient norm of a critical point. The default is that of
            `minimize`, times 100 in float32 and 1e5 in float64.
        curvature_tol: eigenvalues above minus this count as non-negative. The default is the
            Hessian's scale times 1e-4 in float32, and 1e-6 in float64.
        max_steps: the limit on Lanczos steps, a concrete integer. Each costs two Hessian products.

    >>> import jax, jax.numpy as jnp, riemannjax as rj
    >>> cost = lambda x: jnp.sum(jnp.array([1.0, 2.0, 4.0]) * x**2) / 2
    >>> found = rj.certify(cost, rj.Sphere(3), [0, 1, 0], key=jax.random.key(0))
    >>> rj.Verdict(found.verdict).name, round(float(found.min_eigenvalue), 4)
    ('SADDLE', -1.0)
    """
    objective = Objective(cost, manifold, args=args)
    return _certify(
        objective,
        as_jit_argument(manifold, x),
        _validate.random_key(key),
        _validate.real("tol", tol, least=0),
        _validate.real("curvature_tol", curvature_tol, least=0),
        _validate.size("max_steps", max_steps),
    )


@functools.partial(jax.jit, static_argnums=5)
def _certify(
    objective: Objective,
    x: Point,
    key: Array,
    tol: Real | None,
    curvature_tol: Real | None,
    max_steps: int,
) -> Certificate:
    x = as_point(objective.manifold, x)
    objective = objective._in_precision_of(x)
    manifold = objective.manifold
    x, valid = repaired(manifold, x)
    iterate = objective.evaluate(x)
    space, hessian = manifold._tangent_space(x), objective.hessian(x)
    start = manifold.random_tangent(key, x)
    # Where the cost is constant on the manifold, the Hessian is round-off and sets no scale.
    one = jnp.ones_like(iterate.value)
    resolution = roundoff.gradient_resolution(objective, iterate, one, one)
    floor = resolution / jnp.maximum(1, manifold.typical_distance(x))

    def threshold(operator_scale: Array) -> Array:
        return curvature.curvature_threshold(curvature_tol, operator_scale, floor)

    pair = lowest_ritz_pair(
        space,
        hessian,
        start,
        accuracy=lambda _, scale: curvature.residual_target(threshold(scale), scale),
        max_steps=max_steps,
        active=valid,
    )
    eigenvector = ritz_vector(space, hessian, start, pair)
    image = hessian(eigenvector)
    eigenvalue = space.inner(eigenvector, image)
    residual = manifold.norm(x, space.project(vectors.add_scaled(image, -eigenvalue, eigenvector)))

    negligible = curvature.curvature_threshold(None, pair.operator_scale, floor)
    default_tol = resolution * (100 if vectors.is_single(x) else 1e5)
    tol = jnp.asarray(default_tol if tol is None else tol, one.dtype)
    doubtful = ~(residual <= negligible)
    if curvature_tol is None:
        # Within the default tolerance, but beyond what round-off or a symmetry would explain.
        explained = floor + 10 * (vectors.epsilon(x) * pair.operator_scale + iterate.grad_norm)
        doubtful |= eigenvalue < -explained
    curvature_tol = threshold(pair.operator_scale)
    verdicts = {
        Verdict.INVALID_POINT: ~valid,
        Verdict.NON_FINITE: ~(iterate.finite & jnp.isfinite(pair.value + residual)),
        Verdict.NOT_CRITICAL: ~(iterate.grad_norm <= tol),
        Verdict.SADDLE: eigenvalue < -curvature_tol,
        Verdict.INCONCLUSIVE: doubtful,
    }
    verdict = first_that_holds(verdicts, Verdict.MINIMUM)
    products = 2 * pair.steps + 1
    return Certificate(
        iterate.grad_norm, eigenvalue, eigenvector, residual, verdict, tol, curvature_tol, products
    )
