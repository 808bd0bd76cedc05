"""The adaptive forms at saddle points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    assert_close,
    by_precision,
    key,
    keys,
    names,
    one_by_one,
    rayleigh,
    stack,
    symmetric_with,
)

import riemannjax as rj

SPECTRUM = np.r_[1, np.linspace(1.05, 2, 99)]
EXHAUSTIVE = [pytest.mark.slow, pytest.mark.exhaustive]
perturbed = pytest.mark.parametrize("method", [rj.PRGD, rj.PTAGD])


@pytest.mark.slow
@perturbed
def test_256_keys_leave_the_second_eigenvector(method, dtype):
    dense, basis = symmetric_with(SPECTRUM)

    def run(a, x0, key):
        options = {"solver": method(), "key": key, "history": True, "max_steps": 500}
        return rj.minimize(rayleigh, rj.Sphere(100), x0, args=(a,), **options)

    def runs(a, x0):
        if (method, dtype) in [(rj.PTAGD, "float32"), (rj.PRGD, "float64")]:
            return jax.vmap(run, (None, None, 0))(a, x0, keys(256))
        return stack([run(a, x0, key) for key in keys(256)])

    for a, axes, factor in [(np.diag(SPECTRUM), np.eye(100), 1e8), (dense, basis.T, 1e-8)]:
        found = runs(factor * a, axes[1])
        assert names(found.status) == ["CONVERGED"] * 256 and not found.stats.hvp_evals.any()
        assert_close(found.value / factor, np.full(256, 0.5), by_precision(dtype, 1e-6, 1e-14))
        assert np.all(found.history.kind[:, 1] == rj.StepKind.PERTURBATION)

    stayed = runs(dense, basis[:, 0])
    assert stayed.converged.all() and np.all(stayed.stats.steps == 1)
    assert_close(stayed.x, np.tile(basis[:, 0], (256, 1)), 1e-6)


@pytest.mark.slow
@perturbed
def test_an_escape_on_grassmann_is_certified(method, x64):
    a, basis = symmetric_with(np.arange(8))
    problem = rj.problems.subspace(a, 2)

    def certify(x):
        return rj.certify(problem.cost, problem.manifold, x, args=problem.args, key=key(1))

    solution = problem.solve(basis[:, [5, 7]], solver=method(), key=key()).raise_if_failed()
    before, after = certify(jnp.asarray(basis[:, [5, 7]])), certify(solution.x)
    assert (before.verdict, after.verdict) == (rj.Verdict.SADDLE, rj.Verdict.MINIMUM)
    assert_close((before.min_eigenvalue, after.min_eigenvalue, solution.value), (-1, 1, -6.5), 1e-8)


@pytest.mark.slow
@perturbed
def test_the_curvature_tolerance_decides_which_saddles_count(method, x64):
    def run(curvature_tol):
        solver = method(curvature_tol=curvature_tol)
        a = np.diag([1, 1.002, 2, 3])
        return rj.minimize(
            rayleigh, rj.Sphere(4), np.eye(4)[1], args=(a,), solver=solver, key=key()
        )

    assert_close(one_by_one(run)(jnp.array([0.1, 0.001])).value, [0.501, 0.5], 1e-12)


@pytest.mark.parametrize("method", [pytest.param(rj.PRGD, marks=EXHAUSTIVE), rj.PTAGD])
def test_flat_directions_are_cheap_to_verify_and_hide_no_saddle(method, dtype):
    def first_steps(least):
        """At the origin, with this eigenvalue, three zeros, and the others from 1/2 to 1."""
        a, _ = symmetric_with(np.r_[least, 0, 0, 0, np.linspace(0.5, 1, 36)])
        options = {"args": (a,), "solver": method(), "tol": 1e-6, "max_steps": 1}
        space, origin = rj.Euclidean(40), np.zeros(40)
        return stack([rj.minimize(rayleigh, space, origin, key=k, **options) for k in keys(32)])

    # A Chebyshev polynomial on [1/2, 1] gains a factor of 5.8 a degree. It must make up for √40,
    # the probability 1e-6, and a root at 0 that costs 4e5: 17 degrees. Round-off may double that.
    # Finding the units takes 9 more.
    flat = first_steps(0)
    assert flat.converged.all() and flat.stats.grad_evals.max() <= 35 + 9
    default_tol = 1e-3 if method is rj.PRGD else by_precision(dtype, 1e-3, 1e-5)
    narrow = first_steps(-1.1 * default_tol)
    assert not narrow.converged.any() and np.all(narrow.value < 0)


def test_tagd_keeps_its_moves_conjugate_where_variables_are_badly_scaled(x64):
    """Conjugate gradients take 4 steps in exact arithmetic, and steepest descent billions."""
    scales = np.geomspace(1, 1e5, 4)

    def cost(x):
        return jnp.sum((scales * x - 1) ** 2)

    solution = rj.minimize(cost, rj.Euclidean(4), np.zeros(4), solver=rj.TAGD(), tol=1e-6)
    assert solution.converged and solution.stats.grad_evals <= 100
    assert_close(scales * solution.x, np.ones(4), 1e-6)


def test_tagd_exploits_negative_curvature_and_beats_three_times_conjugate_gradients(x64):
    a, basis = symmetric_with(SPECTRUM)
    x0 = rj.Sphere(100).nearest(basis[:, 50] + 1e-3 * basis.sum(1))
    tagd, cg = (
        rj.minimize(
            rayleigh, rj.Sphere(100), x0, args=(a,), solver=s, tol=1e-9, history=True, max_steps=300
        )
        for s in (rj.TAGD(), rj.ConjugateGradient())
    )
    assert tagd.converged and cg.converged and tagd.stats.grad_evals < 3 * cg.stats.grad_evals
    assert {rj.StepKind.NEGATIVE_CURVATURE, rj.StepKind.ACCELERATED} <= set(
        tagd.history.kind.tolist()
    )


def test_a_hand_written_gradient_serves_the_pullback(x64):
    spd, target = rj.SPD(2), jnp.array([[4.0, 1], [1, 2]])
    solution = rj.minimize(
        lambda x: jax.lax.stop_gradient(spd.squared_dist(x, target)),
        spd,
        np.eye(2),
        grad=lambda x: -2 * spd.log(x, target),
        solver=rj.TAGD(),
        tol=1e-9,
    )
    assert solution.converged and solution.stats.grad_evals < 25
    assert_close(solution.x, target, 1e-8)


def test_lanes_run_their_long_loops_together(x64):
    """Each lane reaches its escape loop at another step. The batch must pay for that loop once."""
    passes = []

    def cost(x):
        jax.debug.callback(lambda: passes.append(None))
        return rayleigh(x, np.diag([0, 0.5, 1]))

    def run(angle):
        solver = rj.PRGD.from_theory(smoothness=2.5, hessian_lipschitz=9)
        x0 = jnp.array([jnp.cos(angle), jnp.sin(angle), 0])
        return rj.minimize(
            cost, rj.Sphere(3), x0, solver=solver, tol=0.02, key=key(), history=True, max_steps=50
        )

    runs = jax.block_until_ready(jax.vmap(run)(0.04 * 1.5 ** jnp.arange(8)))
    jax.effects_barrier()
    assert runs.converged.all() and len(set(runs.stats.steps.tolist())) == 8
    assert runs.stats.grad_evals.max() <= len(passes) <= runs.stats.grad_evals.max() + 2
    assert np.array_equal(np.isfinite(runs.history.value).sum(1), runs.stats.steps + 1)
