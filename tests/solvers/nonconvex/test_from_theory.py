"""The printed forms of PRGD and the TAGD family against a transcription, and the papers' lemmas."""

import functools
import math

import as_printed
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, key, keys, names, rayleigh

import riemannjax as rj
from riemannjax.manifolds import TangentSpace
from riemannjax.solvers.nonconvex.perturbation import uniform_in_ball
from riemannjax.solvers.nonconvex.tangent_steps import Exit, Settings, accelerated_steps

A = np.diag([0, 0.3, 0.6, 0.8, 1.0])
SPHERE, AXES = rj.Sphere(5), np.eye(5)
PROBLEM = as_printed.sphere_problem(A)
OBJECTIVE = rj.Objective(rayleigh, SPHERE, args=(A,))
# For ‖A‖ = 1, by Appendix D of the PRGD paper.
CONSTANTS = {"smoothness": 2.5, "hessian_lipschitz": 9.0}


def near(axis, distance):
    x = AXES[axis] + distance * np.array([1, -1, 0.5, 1, -0.7])
    return x / np.linalg.norm(x)


def assert_follows(solver, x0, tol, transcription):
    """Compare every iterate, and return all the events of the transcription."""
    state, seen = solver.init(OBJECTIVE, x0, key=key(), tol=tol), set()

    def perturbation(radius):
        # The transcription takes its random numbers from the run under test.
        return lambda step, x: np.asarray(uniform_in_ball(SPHERE, state.key, x, radius))

    for x, events in transcription(perturbation):
        assert state.running
        state = solver.step(OBJECTIVE, state)
        assert_close(state.x, x, 1e-9)
        seen |= events
    assert state.status == rj.Status.CONVERGED
    return seen


def test_tagd(x64):
    solver, seen = rj.TAGD.from_theory(**CONSTANTS, radius=0.1), set()
    p = as_printed.tagd_parameters(2.5, 9, 0.1, 1e-4)
    for x0 in (near(1, 3e-4), near(0, 0.5)):
        seen |= assert_follows(solver, x0, 1e-4, lambda _, x0=x0: as_printed.tagd(PROBLEM, x0, p))
    assert {"gradient", "small", "fast"} <= seen or {"gradient", "small", "exploited"} <= seen


def test_ptagd(x64):
    # With a loose ε the paper's radius lies above the floor for round-off.
    eps, gap, delta = 0.005, 0.5, 0.5
    solver = rj.PTAGD.from_theory(**CONSTANTS, radius=0.1, cost_gap=gap, failure_probability=delta)
    chi = math.log2(2 * 2.5**1.5 * gap / ((9 * eps) ** 0.25 * eps**2 * delta))
    p = as_printed.tagd_parameters(2.5, 9, 0.1, eps, least_chi=chi)
    radius = max(p.r, 20 * np.finfo(float).eps)
    found = rj.theory.tagd_parameters(
        **CONSTANTS, tol=eps, dim=4, cost_gap=gap, failure_probability=delta
    )
    assert (found.inner_steps, found.perturbation_radius) == pytest.approx(
        (p.T, p.r), rel=1e-12, abs=0
    )

    # At this saddle the cost is 0, so the iterates are not disturbed by round-off in it.
    shifted = as_printed.sphere_problem(A - 0.3 * AXES)
    objective = rj.Objective(rayleigh, SPHERE, args=(A - 0.3 * AXES,))
    state = solver.init(objective, AXES[1], key=key(), tol=eps)
    kinds = []
    steps = as_printed.tagd(
        shifted,
        AXES[1],
        p,
        lambda _, x: np.asarray(uniform_in_ball(SPHERE, state.key, x, radius)),
    )
    for x, _ in steps:
        assert state.running
        state = solver.step(objective, state)
        assert_close(state.x, x, 1e-9)
        kinds.append(rj.StepKind(int(state.kind)).name)
    assert state.status == rj.Status.CONVERGED and abs(state.x[0]) > 0.999
    assert kinds[0] == "PERTURBATION" and kinds[-1] == "NONE"


def test_prgd(x64):
    eps, radius = 0.005, 0.08
    solver = rj.PRGD.from_theory(**CONSTANTS, radius=radius, cost_gap=0.5)
    p = as_printed.prgd_parameters(2.5, 9, eps, 4, 0.5, 0.1)
    seen = set()
    for x0 in (AXES[1], near(0, 2)):
        seen |= assert_follows(
            solver,
            x0,
            eps,
            lambda draw, x0=x0: as_printed.prgd(PROBLEM, x0, p, radius, draw(p.eta * p.r)),
        )
    assert seen == {"all", "cut", "perturbed, cut", "perturbed, all"}
    found = rj.theory.prgd_parameters(**CONSTANTS, tol=eps, dim=4, cost_gap=0.5)
    assert (found.inner_steps, found.decrease) == pytest.approx((p.T, p.F), rel=1e-12, abs=0)
    assert found.total_steps == pytest.approx(8 * 0.5 * p.T / p.F)


def test_backtracking_from_guesses_a_thousand_times_too_small(x64):
    solver = rj.BacktrackingTAGD.from_theory(smoothness=1e-3, hessian_lipschitz=9e-3)
    x0 = near(0, 2)
    seen = assert_follows(
        solver,
        x0,
        1e-6,
        lambda _: as_printed.backtracking_tagd(PROBLEM, x0, 1e-3, 9e-3, 1 / 12, 1e-6, 2),
    )
    assert {"restart", "gradient", "small"} <= seen


@jax.jit
def tss(x, settings):
    pullback = functools.partial(OBJECTIVE.evaluate_pullback, x)
    return accelerated_steps(
        TangentSpace(SPHERE, x), pullback, 0 * x, settings, test_step_size=False
    )


def settings_of(p, steps):
    values = p.eta, p.theta, p.gamma, p.s, p.b, steps, p.eps / 2, 0.0
    return Settings(*map(jnp.asarray, values))


def test_every_exit_of_tss(x64):
    """Parameters outside the paper's ranges reach the exits that its own would need ages for."""
    exits = {
        "fast": Exit.NEGATIVE_CURVATURE,
        "exploited": Exit.NEGATIVE_CURVATURE,
        "left": Exit.LEFT_BALL,
        "small": Exit.SMALL_GRADIENT,
        "all": Exit.ALL_STEPS,
    }
    seen = set()
    for x, changes in [
        (near(4, 0.01), {}),
        (near(4, 1e-5), {}),
        (near(0, 0.3), {}),
        (near(0, 0.01), {}),
        (near(0, 0.01), {"T": 4}),
    ]:
        p = as_printed.tagd_parameters(2.5, 9, 0.1, 1e-6)
        vars(p).update(changes)
        s, events = as_printed.tss(PROBLEM, x, p)
        run = tss(x, settings_of(p, p.T))
        assert_close(run.s, s, 1e-12)
        assert [run.exit] == [exits[event] for event in events]
        seen |= events
    assert seen == set(exits)


def test_capped_momentum(x64):
    """From one side of the ball to the other in a step, so that momentum would carry past 2b."""
    p = as_printed.tagd_parameters(2.5, 9, 0.1, 1e-6)
    p.eta, start, x = 1.9, 0.099 * AXES[4], AXES[0]
    s, events = as_printed.tss(PROBLEM, x, p, start)
    pullback = functools.partial(OBJECTIVE.evaluate_pullback, x)
    settings = settings_of(p, p.T)._replace(small_gradient=-1.0)
    run = accelerated_steps(
        TangentSpace(SPHERE, x), pullback, start, settings, test_step_size=False
    )
    assert "capped" in events
    assert_close(run.s, s, 1e-12)


def test_lemmas_4_1_and_4_2(x64):
    """TSS stays in its balls, and its Hamiltonian falls by the promised amount at every step."""
    runs = jax.jit(jax.vmap(lambda x, s, steps: tss(x, s._replace(steps=steps)), (None, None, 0)))

    @given(st.integers(0, 4), st.floats(-4, -1.2), st.floats(-7, -3))
    def check(axis, log_distance, log_eps):
        x, p = near(axis, 10**log_distance), as_printed.tagd_parameters(2.5, 9, 0.1, 10**log_eps)
        assert np.linalg.norm(PROBLEM.gradient(x, 0 * x)) <= p.ell * p.b / 2
        run = jax.device_get(runs(x, settings_of(p, 0), jnp.arange(40)))
        assert 2 * p.eta * p.gamma <= p.theta <= 1
        for j in range(39):
            if run.exit[j] != Exit.ALL_STEPS or run.exit[j + 1] == Exit.NEGATIVE_CURVATURE:
                break
            (s, following), (v, next_v) = run.s[j : j + 2], run.velocity[j : j + 2]
            u = s + (1 - p.theta) * v
            assert np.all(np.linalg.norm([s, u, following], axis=1) <= p.b * np.array([1, 2, 3]))
            before = PROBLEM.value(x, s) + v @ v / (2 * p.eta)
            after = PROBLEM.value(x, following) + next_v @ next_v / (2 * p.eta)
            g = PROBLEM.gradient(x, u)
            assert after <= before - p.theta / (2 * p.eta) * (v @ v) - p.eta / 4 * (g @ g) + 1e-15

    check()


def test_lemma_c_1(x64):
    @given(st.floats(-3, 3), st.floats(-3, 3), st.floats(-8, 0), st.floats(0, 3), st.floats(5, 9))
    def check(log_ell, log_rho, log_share, log_slack, c):
        ell, rho = 10**log_ell, 10**log_rho
        eps = 10**log_share * ell**2 / (4 * rho)
        b = math.sqrt(eps / rho) * 10**log_slack
        p = rj.theory.tagd_parameters(
            smoothness=ell, hessian_lipschitz=rho, tol=eps, universal_constant=c
        )
        eta, kappa, theta, gamma, s, _, r, steps, energy, length, momentum = map(float, p)
        at_most = [
            (2, kappa),
            (2.5, -math.log2(theta)),
            (eps, ell * b / 2),
            (2 * ell * momentum, ell * b / 2),
            (r, length / 64),
            (length, s),
            (s, b / 32),
            (64 * energy / steps, ell * momentum**2),
            (4 * energy / steps, theta * ell * momentum**2),
            (eps * r + ell * r**2 / 2, energy / 4),
            (2 * energy, s**2 / (2 * eta)),
            (2 * energy, (gamma - 4 * rho * s) * s**2 / 2),
            (rho * (length + momentum), math.sqrt(rho * eps)),
        ]
        assert [
            index for index, (low, high) in enumerate(at_most) if low > high * (1 + 1e-12)
        ] == []
        assert length**2 / (16 * math.sqrt(kappa) * eta * steps) == pytest.approx(
            energy, rel=1e-12, abs=0
        )
        assert steps % 4 == 0

    check()


def busemann(x):
    return jnp.log(x[0] - x[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("manifold", "cost", "smoothness", "hessian_lipschitz", "curvature"),
    [
        # A coordinate has Hessian −f·I. A Busemann function has Hessian I − ggᵀ with ‖g‖ = 1.
        (rj.Sphere(4, retraction="exp"), lambda x: x[0], 1, 1, 1),
        (rj.Hyperbolic(3), busemann, 1, 1, 1),
        # On SPD(2) = R × H(−1/2), log X₁₁ is a linear function plus a Busemann function.
        (rj.SPD(2, retraction="exp"), lambda x: jnp.log(x[0, 0]), 0.5, 0.5**1.5, 0.5),
    ],
    ids=["sphere", "hyperbolic", "spd"],
)
def test_theorem_2_7(manifold, cost, smoothness, hessian_lipschitz, curvature, x64):
    """The theorem needs a small gradient at x, so the cost is averaged with its mirror image."""
    constants = rj.theory.pullback_constants(
        manifold, smoothness=smoothness, hessian_lipschitz=hessian_lipschitz
    )
    rho = hessian_lipschitz + smoothness * curvature**0.5
    expected = {
        "smoothness": 2 * smoothness,
        "hessian_lipschitz": rho,
        "radius": curvature**-0.5 / 12,
    }
    assert constants == pytest.approx(expected)
    b = 3 * constants["radius"]
    centre = jnp.eye(2) if isinstance(manifold, rj.SPD) else jnp.eye(4)[0]
    mirror = (
        jnp.linalg.inv if isinstance(manifold, rj.SPD) else lambda y: y * jnp.array([1, -1, -1, -1])
    )

    def balanced(y):
        return (cost(y) + cost(mirror(y))) / 2

    def inner(x, rows):
        return jax.vmap(lambda u: jax.vmap(lambda v: manifold.inner(x, u, v))(rows))(rows)

    def measure(key):
        point_key, basis_key, step_key = jax.random.split(key, 3)
        x = manifold.exp(centre, uniform_in_ball(manifold, point_key, centre, b))
        rows = jax.vmap(manifold.random_tangent, (0, None))(jax.random.split(basis_key, 3), x)
        basis = jnp.tensordot(jnp.linalg.inv(jnp.linalg.cholesky(inner(x, rows))), rows, 1)
        s = jax.random.ball(step_key, 3) * b

        def point(s):
            return manifold.exp(x, jnp.tensordot(s, basis, 1))

        at_s, at_0 = jax.vmap(jax.hessian(lambda s: balanced(point(s))))(jnp.stack([s, 0 * s]))
        stretch = (
            jnp.linalg.eigvalsh(inner(point(s), jnp.moveaxis(jax.jacfwd(point)(s), -1, 0))) ** 0.5
        )
        grad_norm = manifold.norm(x, rj.grad(balanced, manifold)(x))
        change = jnp.linalg.norm(at_s - at_0, 2) / jnp.linalg.norm(s)
        return grad_norm, jnp.linalg.norm(at_s, 2), change, stretch

    grad_norm, hessian_norm, change, stretch = jax.jit(jax.vmap(measure))(keys(200))
    assert grad_norm.max() <= smoothness * b
    assert 0.9 * smoothness < hessian_norm.max() <= constants["smoothness"]
    assert 0 < change.max() <= constants["hessian_lipschitz"]
    assert stretch.min() >= 2 / 3 and stretch.max() <= 4 / 3


def test_the_perturbation_is_uniform_in_the_metrics_ball(x64):
    lower = np.array([[10, 0], [3, 0.2]])
    draws = jax.jit(jax.vmap(lambda k: uniform_in_ball(rj.SPD(2), k, lower @ lower.T, 0.5)))(
        keys(4000)
    )
    white = np.linalg.inv(lower) @ np.asarray(draws) @ np.linalg.inv(lower).T / 0.5
    coordinates = np.stack([white[:, 0, 0], white[:, 1, 1], 2**0.5 * white[:, 0, 1]])
    length = np.linalg.norm(coordinates, axis=0)
    # In three dimensions the cubed radius is uniform, and so is each coordinate of the direction.
    for sample in (length**3, *((coordinates / length + 1) / 2)):
        assert scipy.stats.kstest(sample, "uniform").pvalue > 0.005


@pytest.mark.parametrize("method", [rj.PTAGD, rj.PRGD])
def test_floors_keep_the_printed_forms_working_in_float32(method):
    def cost(x):
        return rayleigh(x, A + AXES) + 1e4  # the offset drowns every decrease near a saddle

    def run(x0, key):
        solver = method.from_theory(**CONSTANTS)
        return rj.minimize(cost, SPHERE, x0, solver=solver, tol=1e-3, key=key)

    runs = jax.vmap(run)(AXES[[1, 1, 4, 0]], keys(4))
    assert names(runs.status) == ["CONVERGED"] * 4 and runs.stats.steps[3] == 1
    assert_close(abs(runs.x[:, 0]), np.ones(4), 1e-4)


@pytest.mark.parametrize(
    ("solver", "tol", "message"),
    [
        (rj.TAGD.from_theory(**CONSTANTS, radius=1), 0.5, r"√\(ρ̂ε\) <= ℓ/2 \(A3\)"),
        (rj.PTAGD.from_theory(**CONSTANTS), 0.1, r"ε <= b²ρ̂ \(A3\)"),
        (rj.TAGD.from_theory(**CONSTANTS), 0, "0 < ε"),
        (rj.PRGD.from_theory(**CONSTANTS), 1, r"√\(ρε\) <= ℓ \(Theorem 3.4\)"),
        (rj.PRGD.from_theory(**CONSTANTS, cost_gap=1e-9), 1e-2, "3√ρ"),
    ],
)
def test_broken_assumptions_are_named(solver, tol, message):
    with pytest.raises(ValueError, match=message):
        solver.init(OBJECTIVE, AXES[0], tol=tol, key=key())
    traced = jax.jit(lambda tol: solver.init(OBJECTIVE, AXES[0], tol=tol, key=key()).status)
    assert traced(tol) == rj.Status.INVALID_SETTING


def test_constants_out_of_range():
    with pytest.raises(ValueError, match="universal_constant must be finite and >= 5"):
        rj.TAGD.from_theory(**CONSTANTS, universal_constant=2)
    with pytest.raises(ValueError, match="failure_probability must be"):
        rj.PRGD.from_theory(**CONSTANTS, failure_probability=1)
    with pytest.raises(TypeError, match="Stiefel has no curvature_bounds"):
        rj.theory.pullback_constants(rj.Stiefel(4, 2), **CONSTANTS)
