"""Solves at growing ranks and falling tolerances, until a certificate holds."""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from riemannjax.engine.state import Stats, Status
from riemannjax.problems.sdp import growth, spectrum
from riemannjax.problems.sdp.certificates import Judge, Judgment, relative_violation
from riemannjax.problems.sdp.factored import Factored, Point

#: The gradient norm at which a rank is first judged, in the units of `scaled`.
_LOOSE = 1e-3
_FIRST_PENALTY = 100.0
#: A factor with an entry above this has run off.
_FAR = 1e12
_STEPS_AT_ONCE = 500
_MAX_ROUNDS = 100


class Outcome(NamedTuple):
    status: str
    factor: np.ndarray
    multipliers: np.ndarray
    min_eigenvalue: float = math.nan
    #: That of its `Judgment`.
    error: float = math.inf


class Search:
    """One solve's settings, and the work that it has done."""

    def __init__(
        self, form: Factored, tol: float, max_rank: int, max_steps: int, rng: np.random.Generator
    ) -> None:
        self._form, self._tol, self._max_rank, self._max_steps = form, tol, max_rank, max_steps
        self._rng, self._judge = rng, Judge(form, tol, rng)
        self.stats = Stats()

    def run(self, rank: int) -> Outcome:
        form, optimality = self._form, self._judge.optimality
        start = self._random(form, rank)
        if not len(form.others):
            return self._climb(form.maximize, optimality, start)
        best = self._climb(form.maximize, optimality, start, gives_way=True)
        if best.status == "stalled" and relative_violation(form.program, best.factor) <= _LOOSE:
            best = self._settled(best)
        if best.status != "stalled":
            return best
        # A failure at one rank proves nothing. Look for a feasible point, and then for a ray.
        rank = best.factor.shape[1]
        nearest = self._climb(form.approach, self._judge.feasibility, self._random(form, rank))
        if nearest.status != "feasible":
            return (
                nearest if nearest.status == "infeasible" else best._replace(status=nearest.status)
            )
        if form.trace is None:
            rays = Factored(form.program.of_rays(), form.kept)
            judge = Judge(rays, self._tol, self._rng)
            ray = self._climb(rays.approach, judge.ray, self._random(rays, rank))
            if ray.status == "unbounded":
                return Outcome("unbounded", ray.factor, np.full_like(best.multipliers, np.nan))
        last = self._settled(Outcome("stalled", nearest.factor, start.multipliers))
        return min(last, best._replace(status=last.status), key=lambda outcome: outcome.error)

    def _random(self, form: Factored, rank: int) -> Outcome:
        n, m = form.program.n, len(form.program.right_side)
        factor = self._rng.standard_normal((n, rank)) / math.sqrt(n * rank)
        return Outcome("stalled", form.nearest(factor), np.zeros(m))

    def _settled(self, start: Outcome) -> Outcome:
        """Go on by proximal steps on the dual: one penalty for all constraints, solved in full.

        Without a strictly feasible Y, many multipliers make V critical, and `minimize` may end at
        any. The exact minimizer of a penalized problem gives those whose slack is semidefinite.
        """
        penalty, violation, centre = _FIRST_PENALTY, math.inf, start.multipliers

        def solve(factor: np.ndarray, _: np.ndarray, tol: float, steps: int) -> Point:
            return self._form.penalize(factor, centre, penalty, tol, steps)

        def judge(point: Point) -> Judgment:
            nonlocal penalty, violation, centre
            found = self._judge.optimality(point)
            if point.status != Status.MAX_STEPS:
                penalty *= 10 if found.violation > max(1, violation / 4) else 1
                violation, centre = found.violation, point.multipliers
            return found

        return self._climb(solve, judge, start)

    def _climb(
        self,
        solve: Callable[[np.ndarray, np.ndarray, float, int], Point],
        judge: Callable[[Point], Judgment],
        start: Outcome,
        gives_way: bool = False,
    ) -> Outcome:
        """Solve, and then either leave along negative eigenvectors or ask for more digits.

        Without a verdict, the outcome is the best point seen. `gives_way` is for the augmented
        Lagrangian, whose tolerance bounds the violation too: it ends at the first sign of trouble.
        """
        best, factor, multipliers = start, start.factor, start.multipliers
        tol, failures = _LOOSE, 0
        for _ in range(_MAX_ROUNDS):
            steps = min(_STEPS_AT_ONCE, self._max_steps - int(self.stats.steps))
            if steps <= 0:
                return best._replace(status="max_steps")
            point = solve(factor, multipliers, tol, steps)
            self.stats = jax.tree.map(operator.add, self.stats, point.stats)
            factor, multipliers = point.factor, point.multipliers
            if not (abs(factor).max() < _FAR and np.isfinite(multipliers).all()):
                break
            found = judge(point)
            least = spectrum.least_of(found.spectra)
            here = Outcome(found.verdict or "stalled", factor, multipliers, least, found.error)
            if found.verdict is not None:
                return here
            best = min(here, best, key=lambda outcome: outcome.error)
            solved = point.status == Status.CONVERGED
            failures += not solved and point.status != Status.MAX_STEPS
            if failures > 2 or (gives_way and not solved):
                break
            moved, blocked = growth.escaped(
                factor,
                found.spectra,
                gradient_norm=point.gradient_norm,
                threshold=found.threshold,
                max_rank=self._max_rank,
                rng=self._rng,
            )
            if blocked and max(found.violation, found.slope) <= 1:
                return here._replace(status="max_rank")
            if moved is not None:
                if gives_way and moved.shape == factor.shape and found.violation <= 1:
                    break
                factor = moved
            elif solved:
                excess = max(
                    found.slope, found.violation * gives_way, found.curvature * (not blocked)
                )
                tol *= float(np.clip(0.5 / excess, 0.03, 0.3)) if excess > 1 else 1
        return best._replace(
            status="max_steps" if self.stats.steps >= self._max_steps else "stalled"
        )
