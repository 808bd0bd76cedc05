import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from support import (
    assert_close,
    batched_if,
    by_precision,
    covering,
    key,
    keys,
    names,
    rayleigh,
    symmetric_with,
)

import riemannjax as rj
from riemannjax.linalg import vectors
from riemannjax.linalg.krylov.truncated_cg import truncated_cg
from riemannjax.solvers.newton import cubic_model
from riemannjax.solvers.newton.cubic_lanczos import lanczos

N = 8
SPACE = vectors.Space(vectors.dot, lambda v: v, N)
seeds = st.integers(0, 2**32 - 1)


def random_model(seed):
    rng = np.random.default_rng(seed)
    hessian, _ = symmetric_with(rng.uniform(rng.uniform(-3, 1), 4, N), seed)
    return rng.standard_normal(N), hessian, 10 ** rng.uniform(-2, 1)


def cubic_minimizer(g, h, sigma):
    """The global minimizer, from an eigendecomposition and a scalar root."""
    eigenvalues, basis = np.linalg.eigh(h)
    along = basis.T @ g
    pole = max(0, -eigenvalues[0])
    shift = scipy.optimize.brentq(
        lambda mu: sigma * np.linalg.norm(along / (eigenvalues + mu)) - mu,
        pole + 1e-13,
        1e9,
        xtol=1e-15,
        maxiter=500,
    )
    return -basis @ (along / (eigenvalues + shift))


@functools.partial(jax.jit, static_argnums=0)
def solve_cubic(capacity, g, h, sigma):
    model = cubic_model.CubicModel(SPACE, g, lambda v: h @ v, sigma, lambda _: 1e-9)
    limits = {"max_products": 500, "active": jnp.bool_(True)}
    start = (
        lanczos(model, capacity=capacity, **limits) if capacity else cubic_model.from_zero(model)
    )
    return cubic_model.conjugate_gradients(model, start, **limits)


@pytest.mark.parametrize("capacity", [20, 3, 0], ids=["lanczos", "basis-full", "cg"])
def test_cubic_subsolvers_find_the_global_minimizer(capacity, x64):
    @given(seeds)
    def check(seed):
        g, h, sigma = random_model(seed)
        found = solve_cubic(capacity, g, h, sigma)
        assert found.solved
        assert_close(found.step, cubic_minimizer(g, h, sigma), 1e-6)
        assert_close(found.image, h @ np.asarray(found.step), 1e-9)

    check()


def test_lanczos_ends_at_a_breakdown(x64):
    g, h = np.r_[1.0, 2, np.zeros(N - 2)], np.diag(np.arange(1.0, N + 1))
    found = solve_cubic(20, g, h, 1.0)
    assert found.products == 2
    assert_close(found.step, cubic_minimizer(g, h, 1.0), 1e-9)


def test_truncated_cg(x64):
    @jax.jit
    def solve(g, h, radius, weights):
        return truncated_cg(
            SPACE,
            g,
            lambda v: h @ v,
            lambda v: v / weights,
            radius=radius,
            residual_tol=lambda _: 1e-10,
            max_steps=50,
            active=True,
        )

    @given(seeds)
    def check(seed):
        g, h, radius = random_model(seed)
        weights = np.random.default_rng(seed).uniform(0.5, 2, N)
        found = jax.device_get(solve(g, h, 3 * radius, weights))
        s = found.step
        assert_close(found.model_value, g @ s + s @ h @ s / 2, 1e-10)
        assert_close(found.length, np.sqrt(s @ (weights * s)), 1e-10)
        if found.on_boundary:
            assert_close(found.length, 3 * radius, 1e-10)
        else:
            assert_close(s, -np.linalg.solve(h, g), 1e-7)
        direction = -g / weights / np.sqrt(g @ (g / weights))
        t = np.linspace(0, 3 * radius, 100)
        cauchy = np.min(t * (g @ direction) + t**2 * (direction @ h @ direction) / 2)
        assert found.model_value <= cauchy + 1e-12

    check()


def arc_as_printed(a, x, steps, sigma, theta=0.25):
    """Algorithms 1 and 2 with update (39), for the Rayleigh quotient, in dense NumPy."""
    values = [x @ a @ x / 2]
    for _ in range(steps):
        projector = np.eye(len(x)) - np.outer(x, x)
        g, h = projector @ a @ x, projector @ (a - 2 * values[-1] * np.eye(len(x))) @ projector
        q = (g / np.linalg.norm(g))[:, None]
        while True:
            s = q @ cubic_minimizer(q.T @ g, q.T @ h @ q, sigma)
            if np.linalg.norm(g + h @ s + sigma * np.linalg.norm(s) * s) <= theta * (s @ s):
                break
            q, _ = np.linalg.qr(np.c_[q, h @ q[:, -1]])
        y = (x + s) / np.linalg.norm(x + s)
        rho = (values[-1] - y @ a @ y / 2) / -(g @ s + s @ h @ s / 2)
        x = y if rho >= 0.1 else x
        sigma = max(1e-10, 0.1 * sigma) if rho >= 0.9 else sigma if rho >= 0.1 else 2 * sigma
        values.append(x @ a @ x / 2)
    return x, values


def test_arc_from_theory_follows_the_paper(x64):
    a, basis = symmetric_with(np.linspace(0, 10, 30))
    x0 = basis @ np.linspace(0.1, 1, 30) / np.linalg.norm(np.linspace(0.1, 1, 30))
    solver = rj.ARC.from_theory(initial_regularization=0.3)
    solution = rj.minimize(
        rayleigh, rj.Sphere(30), x0, args=(a,), solver=solver, tol=0, max_steps=8, history=True
    )
    x, values = arc_as_printed(a, x0, 8, 0.3)
    assert solution.stats.rejected_steps > 0
    assert_close(solution.history.value, values, 1e-8)
    assert_close(solution.x, x, 1e-7)


@covering(
    "solver",
    {
        "trust-regions": rj.TrustRegions(second_order=True),
        "arc-lanczos": rj.ARC(second_order=True),
        "arc-cg": rj.ARC("cg", second_order=True),
    },
)
def test_leaving_an_exact_saddle(solver, dtype):
    eigenvalues = np.r_[1, np.linspace(1.05, 2, 49)]

    def run(x0, factor, key):
        a = factor * jnp.diag(eigenvalues)
        return rj.minimize(rayleigh, rj.Sphere(50), x0, args=(a,), solver=solver, key=key)

    # The last start is the hard case: its gradient's Krylov space never meets the first axis.
    starts = np.r_[np.eye(50)[[1, 1, 1, 49]], [np.r_[0, np.ones(49) / 7]]]
    factors = np.array([1, 1e-8, 1e8, 1, 1])
    runs = batched_if(dtype == "float32", run)(starts, factors, keys(5))
    assert names(runs.status) == ["CONVERGED"] * 5
    assert_close(runs.value / factors, np.full(5, 0.5), by_precision(dtype, 1e-6, 1e-14))
    assert_close(abs(runs.x[:, 0]), np.ones(5), 1e-5)


def test_arc_enforces_second_order_progress_at_once(x64):
    """In the hard case the first step already has the model's curvature above −θ‖s‖: (3)."""
    h, g, sigma, theta = np.diag([-1.0, 1, 2]), np.array([0, 0.1, 0.1]), 2.0, 0.01
    solver = rj.ARC.from_theory(
        inner_accuracy=theta, initial_regularization=sigma, second_order=True
    )
    cost = lambda x: g @ x + x @ h @ x / 2  # noqa: E731
    s = np.asarray(
        rj.minimize(cost, rj.Euclidean(3), np.zeros(3), solver=solver, key=key(), max_steps=1).x
    )
    length = np.linalg.norm(s)
    assert np.linalg.norm(g + h @ s + sigma * length * s) <= theta * length**2
    curvature = h + sigma * (length * np.eye(3) + np.outer(s, s) / length)
    assert np.linalg.eigvalsh(curvature)[0] >= -theta * length


@pytest.mark.parametrize("solver", [rj.TrustRegions(max_inner_steps=2), rj.ARC(max_inner_steps=2)])
def test_the_result_shows_an_inner_limit(solver):
    a, _ = symmetric_with(np.logspace(0, 3, 40))
    x0 = np.ones(40) / np.sqrt(40)
    solution = rj.minimize(rayleigh, rj.Sphere(40), x0, args=(a,), solver=solver, max_steps=30)
    assert solution.stats.inner_limit_hits > 15 and solution.stats.hvp_evals <= 60
    with pytest.raises(rj.ConvergenceError, match="inner loop ran into its limit"):
        solution.raise_if_failed()


@pytest.mark.parametrize("solver", [rj.TrustRegions(), rj.ARC()])
def test_an_infinite_hessian_is_survived(solver):
    cost = lambda x: jnp.sum(jnp.abs(x) ** 1.5 - 3 * x)  # noqa: E731
    solution = rj.minimize(cost, rj.Euclidean(2), [0, 1], solver=solver)
    assert solution.converged
    assert_close(solution.x, [4, 4], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [rj.TrustRegions, rj.ARC])
def test_a_failed_test_of_curvature_is_not_convergence(method):
    def cost(x):
        return jnp.abs(x[0]) ** 1.5 - x[1] ** 2 + x[1] ** 4

    solution = rj.minimize(
        cost, rj.Euclidean(2), [0, 0], solver=method(second_order=True), key=key()
    )
    assert names(solution.status) == ["STALLED"] and solution.stats.inner_limit_hits > 0


@pytest.mark.parametrize("solver", [rj.TrustRegions(), rj.ARC("cg")])
def test_a_step_takes_one_gradient_and_the_hessian_of_its_own_point(solver, x64):
    """The linearization that `minimize` keeps, across rejections too, against SciPy's formulas."""

    def cost(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def by_scipy(function):
        return lambda x, *v: jax.pure_callback(function, jax.typeof(x), x, *v)

    def solve(**derivatives):
        x0 = np.array([-1.2, 1, -0.5])
        return rj.minimize(
            cost, rj.Euclidean(3), x0, solver=solver, tol=0, max_steps=15, **derivatives
        )

    solution = solve()
    assert solution.stats.rejected_steps > 0 and solution.stats.grad_evals == 16
    expected = solve(
        grad=by_scipy(lambda x: scipy.optimize.rosen_der(np.asarray(x))),
        hvp=by_scipy(lambda x, v: scipy.optimize.rosen_hess(np.asarray(x)) @ np.asarray(v)),
    )
    assert_close(solution.x, expected.x, 1e-9)


@pytest.mark.parametrize("stored_radius", [None, 0.0], ids=["as-left", "zero"])
def test_going_on_from_beside_a_saddle_after_a_test_of_curvature(stored_radius, dtype):
    """The test is a step of length 0. Stored states can have a radius of 0 from it."""
    a, x0 = np.diag([1.0, 2, 3]), np.array([0.1, 1, 0]) / np.sqrt(1.01)
    solver = rj.TrustRegions(second_order=True, curvature_tol=10)
    solve = functools.partial(rj.minimize, rayleigh, rj.Sphere(3), args=(a,), solver=solver)
    state = solve(x0, tol=0.5, key=key()).raise_if_failed().state
    if stored_radius is not None:
        state = state._replace(memory=state.memory._replace(radius=jnp.zeros((), dtype)))
    assert_close(solve(state, tol=1e-5).raise_if_failed().value, 0.5, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_starts_share_the_data(wrap):
    a, sphere = jnp.asarray(symmetric_with(np.arange(600))[0]), rj.Sphere(600)
    cost = wrap(lambda x, a: jnp.sum(jnp.tanh(a @ x)))
    solve = jax.vmap(lambda x0, a: rj.minimize(cost, sphere, x0, args=(a,)), (0, None))
    memory = jax.jit(solve).lower(jnp.eye(8, 600), a).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 1.5 * a.nbytes


def test_a_quadratic_takes_little_more_than_one_run_of_conjugate_gradients(dtype):
    tol = by_precision(dtype, 1e-2, 1e-4)
    a, _ = symmetric_with(np.linspace(1, 300, 200))
    x0 = np.ones(200)
    target = x0 + np.random.default_rng(0).standard_normal(200) / 10
    iterations = []
    scipy.sparse.linalg.cg(a, a @ target, x0, rtol=0, atol=tol, callback=iterations.append)
    solution = rj.minimize(lambda x: rayleigh(x - target, a), rj.Euclidean(200), x0, tol=tol)
    # One subproblem gains at most half the digits, which in float32 takes a restart.
    assert solution.converged and solution.stats.steps <= by_precision(dtype, 3, 2)
    assert solution.stats.hvp_evals <= len(iterations) + 10


def test_a_cost_that_is_linear_in_one_factor_and_ignores_another():
    manifold = rj.Product([rj.Sphere(3)] * 3)

    def cost(x):
        return x[0] @ jnp.array([3.0, 0, 4]) + jnp.sum((x[1] - jnp.eye(3)[0]) ** 2)

    x = rj.minimize(cost, manifold, list(np.eye(3)[[1, 1, 1]])).raise_if_failed().x
    assert_close(np.array(x), [[-0.6, 0, -0.8], [1, 0, 0], [0, 1, 0]], 1e-4)
