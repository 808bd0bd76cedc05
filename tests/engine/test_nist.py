"""Some of NIST's certified regressions. benchmarks/nist.py runs them all."""

import nist
import pytest
from support import message, shared_data

import riemannjax as rj

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


def read(name):
    return nist.read(name, shared_data("nist"))


@pytest.mark.parametrize("name", ["Misra1a", "Hahn1", "Nelson", "Roszman1"])
def test_the_certified_parameters(name):
    fit = read(name)
    for start in fit.starts:
        found = fit.solve(start, "float64")
        assert found.converged and fit.digits(found.x) >= 5


@pytest.mark.parametrize(("name", "steps_of_trust_exact"), [("Kirby2", 16), ("Thurber", 24)])
def test_few_more_steps_than_with_exact_subproblems(name, steps_of_trust_exact):
    """The counts are SciPy's. Its trust-ncg takes five to seven times as many."""
    fit = read(name)
    found = fit.solve(fit.starts[0], "float64")
    assert found.converged and fit.digits(found.x) >= 5
    assert found.stats.steps <= 2.5 * steps_of_trust_exact


@pytest.mark.parametrize("name", ["Bennett5", "Rat43"])
def test_no_false_verdict_in_float32(name):
    fit = read(name)
    for start in fit.starts:
        found = fit.solve(start, "float32")
        assert not found.converged or nist.excess(fit, found.x, "float32") <= 1


def test_a_stall_names_the_scaling():
    fit = read("Hahn1")
    found = fit.solve(fit.starts[0], "float64", solver=rj.LBFGS(), tol=0)
    assert fit.digits(found.x) >= 4 or "scaling" in message(found)
