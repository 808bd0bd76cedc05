"""Progress bars, and stopping and going on."""

import json
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from solver_cases import LEAST_SQUARES_SOLVERS, SOLVERS
from support import ROOT, assert_close, key, names, rayleigh, symmetric_with

import riemannjax as rj

A, _ = symmetric_with([1, 2, 3, 5, 8])
SPHERE, X0 = rj.Sphere(5), np.ones(5) / np.sqrt(5)


@pytest.mark.slow
def test_one_bar_for_each_run_of_a_batch(capfd):
    @jax.jit
    @jax.vmap
    def run(factor):
        return rj.minimize(
            rayleigh, SPHERE, X0, args=(factor * A,), solver=rj.LBFGS(), progress=True
        )

    for factors in ([4.0, 2.0, np.nan], [6.0, 8.0, 10.0]):
        steps = run(np.array(factors)).stats.steps.max()
        jax.effects_barrier()
        (bar,) = capfd.readouterr().err.split("\n")[:-1]
        final = bar.split("\r")[-1]
        assert final.startswith("LBFGS: 100%") and f" {steps}/{steps} " in final
        cost, grad_norm = map(float, re.search(r"cost=(.*), grad_norm=(.*)]", final).groups())
        assert cost == pytest.approx(np.nanmin(factors) / 2, rel=1e-5) and grad_norm < 1e-3


def test_progress_says_when_it_compiles(capfd):
    for compiles in (True, False):
        options = {"solver": rj.GradientDescent(step_size=0.1), "tol": 1e-2, "progress": True}
        rj.minimize(lambda x: x[3] + x[4] ** 3, SPHERE, X0, **options)
        jax.effects_barrier()
        assert capfd.readouterr().err.startswith("GradientDescent: compiling...\n") == compiles


def test_going_on_with_a_tighter_tolerance(x64):
    rough = rj.minimize(rayleigh, SPHERE, X0, args=(A,), tol=1e-2)
    fine = rj.minimize(rayleigh, SPHERE, rough.state, args=(A,), tol=1e-12)
    assert names([rough.status, fine.status]) == ["CONVERGED"] * 2
    assert fine.grad_norm <= 1e-12 < rough.grad_norm and fine.stats.steps > rough.stats.steps
    assert_close(fine.value, 0.5, 1e-14)
    with pytest.raises(ValueError, match="not made by LBFGS"):
        rj.minimize(rayleigh, SPHERE, rough.state, args=(A,), solver=rj.LBFGS())


# The problem is hard enough that neither solver is done after 100 steps.
RESUME = """
import sys
import jax, jax.numpy as jnp, numpy as np, orbax.checkpoint as ocp, riemannjax as rj
jax.config.update("jax_enable_x64", True)
folder, phase = sys.argv[1:]
manifold, x0 = rj.Sphere(40), jnp.eye(40)[-1]
cost = lambda x: jnp.sum(jnp.logspace(0, 3, 40) * x**2)
checkpointer = ocp.StandardCheckpointer()
for name, solver in {"lbfgs": rj.LBFGS(memory=3), "prgd": rj.PRGD()}.items():
    options = dict(solver=solver, key=jax.random.key(0))
    start = x0 if solver.randomized else manifold.nearest(jnp.ones(40))
    if phase == "save":
        half = rj.minimize(cost, manifold, start, max_steps=50, **options)
        checkpointer.save(f"{folder}/{name}", half.state)
        checkpointer.wait_until_finished()
        end = rj.minimize(cost, manifold, start, max_steps=100, **options)
    else:
        objective = rj.Objective(cost, manifold)
        template = jax.eval_shape(lambda: solver.init(objective, start, key=options["key"]))
        state = checkpointer.restore(f"{folder}/{name}", template)
        end = rj.minimize(cost, manifold, state, solver=solver, max_steps=50)
    assert end.stats.steps == 100, end
    np.savez(f"{folder}/{name}-{phase}", *jax.tree.leaves(end.state))
"""


@pytest.mark.slow
def test_orbax_restores_a_state_in_a_new_process(tmp_path):
    for phase in ("save", "restore"):
        subprocess.run([sys.executable, "-c", RESUME, tmp_path, phase], check=True, cwd=ROOT)
    for name in ("lbfgs", "prgd"):
        whole, resumed = (
            np.load(tmp_path / f"{name}-{phase}.npz") for phase in ("save", "restore")
        )
        for leaf in whole:
            np.testing.assert_array_equal(resumed[leaf], whole[leaf])


@pytest.mark.slow
def test_random_draws_go_on_where_they_stopped(x64):
    """Stopped just before its perturbation, a run draws the same one later."""
    x0, options = (
        np.array([0, 0.6, 0.8, 0, 0]),
        {"args": (np.diag([1, 2, 3, 5, 8.0]),), "solver": rj.PRGD()},
    )
    whole = rj.minimize(rayleigh, SPHERE, x0, key=key(), max_steps=100, history=True, **options)
    escape = int(np.argmax(whole.history.kind == rj.StepKind.PERTURBATION))
    first = rj.minimize(rayleigh, SPHERE, x0, key=key(), max_steps=escape - 1, **options)
    assert escape > 1 and first.status == rj.Status.MAX_STEPS
    np.testing.assert_array_equal(rj.minimize(rayleigh, SPHERE, first.state, **options).x, whole.x)


def layout(solver, cost=rayleigh):
    objective = rj.Objective(cost, SPHERE, args=(A,))
    state = jax.eval_shape(lambda: solver.init(objective, X0, key=key()))
    leaves = jax.tree.leaves_with_path(state)
    return [f"{jax.tree_util.keystr(path)} {leaf.dtype}{list(leaf.shape)}" for path, leaf in leaves]


@pytest.mark.parametrize("name", SOLVERS)
def test_the_layout_of_a_state_is_format_1(name):
    """Users' checkpoints hold this layout. Changing it takes a new format and a migration."""
    pinned = json.loads((ROOT / "tests" / "state_format_1.json").read_text())
    assert sorted(layout(SOLVERS[name])) == sorted(pinned["common"] + pinned[name])


@pytest.mark.parametrize("name", LEAST_SQUARES_SOLVERS)
def test_the_layout_of_a_least_squares_state_is_format_1(name):
    pinned = json.loads((ROOT / "tests" / "state_format_1.json").read_text())
    found = layout(LEAST_SQUARES_SOLVERS[name], rj.sum_of_squares(lambda x, a: a @ x))
    assert sorted(found) == sorted(pinned["common"] + pinned[name])
