"""Is a point a local minimum?"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import (
    Frozen,
    describe,
    entry_point,
    validate,
)
from riemannjax._base.codes import Code
from riemannjax._base.types import Ambient, Cost, Operator, Point, Real, Tangent
from riemannjax.checks.criticality import criticality, leniency
from riemannjax.checks.reduction import BOOST, Reduction
from riemannjax.engine.solution import Multipliers
from riemannjax.engine.stopping.frame import Frame
from riemannjax.engine.stopping.units import scaling
from riemannjax.linalg import Space, first_that_holds, vectors
from riemannjax.linalg.krylov import curvature
from riemannjax.linalg.krylov.lanczos import lowest_ritz_pair, ritz_vector
from riemannjax.manifolds import Manifold, TangentSpace, as_jit_argument, as_point, repaired, unpack
from riemannjax.objective import Objective, prepared
from riemannjax.objective.hessian import hessian_of
from riemannjax.solvers.constrained.given import GivenTerms
from riemannjax.solvers.constrained.terms import Terms


class Verdict(Code):
    """What `certify` concludes."""

    #: The point is critical, and no eigenvalue was found below −curvature_tol.
    MINIMUM = 0
    #: The point is critical, and the cost curves down along `eigenvector`.
    SADDLE = 1
    #: The gradient norm exceeds `tol`; or, without a `tol`, a decrease is left. Or a constraint
    #: with a multiplier is slack.
    NOT_CRITICAL = 2
    #: Lanczos ran out of steps or found an eigenvalue just below 0, the Newton step is unknown, or
    #: differences of gradients are too rough to tell. With constraints: the multipliers or the free
    #: directions were not found, or a weakly active constraint blocks `eigenvector`.
    INCONCLUSIVE = 3
    #: The cost or one of its derivatives is NaN or infinite.
    NON_FINITE = 4
    #: The point is not on the manifold, or violates a constraint. Or a traced bound or weight is
    #: out of range.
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
        aux: with `has_aux`, what the cost returns beside its value; else `None`.
        multipliers, violation: as in a `Solution`, with constraints or penalties; else `None`. The
            gradient and the Hessian above are then the Lagrangian's.
    """

    grad_norm: Array
    min_eigenvalue: Array
    eigenvector: Tangent
    residual: Array
    verdict: Array
    tol: Array
    curvature_tol: Array
    hvp_evals: Array
    aux: Any = None
    multipliers: Multipliers | None = None
    violation: Array | None = None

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
            **({} if self.violation is None else {"violation": self.violation}),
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
    grad: Callable[..., Tangent] | None = None,
    hvp: Callable[..., Tangent] | None = None,
    euclidean_grad: Callable[..., Ambient] | None = None,
    euclidean_hvp: Callable[..., Ambient] | None = None,
    preconditioner: Callable[..., Tangent] | None = None,
    has_aux: bool = False,
    equalities: Callable[..., Any] | None = None,
    inequalities: Callable[..., Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
    penalty: Any = None,
) -> Certificate:
    """Find the Hessian's least eigenvalue on the tangent space, by Lanczos from a random start.

    `SADDLE` comes with a direction that proves it. `MINIMUM` is evidence that holds with high
    probability, not proof: the start may have been almost orthogonal to a lower eigenvector, and
    second derivatives say nothing of flat directions. Repeat with other keys for more confidence.

    With constraints or penalties, it finds multipliers for x, and tests the Lagrangian. The
    eigenvalue is then the least on the directions that the active constraints and the kinks leave
    free. If they leave none, it is +inf and the eigenvector is 0. A constraint whose multiplier is
    0, to within the error in x, counts as free; `SADDLE` then needs an eigenvector that respects
    it. Active constraints may be dependent, but `SADDLE` and `NOT_CRITICAL` assume that the rank of
    their gradients does not drop at x.

    Args:
        tol: the greatest gradient norm of a critical point. Without it, x must pass the default
            stopping rule of `minimize`, but may be off by a relative 2e-4 in float32 and 1e-5 in
            float64. With constraints, `tol` also bounds the violation, and the distance of a
            constraint or a penalty's entry from the bound or kink at which its multiplier holds it.
        curvature_tol: eigenvalues above minus this count as non-negative. The default is the
            Hessian's scale times 1e-4 in float32, and 1e-6 in float64. That test is then repeated
            in the variables' own units, and the cost is tried along any negative curvature. A
            saddle that shows only so lowers the result's `curvature_tol`.
        max_steps: the limit on the steps of a Lanczos run, a concrete integer. Each costs up to two
            Hessian products.
        grad, hvp, euclidean_grad, euclidean_hvp, preconditioner, has_aux: as in `minimize`.
        equalities, inequalities, bounds, penalty: as in `minimize`.

    >>> import jax, jax.numpy as jnp, riemannjax as rj
    >>> cost = lambda x: jnp.sum(jnp.array([1.0, 2.0, 4.0]) * x**2) / 2
    >>> found = rj.certify(cost, rj.Sphere(3), [0, 1, 0], key=jax.random.key(0))
    >>> rj.Verdict(found.verdict).name, round(float(found.min_eigenvalue), 4)
    ('SADDLE', -1.0)
    """
    objective = Objective(
        cost,
        manifold,
        args=args,
        grad=grad,
        hvp=hvp,
        euclidean_grad=euclidean_grad,
        euclidean_hvp=euclidean_hvp,
        preconditioner=preconditioner,
        has_aux=has_aux,
    )
    return _certify(
        objective,
        as_jit_argument(manifold, x),
        GivenTerms.checked(equalities, inequalities, bounds, penalty),
        validate.random_key(key),
        validate.real("tol", tol, least=0),
        validate.real("curvature_tol", curvature_tol, least=0),
        max_steps=validate.size("max_steps", max_steps),
    )


def _prepared(
    objective: Objective, x: Point, given: GivenTerms | None, *others: Any, max_steps: int
) -> tuple[Any, ...]:
    args = objective.functions.args
    objective, x = prepared(objective, as_point(objective.manifold, x))
    return objective, x, given and given.traced(objective.manifold, args, x), *others


@entry_point(_prepared, lambda objective, x, *_: x)
def _certify(
    objective: Objective,
    x: Point,
    terms: Terms | None,
    key: Array,
    tol: Real | None,
    curvature_tol: Real | None,
    max_steps: int,
) -> Certificate:
    manifold, aux_of = objective.manifold, objective.functions.aux
    x, valid = repaired(manifold, x)
    reduced = None
    if terms is not None:
        unit = manifold.random_tangent(key, x)
        reduced = Reduction(objective, terms, x, unit, tol=tol, leniency=leniency(x), active=valid)
        objective, valid = reduced.objective, valid & reduced.feasible
    iterate = objective.evaluate(x)
    space: Space = TangentSpace(manifold, x)
    hessian, *_, error = hessian_of(objective.functions, manifold, x)
    exact = hessian if error is None else None
    if reduced is None:
        start, searches, grad_norm = manifold.random_tangent(key, x), valid, iterate.grad_norm
    else:
        space, (hessian, *_, error), start = reduced.space, reduced.hessian, reduced.start
        searches, grad_norm = valid & reduced.has_directions, reduced.grad_norm
    frame = Frame(objective, iterate, iterate.value_scale, jax.random.bits(key, dtype="uint32"))
    judged = criticality(frame, exact, reduced, tol, valid)
    # Where the cost is constant on the manifold, the Hessian is round-off and sets no scale.
    floor = judged.resolution / jnp.maximum(1, manifold.typical_distance(x))
    if reduced is not None:
        floor /= BOOST

    def threshold(operator_scale: Array) -> Array:
        return curvature.curvature_threshold(curvature_tol, operator_scale, floor)

    pair = lowest_ritz_pair(
        space,
        hessian,
        start,
        accuracy=lambda _, scale: curvature.residual_target(threshold(scale), scale),
        max_steps=max_steps,
        active=searches,
    )
    eigenvector, hidden = ritz_vector(space, hessian, start, pair), jnp.bool_(False)
    products = 2 * pair.steps + 1 + judged.products
    if curvature_tol is None:
        # A stiff variable can hide a saddle from that tolerance, but not in the variables' units.
        searches &= pair.value >= -threshold(pair.operator_scale)
        descent = _descent_in_units(frame, space, hessian, start, floor, max_steps, searches)
        hidden = descent.found | (searches & judged.falls_away)
        way = vectors.select(descent.found, descent.direction, judged.way_down)
        eigenvector, products = (
            vectors.select(hidden, way, eigenvector),
            products + descent.products,
        )
    image = hessian(eigenvector)
    eigenvalue = space.inner(eigenvector, image)
    residual = manifold.norm(x, space.project(vectors.add_scaled(image, -eigenvalue, eigenvector)))

    negligible = curvature.curvature_threshold(None, pair.operator_scale, floor)
    doubtful = ~(residual <= negligible) | judged.is_unknown | hidden
    tol, critical = judged.tol, judged.is_critical
    if curvature_tol is None:
        # Within the default tolerance, but beyond what round-off or a symmetry would explain.
        explained = floor + 10 * (vectors.epsilon(x) * pair.operator_scale + grad_norm)
        doubtful |= eigenvalue < -explained
    curvature_tol = threshold(pair.operator_scale)
    curvature_tol = jnp.where(
        hidden & (eigenvalue < 0), jnp.minimum(curvature_tol, -eigenvalue / 2), curvature_tol
    )
    blur = 0 if error is None else curvature.uncertainty(error, pair.operator_scale)
    doubtful |= ~(eigenvalue - blur >= -curvature_tol)
    verdicts = {
        Verdict.INVALID_POINT: ~valid,
        Verdict.NON_FINITE: ~(iterate.finite & jnp.isfinite(pair.value + residual)),
        Verdict.NOT_CRITICAL: ~critical,
        Verdict.SADDLE: eigenvalue + blur < -curvature_tol,
        Verdict.INCONCLUSIVE: doubtful,
    }
    if reduced is not None:
        eigenvector, descends = reduced.descent(eigenvector, eigenvalue, pair.operator_scale)
        eigenvalue = jnp.where(reduced.has_directions, eigenvalue, jnp.inf)
        sound = reduced.settled & reduced.is_free(eigenvector)
        verdicts[Verdict.NOT_CRITICAL] = reduced.settled & ~(critical & reduced.complementary)
        verdicts[Verdict.SADDLE] &= sound & descends
        verdicts[Verdict.INCONCLUSIVE] |= ~sound | (eigenvalue - reduced.blur < -curvature_tol)
    verdict = first_that_holds(verdicts, Verdict.MINIMUM)
    aux = None if aux_of is None else aux_of(x)
    direction = unpack(manifold, eigenvector)
    found = Certificate(
        grad_norm, eigenvalue, direction, residual, verdict, tol, curvature_tol, products, aux
    )
    if reduced is None:
        return found
    return found._replace(multipliers=reduced.multipliers, violation=reduced.violation)


def _descent_in_units(
    frame: Frame,
    space: Space,
    hessian: Operator,
    start: Tangent,
    floor: Array,
    max_steps: int,
    active: Array,
) -> curvature.Descent:
    """Search the space, which constraints may have narrowed, for curvature below −floor."""

    def within(operator: Operator) -> Operator:
        return lambda v: space.project(operator(space.project(v)))

    scaled, spent = scaling(frame, within(hessian), floor, active)
    options: Any = {"curvature_tol": None, "floor": floor, "max_steps": max_steps, "active": active}
    found = curvature.find_negative_curvature(
        space, hessian, start, scaled=within(scaled), **options
    )
    return found._replace(products=found.products + spent)
