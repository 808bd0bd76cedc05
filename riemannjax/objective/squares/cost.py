"""A cost that is a sum of squares, and that keeps its residuals in view."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Cost, Frozen, Point, Traced, call_with, unseal, validate
from riemannjax.linalg import vectors
from riemannjax.linalg.sparse import cholesky
from riemannjax.losses import Loss
from riemannjax.manifolds import Manifold, as_point, require_manifold, variables
from riemannjax.objective.errors import explained
from riemannjax.objective.functions import Functions
from riemannjax.objective.squares.indexed import (
    Indexed,
    as_residual,
    check_indices,
    checked_loss,
    over_copies,
    split_aux,
)

Residual = Callable[..., Any] | Sequence[Indexed]


class SumOfSquares(Frozen):
    """The cost that `sum_of_squares` returns."""

    #: A function, an `Indexed`, or a list of `Indexed`.
    residual: Any
    loss: Loss | None
    has_aux: bool

    @property
    def terms(self) -> list[Indexed]:
        """Empty unless the residual is indexed."""
        if isinstance(self.residual, Indexed):
            return [self.residual]
        listed = type(self.residual) is list
        return self.residual if listed else []

    def losses(self, count: int) -> list[Loss | None]:
        """The loss of each of the `count` matrices that `rows` gives."""
        own = [self.loss if term.loss is None else term.loss for term in self.terms]
        return own or [self.loss] * count

    def arrays(self, x: Point, *args: Any) -> tuple[Any, Any]:
        """The residual as a pytree of arrays, and the aux data."""
        if self.terms:
            with explained("residual", args):
                found = [over_copies(term, x, args, self.has_aux) for term in self.terms]
            rows, aux = map(list, zip(*found, strict=True))
            return found[0] if isinstance(self.residual, Indexed) else (rows, aux)
        with explained("residual", args):
            residual, aux = split_aux(self.residual(x, *args), self.has_aux)
        if not jax.tree.leaves(residual):
            raise TypeError(f"The residual must hold at least one array, got {residual!r}.")
        return jax.tree.map(lambda leaf: as_residual(leaf, vectors.real_dtype(x)), residual), aux

    def __call__(self, x: Point, *args: Any) -> Any:
        residual, aux = self.arrays(x, *args)
        matrices = as_rows(residual)
        value = vectors.total(list(map(_total, matrices, self.losses(len(matrices))))) / 2
        return (value, aux) if self.has_aux else value


def sum_of_squares(residual: Residual, *, loss: Loss | None = None, has_aux: bool = False) -> Cost:
    """The cost that `least_squares` minimizes, with the same arguments.

    Use it wherever a cost goes: in `certify`, `multistart` or an `Objective`. `LevenbergMarquardt`
    finds the residual in it.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> float(rj.sum_of_squares(lambda x, y: x - y)(jnp.array([3.0, 4.0]), 0.0))
    12.5
    """
    return _checked_cost(residual, loss, has_aux)


def checked_problem(
    residual: Residual, manifold: Manifold, x: Point, loss: Loss | None, fixed: Any, has_aux: bool
) -> tuple[SumOfSquares, Manifold]:
    """The cost, and the manifold with its fixed variables held as in x, from a user's arguments."""
    require_manifold(manifold)
    cost, masks = _checked_cost(residual, loss, has_aux), variables.fixed_masks(manifold, fixed)
    if cost.terms:
        check_indices(cost.terms, manifold, masks)
        cholesky.forget_old_patterns()
    # Only a traced point can have a derivative to pass on.
    anchor = as_point(manifold, x, "x0") if masks and validate.is_traced(x) else None
    return cost, variables.holding(manifold, masks, anchor)


def _checked_cost(residual: Any, loss: Loss | None, has_aux: bool) -> SumOfSquares:
    validate.choice("has_aux", has_aux, (False, True))
    if not callable(residual):
        listed = isinstance(residual, list | tuple) and len(residual) > 0
        if not (listed and all(isinstance(term, Indexed) for term in residual)):
            raise TypeError(
                f"residual must be a function, an Indexed or a list of Indexed, got {residual!r}."
            )
        residual = list(residual)
    return SumOfSquares(residual, checked_loss(loss), has_aux)


def as_rows(residual: Any) -> list[Array]:
    """Each array as a real matrix, with a row for each norm on which a loss acts."""

    def rows(a: Array) -> Array:
        a = a.reshape(-1, 1) if a.ndim < 2 or a.size == 0 else a.reshape(-1, a.shape[-1])
        return jnp.concatenate([a.real, a.imag], axis=1) if jnp.iscomplexobj(a) else a

    return [rows(leaf) for leaf in jax.tree.leaves(residual)]


def _total(rows: Array, loss: Loss | None) -> Array:
    return jnp.sum(rows**2) if loss is None else jnp.sum(loss(jnp.sum(rows**2, axis=1)))


def reweighted(rows: Array, loss: Loss | None) -> Array:
    """The rows times √ρ′, which counts as a constant: their Jacobian is Gauss–Newton's.

    It leaves out ρ″, which is negative, and so the model stays convex.
    """
    if loss is None:
        return rows
    squares = jnp.sum(lax.stop_gradient(rows) ** 2, axis=-1, keepdims=True)
    return rows * jnp.sqrt(jax.jvp(loss, (squares,), (jnp.ones_like(squares),))[1])


def non_finite_rows(functions: Functions, x: Point) -> Traced | None:
    """A function of x that gives the first row with NaN or infinity in each array of the residual,
    by name; or −1 where there is none.

    A cost that is no sum of squares gives `None`.
    """
    if not isinstance(functions.cost, SumOfSquares):
        return None

    def first(a: Array) -> Array:
        bad = ~jnp.isfinite(jnp.atleast_1d(a))
        bad = jnp.append(bad.any(axis=range(1, bad.ndim)), True)
        row = jnp.argmax(bad).astype("int32")
        return jnp.where(row < len(bad) - 1, row, -1)

    def search(x: Point) -> dict[str, Array]:
        residual = call_with(unseal(functions.cost).arrays, (x,), functions.args)[0]
        named = jax.tree.leaves_with_path(residual)
        return {"residual" + jax.tree_util.keystr(path): first(leaf) for path, leaf in named}

    return Traced.of(search, x)
