"""Whether a point proves a program solved, infeasible or unbounded, in the units of `scaled`."""

from typing import NamedTuple

import numpy as np

from riemannjax.problems.sdp import spectrum
from riemannjax.problems.sdp.factored import Factored, Point
from riemannjax.problems.sdp.program import Program

#: Where no trace is fixed, "infeasible" means that no feasible Y has a trace below this, and
#: "unbounded" that no feasible multipliers have a norm below it.
_HUGE = 1e8
_ROUND_OFF = 1e-13
_TINY = 1e-150


class Judgment(NamedTuple):
    """Each error is a multiple of what may pass."""

    #: What the point proves, if anything.
    verdict: str | None
    #: The errors that come from violated constraints, and from the gradient.
    violation: float
    slope: float
    #: Eigenvalues above minus this pass.
    threshold: float
    spectra: list[spectrum.Spectrum]

    @property
    def curvature(self) -> float:
        return -spectrum.least_of(self.spectra) / self.threshold

    @property
    def error(self) -> float:
        return max(self.violation, self.slope, self.curvature)


def relative_violation(program: Program, factor: np.ndarray) -> float:
    """Each constraint against its own terms, so that a large right side hides no small one."""
    lengths, sides = np.linalg.norm(factor, axis=1), abs(program.right_side)
    terms = abs(program.weights) @ (lengths[program.rows] * lengths[program.columns])
    largest = sides.max() or 1.0
    sizes = np.where(sides > _ROUND_OFF * largest, np.clip(terms, sides, largest), largest)
    return float(np.max(abs(program.residual(factor)) / sizes))


class Judge:
    """The tests for one program."""

    def __init__(self, form: Factored, tol: float, rng: np.random.Generator) -> None:
        self._form, self._tol, self._rng = form, tol, rng
        self._blocks = spectrum.blocks_of(form.program)

    def optimality(self, point: Point) -> Judgment:
        """The optimum is at most c·y − λ·tr(Y), for the least eigenvalue λ <= 0 of the slack S."""
        program, factor, y = self._form.program, point.factor, point.multipliers
        value, trace = program.value(factor), float(np.sum(factor**2))
        # A value of 0 has no relative accuracy, and gets twice the digits in the data's units.
        unit = (abs(program.objective).max() or 1.0) * (self._form.trace or 1)
        size = max(abs(value), unit * max(self._tol, _ROUND_OFF / self._tol))
        # The duality gap is tr(SY) − y·residual. Each may take half of tol, lest they cancel.
        bought = float(y @ program.residual(factor))
        slackness = abs(program.right_side @ y + bought - value)
        violation = max(relative_violation(program, factor), 2 * abs(bought) / size)
        # On a manifold tr(SY) is 0 at any point, so the gradient must be small too.
        slope = max(2 * slackness / size, trace * (point.gradient_norm / size) ** 2)
        threshold = self._tol * size / max(trace, size)
        spectra = self._spectra(program, y, threshold)
        found = Judgment(None, violation / self._tol, slope / self._tol, threshold, spectra)
        return found._replace(verdict="converged") if found.error <= 1 else found

    def feasibility(self, point: Point) -> Judgment:
        """Farkas's lemma: every feasible Y has c·y = tr(SY) >= λ·tr(Y), for S = Σ yᵢFᵢ."""
        form, y = self._form, point.multipliers
        sides, square = form.program.right_side, float(np.sum(y[form.others] ** 2))
        found = self._of_least_squares(point, square, square / 2 / (form.trace or _HUGE))
        if relative_violation(form.program, point.factor) <= self._tol:
            return found._replace(verdict="feasible")
        # Where the violation is least, c·y is minus its square.
        margin = -sides @ y - _ROUND_OFF * abs(sides) @ abs(y)
        proven = margin > square / 2 and found.curvature <= 1
        return found._replace(verdict="infeasible") if proven else found

    def ray(self, point: Point) -> Judgment:
        """For a program made by `of_rays`. Giving up on it needs no proof."""
        square = float(np.sum(point.multipliers**2))
        found = self._of_least_squares(point, square, 1e-3 * square)
        if square <= _HUGE**-2:
            return found._replace(verdict="unbounded")
        return found._replace(verdict="bounded") if found.error <= 1 else found

    def _of_least_squares(self, point: Point, square: float, threshold: float) -> Judgment:
        slope = 100 * point.gradient_norm * float(np.linalg.norm(point.factor)) / (square + _TINY)
        program, threshold = self._form.program.without_objective(), threshold + _TINY
        spectra = self._spectra(program, point.multipliers, threshold)
        return Judgment(None, 0.0, slope, threshold, spectra)

    def _spectra(
        self, program: Program, multipliers: np.ndarray, threshold: float
    ) -> list[spectrum.Spectrum]:
        # An eigenvalue that clearly fails needs one digit only.
        slack = program.slack(multipliers)
        return spectrum.spectra(slack, self._blocks, threshold / 4, 0.05, self._rng)
