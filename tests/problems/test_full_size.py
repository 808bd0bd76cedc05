"""The six problems at their authors' sizes. Counts are checked here, and times in benchmarks/."""

import functools
from statistics import geometric_mean

import jax
import pytest
from instances import SIX, instance
from support import shared_data

import riemannjax as rj

pytestmark = pytest.mark.slow

# Gradients plus Hessian products to 1e-9 in the ARC paper's max-cut experiment.
SECOND_ORDER = {rj.TrustRegions(): 741, rj.ARC(): 787, rj.ARC("cg"): 726}
LONG = ("svd", "completion", "maxcut")


@functools.cache
def solved(name, solver, tol):
    problem, _, x0, _ = instance(name)
    # These run for longer than they compile, so it pays to let XLA optimize.
    options = {"xla_backend_optimization_level": 2} if name in LONG else {}
    solve = jax.jit(lambda p, x0: p.solve(x0, solver=solver, tol=tol), compiler_options=options)
    return solve(problem, x0).raise_if_failed()


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.exhaustive) if name in LONG else name for name in SIX],
)
def test_solvers_reach_their_tolerances_at_one_cost(name, x64):
    exact = [solved(name, solver, 1e-9).value for solver in SECOND_ORDER]
    rough = [solved(name, s, 1e-6).value for s in (rj.ConjugateGradient(), rj.LBFGS(), rj.TAGD())]
    values = list(map(float, exact + rough))
    assert values == pytest.approx([values[0]] * 6, rel=1e-9, abs=1e-9)


@pytest.mark.exhaustive
def test_max_cut_takes_about_the_authors_calls(x64):
    shared_data("gset/G22")
    for solver, published in SECOND_ORDER.items():
        stats = solved("maxcut", solver, 1e-9).stats
        assert stats.grad_evals + stats.hvp_evals <= 1.5 * published


@pytest.mark.exhaustive
def test_tagd_keeps_up_with_conjugate_gradients(x64):
    def gradients(solver):
        return geometric_mean(int(solved(name, solver, 1e-6).stats.grad_evals) for name in SIX)

    assert gradients(rj.TAGD()) <= 3 * gradients(rj.ConjugateGradient())
