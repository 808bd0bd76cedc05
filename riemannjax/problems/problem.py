"""A cost with its manifold and its data."""

from typing import Any

import jax
from jax import Array

from riemannjax._base import Cost, Frozen, Point, static
from riemannjax.engine.solution import Solution
from riemannjax.linalg import vectors
from riemannjax.manifolds import Manifold
from riemannjax.minimize import minimize


@jax.jit
def _random_point(manifold: Manifold, key: Array) -> Point:
    """One program, where a plain call would compile each operation apart."""
    return manifold.random_point(key)


class Problem(Frozen):
    """The arguments of `minimize`, as a pytree.

    Attributes:
        cost, manifold, args: as in `minimize`.
        start: a good start, for a problem that knows one; else `None`.

    >>> import jax, riemannjax as rj
    >>> problem = rj.problems.subspace([[2, 0], [0, 6]], 1)
    >>> solution = problem.solve(problem.initial_point(jax.random.key(0)))
    >>> round(float(solution.value), 4)
    -3.0
    """

    cost: Cost = static()
    manifold: Manifold
    args: tuple[Any, ...] = ()
    start: Point | None = None

    def initial_point(self, key: Array) -> Point:
        """The problem's own start, or else a random point in the precision of its data."""
        if self.start is not None:
            return self.start
        x = _random_point(self.manifold, key)
        data = [a for a in jax.tree.leaves(self.args) if jax.numpy.result_type(a).kind in "fc"]
        return vectors.cast_floats(x, vectors.real_dtype(data)) if data else x

    def solve(self, x0: Point, **options: Any) -> Solution:
        """`minimize` from x0, with any of its keywords."""
        return minimize(self.cost, self.manifold, x0, args=self.args, **options)
