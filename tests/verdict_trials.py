"""Solves the problems of verdict_cases.py, and judges each status in float64."""

from typing import Any, NamedTuple

import jax
import numpy as np
from verdict_cases import Case

import riemannjax as rj

ESCAPING = {
    "trust-regions-second-order": rj.TrustRegions(second_order=True),
    "arc-second-order": rj.ARC(second_order=True),
    "ptagd": rj.PTAGD(),
    "prgd": rj.PRGD(),
}
SOLVERS = {
    "minimize": rj.TrustRegions(),
    "least-squares": rj.LevenbergMarquardt(),
    "lbfgs": rj.LBFGS(),
    **ESCAPING,
}
#: A point is wrong if its cost is this many times the round-off above the least.
WRONG = 100


class Outcome(NamedTuple):
    case: Case
    x: Any
    status: str
    #: Over the round-off, at the end and at the start.
    excess: float
    first_excess: float
    #: Whether x is another critical point, and the solver promises no more.
    is_excused: bool

    @property
    def right(self):
        return self.excess <= 1

    @property
    def false(self):
        return self.status == "CONVERGED" and not (self.excess <= WRONG or self.is_excused)

    @property
    def missed(self):
        return self.right and self.status != "CONVERGED"

    @property
    def at_saddle(self):
        return self.case.start == "saddle" and self.first_excess > WRONG

    @property
    def kept(self):
        return self.at_saddle and not self.excess < 0.99 * self.first_excess


def outcomes(family, names, label, dtype, repeats, seed=0):
    """Each change of each kind from each start, so many times; and again from where it converged.

    The escaping solvers start at saddles only, and `LBFGS` never does. It needs x64.
    """
    solver, starts = SOLVERS[label], ["anywhere", "answer", "saddle"]
    starts = starts[2:] if label in ESCAPING else starts[:2] if label == "lbfgs" else starts

    @jax.jit
    def solve(x0, lane, seed):
        options = {"args": (lane,), "solver": solver}
        if label == "least-squares":
            found = rj.least_squares(family.residual, family.manifold, x0, **options)
        else:
            found = rj.minimize(
                family.cost, family.manifold, x0, key=jax.random.key(seed), **options
            )
        return found.x, found.status

    found = []

    def run(case):
        x, status = jax.device_get(solve(case.x0, case.lane, np.uint32(len(found))))
        excesses = family.excess(case, x), family.excess(case, case.x0)
        excused = label == "lbfgs" and excesses[0] > WRONG and family.is_near_a_saddle(case, x)
        found.append(Outcome(case, x, rj.Status(status).name, *excesses, excused))
        return x

    for case in family.cases(names, starts, repeats, dtype, seed):
        x = run(case)
        if case.start == "anywhere" and found[-1].status == "CONVERGED":
            run(case._replace(start="again", x0=x))
    return found
