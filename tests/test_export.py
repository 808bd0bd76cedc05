"""Solves lower for GPUs and TPUs, which takes neither device.

They are traced with implicit broadcasts forbidden, which test_rank_promotion.py relies on.
"""

import re

import jax
import jax.export
import jax.numpy as jnp
import pytest
from manifold_cases import CASES
from solver_cases import SOLVERS
from support import key

import riemannjax as rj

ACCELERATORS = ("cuda", "tpu")
STEPS = 5
#: Every solver takes it, and a vector would have to broadcast to meet its points.
MATRICES = rj.Positive(2, 3)

_NONCONVEX = {"smoothness": 2.0, "hessian_lipschitz": 1.0}
_CONVEX = {"smoothness": 2.0, "radius": 1.0, "accuracy": 1e-3}
FROM_THEORY = {
    "printed-arc": rj.ARC.from_theory(second_order=True),
    "printed-gradient-descent": rj.GradientDescent.from_theory(smoothness=2.0),
    "printed-ragd": rj.RAGD.from_theory(smoothness=2.0, strong_convexity=1.0),
    "printed-geodesic-map": rj.GeodesicMapAGD.from_theory(**_CONVEX, constrained=True),
    "printed-tagd": rj.TAGD.from_theory(**_NONCONVEX),
    "printed-backtracking-tagd": rj.BacktrackingTAGD.from_theory(**_NONCONVEX),
    "printed-ptagd": rj.PTAGD.from_theory(**_NONCONVEX, cost_gap=1.0),
    "printed-prgd": rj.PRGD.from_theory(**_NONCONVEX, cost_gap=1.0),
    "restarted": rj.Restarted(**_CONVEX, strong_convexity=1.0),
    "regularized": rj.Regularized(**_CONVEX),
}


@pytest.fixture(autouse=True)
def _no_rank_promotion():
    with jax.numpy_rank_promotion("raise"):
        yield


def slow_but(quick, names):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


def cost(x):
    return sum(jnp.sum(jnp.sin(leaf)).real for leaf in jax.tree.leaves(x))


def export(manifold, platforms, **options):
    def solve(x0, key):
        found = rj.minimize(cost, manifold, x0, key=key, max_steps=STEPS, **options)
        return found.x, found.value, found.status, found.history.value if found.history else None

    x0 = jax.eval_shape(manifold.random_point, key())
    return jax.export.export(jax.jit(solve), platforms=platforms)(x0, key())


def host_calls(exported):
    targets = re.findall(r"custom_call @([\w.]+)", exported.mlir_module())
    return {target for target in targets if re.search("lapack|^blas|cpu|callback", target)}


def check_export(manifold, **options):
    exported = export(manifold, ACCELERATORS, **options)
    assert exported.platforms == ACCELERATORS
    expected = [(a.shape, a.dtype) for a in exported.in_avals[:-1]]
    expected += [((), "float32"), ((), "int32")]
    expected += [((STEPS + 1,), "float32")] if options.get("history") else []
    assert [(a.shape, a.dtype) for a in exported.out_avals] == expected
    assert "stablehlo.while" in exported.mlir_module()
    assert not host_calls(exported)


@pytest.mark.parametrize("name", slow_but({"affine", "stiefel-qr", "spd"}, CASES))
def test_a_solve_on_each_manifold(name):
    check_export(CASES[name].build(), tol=1e-3)


@pytest.mark.parametrize("name", slow_but({"trust-regions", "arc-lanczos"}, SOLVERS))
def test_each_solver(name):
    solver = SOLVERS[name]
    # The default stopping rule doubles the time, and all solvers share it.
    options = {"history": True} if name in ("trust-regions", "lbfgs", "prgd") else {"tol": 1e-3}
    if solver.takes_preconditioner:
        options["preconditioner"] = lambda x, v: x * v
    check_export(MATRICES, solver=solver, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", FROM_THEORY)
def test_each_published_form(name):
    check_export(MATRICES, solver=FROM_THEORY[name], tol=1e-3)


def test_a_call_of_lapack_would_be_noticed():
    assert host_calls(export(CASES["spd"].build(), ["cpu"], tol=1e-3))
