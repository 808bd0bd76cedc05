"""A program at one rank: a smooth problem in the factor V of Y = VVᵀ."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemannjax.engine.solution import Solution
from riemannjax.engine.state import Stats, Status
from riemannjax.manifolds import Manifold
from riemannjax.manifolds.flat.euclidean import Euclidean
from riemannjax.manifolds.spheres.sphere import Oblique, Sphere
from riemannjax.minimize import minimize
from riemannjax.problems import data
from riemannjax.problems.quadratic import quadratic_form
from riemannjax.problems.sdp.program import Program


class Point(NamedTuple):
    """The end of a solve at one rank, in float64."""

    factor: np.ndarray
    #: One for each constraint, those in the manifold included.
    multipliers: np.ndarray
    gradient_norm: float
    status: Status
    stats: Stats


class _Arrays(NamedTuple):
    """A `Program` on the device."""

    objective: Any
    rows: Array
    columns: Array
    weights: Any
    right_side: Array
    is_dense: bool


def _residual(x: Array, arrays: _Arrays, _: Array) -> Array:
    v = x.reshape(arrays.objective.shape[0], -1)
    if arrays.is_dense:
        entries = (v @ v.T)[arrays.rows, arrays.columns]
    else:
        entries = jnp.sum(v[arrays.rows] * v[arrays.columns], axis=1)
    return arrays.weights @ entries - arrays.right_side


def _cost(x: Array, objective: Any) -> Array:
    return -quadratic_form(objective, x.reshape(objective.shape[0], -1))


def _lagrangian(x: Array, arrays: _Arrays, multipliers: Array) -> Array:
    return _cost(x, arrays.objective) + multipliers @ _residual(x, arrays, multipliers)


def _penalized(
    x: Array, arrays: _Arrays, multipliers: Array, share: Array, penalty: Array
) -> Array:
    residual = _residual(x, arrays, multipliers)
    return share * _cost(x, arrays.objective) + residual @ (multipliers + penalty / 2 * residual)


def _on_device(matrix: Any) -> Any:
    is_full = 4 * matrix.nnz > np.prod(matrix.shape, dtype=float)
    return jnp.asarray(matrix.toarray()) if is_full else data.matrix("the program", matrix)


class Factored:
    """A program as `scaled` returns it, with the constraints that the manifold keeps."""

    def __init__(self, program: Program, kept: np.ndarray) -> None:
        self.program, self.kept = program, kept
        self.others = np.setdiff1d(np.arange(len(program.right_side)), kept)
        self._rest = rest = program.only(self.others)
        self._objective = _on_device(program.objective)
        if len(self.others):
            rows, columns = (jnp.asarray(a.astype(np.int32)) for a in (rest.rows, rest.columns))
            weights, right_side = _on_device(rest.weights), jnp.asarray(rest.right_side)
            self._arrays = _Arrays(
                self._objective, rows, columns, weights, right_side, rest.is_dense
            )

    @property
    def trace(self) -> int | None:
        """That of every feasible Y, if the manifold fixes it."""
        return len(self.kept) or None

    def nearest(self, factor: np.ndarray) -> np.ndarray:
        if self.trace is None:
            return factor
        return factor / np.linalg.norm(factor, axis=1 if self.trace > 1 else None, keepdims=True)

    def _start(self, factor: np.ndarray) -> tuple[Manifold, Array]:
        factor = self.nearest(factor)
        if self.trace == 1:
            return Sphere(factor.size), jnp.asarray(factor.ravel())
        return (Oblique if self.trace else Euclidean)(*factor.shape), jnp.asarray(factor)

    def maximize(
        self, factor: np.ndarray, multipliers: np.ndarray, tol: float, steps: int
    ) -> Point:
        """The objective, under the constraints."""
        manifold, x = self._start(factor)
        given = multipliers[self.others]
        if len(self.others) == 0:
            found = minimize(_cost, manifold, x, args=(self._objective,), tol=tol, max_steps=steps)
            return self._point(self._rest, found, given)
        args = self._arrays, jnp.asarray(given)
        found = minimize(
            _lagrangian, manifold, x, args=args, equalities=_residual, tol=tol, max_steps=steps
        )
        assert found.multipliers is not None
        return self._point(self._rest, found, given + np.asarray(found.multipliers.equalities))

    def approach(self, factor: np.ndarray, y: np.ndarray, tol: float, steps: int) -> Point:
        """Minimize the violation. The residuals take the place of multipliers."""
        return self.penalize(factor, np.zeros_like(y), 1.0, tol, steps, with_objective=False)

    def penalize(
        self,
        factor: np.ndarray,
        multipliers: np.ndarray,
        penalty: float,
        tol: float,
        steps: int,
        with_objective: bool = True,
    ) -> Point:
        """Minimize the Lagrangian plus `penalty` times half the squared residual."""
        manifold, x = self._start(factor)
        given = multipliers[self.others]
        args = self._arrays, jnp.asarray(given), float(with_objective), penalty
        found = minimize(_penalized, manifold, x, args=args, tol=tol, max_steps=steps)
        rest = self._rest if with_objective else self._rest.without_objective()
        return self._point(rest, found, given + penalty * rest.residual(self._factor(found)))

    def _factor(self, found: Solution) -> np.ndarray:
        return self.nearest(np.asarray(found.x, np.float64).reshape(self.program.n, -1))

    def _point(self, rest: Program, found: Solution, others: np.ndarray) -> Point:
        """The manifold's multipliers are those that make the slack times V tangent."""
        factor, multipliers = self._factor(found), np.zeros(len(self.program.right_side))
        multipliers[self.others] = others
        image = rest.slack(others) @ factor
        if self.trace is not None:
            normal = np.sum(image * factor, axis=1 if self.trace > 1 else None, keepdims=True)
            multipliers[self.kept], image = -normal.ravel(), image - normal * factor
        gradient_norm, stats = 2 * float(np.linalg.norm(image)), jax.tree.map(int, found.stats)
        return Point(factor, multipliers, gradient_norm, Status(int(found.status)), stats)
