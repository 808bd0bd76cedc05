"""How well the data determine a least-squares estimate."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import (
    Frozen,
    Point,
    Real,
    Tangent,
    describe,
    entry_point,
    seal,
    unseal,
    validate,
)
from riemannjax.checks import marginals
from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import thin_svd
from riemannjax.losses import Loss
from riemannjax.manifolds import Manifold, as_jit_argument, as_point, repaired, variables
from riemannjax.objective import Objective, iterate_at, prepared
from riemannjax.objective.squares.cost import Residual, checked_problem
from riemannjax.objective.squares.gauss_newton import units_of

# 2 GB in float64.
_MOST_IN_JACOBIAN = 2**28


class Covariance(Frozen):
    """The result of `covariance`.

    Attributes:
        matrix: σ²(JᵀJ)⁻¹, in the coordinates of `basis`. If J is rank-deficient it holds a
            generalized inverse, which is right for every quantity that the data determine.
        basis: an orthonormal basis of the tangent space, stacked along a new first axis. On
            `Euclidean` it is the entries in their order. A fixed variable has zero vectors.
        standard_deviations: those of each entry of a tangent vector. They are infinite where the
            data do not determine the entry, and 0 where it is fixed.
        variance: σ², as given or estimated. The estimate is infinite if no residual is to spare.
        rank: that of J. If x is far off the manifold, or the residual or J is not finite there, it
            is 0 and the figures above are NaN.

    With `of`, all is for the picked variables, and vectors hold only those. `rank` counts their
    free coordinates that the data determine. The others have infinite rows and columns.
    """

    matrix: Array
    basis: Tangent
    standard_deviations: Any
    variance: Array
    rank: Array

    def __repr__(self) -> str:
        return describe("Covariance", rank=self.rank, variance=self.variance)


def covariance(
    residual: Residual,
    manifold: Manifold,
    x: Point,
    *,
    args: tuple[Any, ...] = (),
    loss: Loss | None = None,
    fixed: Any = None,
    has_aux: bool = False,
    variance: Real | None = None,
    of: Any = None,
) -> Covariance:
    """The covariance of the estimate x in its tangent space, to first order in the noise.

    Without `of` it takes the dense Jacobian J, and so suits up to a few thousand variables. The
    entries of the residual must have independent errors of one variance. With a loss, each residual
    counts by its weight ρ′ at x. The arguments are those of `least_squares`, and:

    Args:
        variance: σ², that of each entry. Pass 1 if you have divided the residuals by their standard
            deviations. The default is the estimate ‖r‖²/(entries − rank).
        of: some variables of an `Indexed` residual, in the form of its indices. The result is their
            joint marginal, from the sparse factor. The estimate of σ² then assumes a full rank.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> samples = jnp.array([1.0, 2.0, 3.0, 6.0])
    >>> found = rj.covariance(lambda mean: samples - mean, rj.Euclidean(), samples.mean())
    >>> round(float(found.standard_deviations), 4)
    1.0801
    """
    cost, manifold = checked_problem(residual, manifold, None, loss, fixed, has_aux)
    objective = Objective(cost, manifold, args=args, has_aux=has_aux)
    variance = validate.real("variance", variance, least=0)
    if of is None:
        return _covariance(objective, as_jit_argument(manifold, x), variance)
    if not cost.terms:
        raise ValueError("of needs a sparse residual: see rj.Indexed.")
    return _marginal(objective, as_jit_argument(manifold, x), variance, _checked(manifold, of))


def _checked(manifold: Manifold, of: Any) -> Any:
    of, groups = variables.as_indices("of", of), variables.groups_of(manifold)
    for path, indices in jax.tree.leaves_with_path(of):
        if not validate.is_traced(indices):
            variables.marked("of", *groups[variables.group_number(manifold, path, "of")], indices)
    if not any(indices is ... or indices.size for indices in jax.tree.leaves(of)):
        raise ValueError("of must pick at least one variable.")
    return seal(of)


def _prepared(objective: Objective, x: Point, variance: Real | None, *of: Any) -> tuple[Any, ...]:
    x, solver = as_point(objective.manifold, x), "cholesky" if of else "qr"
    return *prepared(objective, x, packs=False, linear_solver=solver), variance, *of


def _estimated(rows: Array, rank: Array | int, variance: Real | None) -> Array:
    """σ², unless it is given."""
    spare = jnp.asarray(rows.size - rank, rows.dtype)
    estimate = jnp.where(spare > 0, jnp.sum(rows**2) / spare, jnp.inf)
    return estimate if variance is None else jnp.asarray(variance, rows.dtype)


def _times(variance: Array, a: Array) -> Array:
    return jnp.where(a == 0, 0, variance * a)


@entry_point(_prepared, lambda objective, x, *others: x)
def _marginal(objective: Objective, x: Point, variance: Real | None, of: Any) -> Covariance:
    manifold, model, of = objective.manifold, objective.functions.gauss_newton, unseal(of)
    x, valid = repaired(manifold, x)
    places, count = marginals.coordinates_of(manifold, of), model.origin(manifold, x).size
    if places.size * count > _MOST_IN_JACOBIAN:
        raise ValueError(f"of picks {places.size} of {count} coordinates. Ask for fewer at a time.")
    valid &= iterate_at(objective, x).finite & jnp.all(places >= 0)
    inverse, is_lost, basis = marginals.inverse_part(model, manifold, x, of)
    level = _estimated(model.residual(x), manifold.dim, variance)
    # A variable that is picked twice must count once.
    is_first = jnp.argmax(places[:, None] == places[None, :], axis=1) == jnp.arange(places.size)

    def deviation(stacked: Array) -> Array:
        own = jnp.where(is_first[:, None], stacked.reshape(places.size, -1), 0)
        squares = jnp.sum(jnp.conj(own) * (inverse.astype(own.dtype) @ own), axis=0).real
        lost = jnp.any(is_lost[:, None] & (jnp.abs(own) > vectors.epsilon(x) ** 0.5), axis=0)
        spread = jnp.sqrt(_times(level, jnp.maximum(squares, 0)))
        return jnp.where(lost, jnp.inf, spread).reshape(stacked.shape[1:])

    matrix = jnp.where(is_lost[:, None] | is_lost[None, :], jnp.inf, _times(level, inverse))
    matrix, deviations, level = jax.tree.map(
        lambda a: jnp.where(valid, a, jnp.nan), (matrix, jax.tree.map(deviation, basis), level)
    )
    rank = jnp.sum(valid & is_first & (jnp.diag(inverse) > 0), dtype="int32")
    return Covariance(matrix, basis, deviations, level, rank)


@entry_point(_prepared, lambda objective, x, variance: x)
def _covariance(objective: Objective, x: Point, variance: Real | None) -> Covariance:
    manifold, model = objective.manifold, objective.functions.gauss_newton
    x, valid = repaired(manifold, x)
    rows, count = model.residual(x), model.origin(manifold, x).size
    if count * max(rows.size, count) > _MOST_IN_JACOBIAN:
        raise ValueError(
            f"covariance needs a dense Jacobian, and {rows.size}×{count} is too large. For an "
            "Indexed residual, name the variables that you need in of."
        )

    columns = model.columns(manifold, x)
    valid &= vectors.all_finite((rows, columns))
    # A parameter that cancels out leaves a column of round-off, which scaling would blow up.
    errors = model.columns(manifold, x, error=4 * vectors.epsilon(x)) - columns
    norms, noise = jax.vmap(vectors.norm)(columns), jax.vmap(vectors.norm)(errors)
    real = valid & (norms > 16 * noise)
    columns, units = jnp.where(real[:, None], columns, 0), units_of(jnp.where(real, norms, 0))
    # Rows of zeros make room for the whole null space.
    scaled = jnp.pad(units[:, None] * columns, [(0, 0), (0, max(count - rows.size, 0))])
    directions, values, _ = thin_svd(scaled)
    determined = ~(values <= 4 * count * vectors.epsilon(x) * jnp.max(values, initial=0))
    rank = jnp.sum(determined, dtype="int32")
    level = _estimated(rows, rank, variance)

    steps = directions.T * units[None, :]
    roots = jnp.where(determined, 1 / values, 0)[:, None] * steps
    vectors_of = jax.vmap(model.frame(manifold, x).vector)

    def deviation(along_roots: Array, along_steps: Array) -> Array:
        squares = jnp.abs(along_steps) ** 2
        unseen = jnp.tensordot((~determined).astype(squares.dtype), squares, 1)
        spread = jnp.sqrt(_times(level, jnp.sum(jnp.abs(along_roots) ** 2, axis=0)))
        return jnp.where(unseen > vectors.epsilon(x) * jnp.sum(squares, axis=0), jnp.inf, spread)

    deviations = jax.tree.map(deviation, vectors_of(roots), vectors_of(steps))
    basis = vectors_of(jnp.eye(count, dtype=rows.dtype))
    matrix, deviations, level = jax.tree.map(
        lambda a: jnp.where(valid, a, jnp.nan),
        (_times(level, roots.T @ roots), deviations, level),
    )
    return Covariance(matrix, basis, deviations, level, rank)
