"""Sparse residuals, against dense linear algebra and SciPy."""

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import assert_close, by_precision, covering, equations, message, names, x64_context

import riemannjax as rj
from riemannjax.linalg.sparse import cholesky as sparse_cholesky

RNG = np.random.default_rng(0)
N = 30
#: A ring with chords, a repeated edge, a reversed one, and one that picks a variable twice.
ENDS = np.array([(i, (i + d) % N) for d in (1, 7) for i in range(N)] + [(0, 1), (2, 1), (5, 5)])
RISES = RNG.normal(size=(len(ENDS), 2))
SPACE, ZERO = rj.Euclidean(N, 2), np.zeros((N, 2))
SOLVERS = {name: rj.LevenbergMarquardt(name, initial_damping=1e-12) for name in ("cholesky", "cg")}
each_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


def rise(pair, measured, slack=0.5):
    return pair[1] - slack * pair[0] - measured


def design(ends=ENDS, slack=0.5):
    return np.eye(N)[ends[:, 1]] - slack * np.eye(N)[ends[:, 0]]


def survey(rises, ends=ENDS):
    return rj.Indexed(rise, ends, data=(rises,))


@covering("solver", SOLVERS)
def test_a_linear_problem_with_fixed_variables(solver, dtype):
    start = np.ones((N, 2), dtype)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = rj.least_squares(
            survey(RISES.astype(dtype)), SPACE, start, fixed=[0, 1], solver=solver
        )
    expected = np.linalg.lstsq(design()[:, 2:], RISES - design()[:, :2] @ start[:2])[0]
    assert_close(found.raise_if_failed().x[2:], expected, by_precision(dtype, 1e-4, 1e-9))
    assert np.array_equal(found.x[:2], start[:2])
    assert found.stats.steps <= (2 if solver.linear_solver == "cholesky" else 10)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["cholmod", "scipy"])
def test_one_factor_solves_a_linear_problem(library, monkeypatch, x64):
    if library == "cholmod":
        pytest.importorskip("sparsax")
    else:
        monkeypatch.setattr(sparse_cholesky, "has_cholmod", lambda: False)

    def solve(x0):
        # No other test has these rows, and so a program that was compiled for the other library.
        rows = np.tile(np.arange(len(ENDS)), 2 if library == "cholmod" else 3)
        own = survey(RISES[rows], ENDS[rows])
        return rj.least_squares(own, SPACE, x0, solver=SOLVERS["cholesky"], max_steps=1, tol=0).x

    assert_close(solve(ZERO), np.linalg.lstsq(design(), RISES)[0], 1e-10)
    calls = {equation.primitive.name for equation in equations(jax.make_jaxpr(solve)(ZERO))}
    assert ("pure_callback" in calls) == (library == "scipy")


@pytest.mark.slow
def test_float64_from_a_context_reaches_scipys_thread(monkeypatch):
    monkeypatch.setattr(sparse_cholesky, "has_cholmod", lambda: False)
    with x64_context():
        rows = np.tile(np.arange(len(ENDS)), 40)
        own = survey(RISES[rows], ENDS[rows])
        found = rj.least_squares(own, SPACE, ZERO.copy(), solver=SOLVERS["cholesky"], tol=1e-9)
        assert found.converged
        assert_close(found.x, np.linalg.lstsq(design(), RISES)[0], 1e-10)


@pytest.mark.slow
@each_solver
def test_a_gauge_freedom_is_ordinary(solver, dtype):
    found = rj.least_squares(
        survey(RISES.astype(dtype)), SPACE, ZERO.astype(dtype), args=(1.0,), solver=solver
    ).raise_if_failed()
    expected = np.linalg.lstsq(design(slack=1), RISES)[0]
    assert_close(found.x - found.x.mean(0), expected, by_precision(dtype, 1e-4, 1e-9))
    assert np.abs(found.x).max() < 10


@pytest.mark.slow
@each_solver
def test_lanes_with_their_own_data_and_indices(solver, x64):
    ends = np.stack([RNG.permutation(N)[ENDS] for _ in range(4)])
    rises = RNG.normal(size=(4, *RISES.shape))
    rises[1, 9, 0], ends[2, 4, 1] = np.nan, -1

    def solve(rises, ends):
        return rj.least_squares(survey(rises, ends), SPACE, ZERO, solver=solver)

    found = jax.jit(jax.vmap(solve))(rises, ends)
    assert names(found.status) == ["CONVERGED", "NON_FINITE", "NON_FINITE", "CONVERGED"]
    for lane in (0, 3):
        assert_close(found.x[lane], np.linalg.lstsq(design(ends[lane]), rises[lane])[0], 1e-8)
    assert "residual[9] is NaN" in message(found)
    out_of_range = message(jax.tree.map(lambda a: a[2], found))
    assert "residual[4] is NaN" in out_of_range and "index that is out of range" in out_of_range


@pytest.mark.slow
@each_solver
def test_derivatives(solver, x64):
    def first(rises):
        return rj.least_squares(survey(rises), SPACE, ZERO, solver=solver).x[:2, 0]

    expected = np.linalg.pinv(design())[:2]
    assert_close(jax.jit(jax.jacrev(first))(RISES)[:, :, 0], expected, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("linear_solver", ["qr", "cholesky", "cg"])
def test_several_terms_on_several_factors(linear_solver, x64):
    """Directions are seen at scaled distances, with a shared bias, a robust prior and aux data."""
    which, scale = RNG.permutation(np.arange(40) % 5), RNG.permutation(np.arange(40) % 4)
    angles, lengths = np.linspace(0.2, 2, 5), np.array([1.0, 2, 3, 4])
    seen = lengths[scale, None] * np.c_[np.cos(angles), np.sin(angles)][which]
    seen += RNG.normal([0.3, -0.2], 0.1, (40, 2))

    def sighting(picked, seen, weight):
        free = picked["free"]
        return weight * (free[0] * picked["direction"] + free[1] - seen), free[0]

    def prior(picked, expected, weight):
        return picked["free"][0] - expected, None

    terms = [
        rj.Indexed(sighting, {"direction": which, "free": (scale, ...)}, (seen,)),
        rj.Indexed(
            prior, {"free": [[0, 3], None]}, (np.array([1.0, 9.0]),), loss=rj.losses.Huber()
        ),
    ]
    free = rj.Product((rj.Euclidean(4), rj.Euclidean(2)))
    manifold = rj.Product({"direction": rj.Power(rj.Sphere(2), 5), "free": free})
    start = {"direction": np.tile([0.6, 0.8], (5, 1)), "free": (np.ones(4), np.zeros(2))}
    solver = rj.LevenbergMarquardt(linear_solver)
    found = rj.least_squares(terms, manifold, start, args=(3.0,), solver=solver, has_aux=True)

    def flat(z):
        directions = np.c_[np.cos(z[:5]), np.sin(z[:5])]
        misfit = 3 * (z[5:9][scale, None] * directions[which] + z[9:] - seen)
        return np.r_[misfit.ravel(), z[5] - 1, np.sqrt(2 * abs(z[8] - 9) - 1)]

    best = scipy.optimize.least_squares(flat, np.r_[angles, lengths, 0, 0], ftol=1e-14)
    assert found.raise_if_failed().value == pytest.approx(best.cost, rel=1e-10)
    assert_close(found.x["free"], best.x[5:], 1e-6)
    assert_close(found.aux[0], best.x[5:9][scale], 1e-6)


@pytest.mark.slow
def test_lists_a_term_without_copies_and_the_derivative_along_a_chain(dtype):
    links = [[i, i + 1] for i in range(199)]
    manifold, start = rj.Product((rj.Euclidean(200), rj.Euclidean(2))), np.zeros(202, dtype)

    def link(picked, measured):
        return rise(picked[0], measured, slack=1) - picked[1]

    def end(rises):
        terms = [
            rj.Indexed(link, (links, [0] * 199), (rises,)),
            rj.Indexed(link, (np.zeros((0, 2), int), []), ([],)),
        ]
        x0 = start[:200], start[200:]
        return rj.least_squares(terms, manifold, x0, fixed=([0], [0, 1])).x[0][-1]

    value, slope = jax.jit(jax.value_and_grad(end))(np.full(199, 0.5, dtype))
    assert_close((value / 99.5, slope), (1, np.ones(199)), by_precision(dtype, 1e-3, 1e-9))


@pytest.mark.slow
def test_columns_whose_squares_underflow_leave_the_matrix_definite(x64):
    def peak(x, time):
        return x[0] + x[1] * jnp.exp(-((time - x[2]) ** 2)) - time

    residual = rj.Indexed(peak, ..., (np.linspace(0, 1, 2000),))
    for centre in np.arange(19.5, 20, 0.01):
        options = {"solver": SOLVERS["cholesky"], "max_steps": 30}
        found = rj.least_squares(residual, rj.Euclidean(3), [0, 1, centre], **options)
        # The misfit of the constant 0, where it starts.
        assert found.value <= np.sum(np.linspace(0, 1, 2000) ** 2) / 2 + 1e-9


@pytest.mark.parametrize("linear_solver", ["qr", "cg"])
def test_all_but_the_sparse_factorization_lowers_for_accelerators(linear_solver):
    def solve(x0):
        solver = rj.LevenbergMarquardt(linear_solver)
        return rj.least_squares(survey(RISES), SPACE, x0, solver=solver, tol=1e-3).x

    module = jax.export.export(jax.jit(solve), platforms=("cuda", "tpu"))(ZERO).mlir_module()
    assert "stablehlo.while" in module and "callback" not in module and "lapack" not in module


PAIR = rj.Product({"a": rj.Euclidean(3), "b": rj.Sphere(2)})


@pytest.mark.parametrize(
    ("indices", "error", "words"),
    [
        ({"a": [0, 1, 3], "b": ...}, ValueError, r"\['a'\]\[2\] is 3, which is out of range"),
        ({"a": [[0, 1], [2, -1]], "b": ...}, ValueError, r"\[1, 1\] is -1, .* variables 0 to 2"),
        ({"a": [0, 2], "b": ...}, ValueError, r"No residual touches variable 1 of x\['a'\]"),
        ({"a": [0, 1, 2]}, ValueError, r"No residual touches x\['b'\]"),
        ({"a": [0, 1, 2], "b": [0, 0, 0]}, TypeError, r"x\['b'\] is a Sphere\. Use Power"),
        ({"c": [0, 1, 2]}, ValueError, r"names x\['c'\], but the manifold's factors are"),
        ({"a": [0, 1, 2], "b": [0, 0]}, ValueError, "needs one first axis"),
        ({"a": np.zeros(3)}, TypeError, "must hold integers"),
    ],
)
def test_bad_indices(indices, error, words):
    with pytest.raises(error, match=words):
        rj.least_squares(rj.Indexed(lambda x: x, indices), PAIR, {"a": jnp.zeros(3), "b": [1, 0]})


@pytest.mark.slow
def test_old_patterns_are_forgotten(x64):
    sparsax = pytest.importorskip("sparsax")
    solver, chain = rj.LevenbergMarquardt("cholesky"), np.c_[0:19, 1:20]
    for end in range(2, 20):
        ends = np.r_[chain, [[0, end]]]
        residual = rj.Indexed(rise, ends, (np.ones(20),))
        rj.least_squares(residual, rj.Euclidean(20), np.zeros(20), solver=solver).raise_if_failed()
        assert sparsax.cache_size() <= 5


def test_without_a_cpu_device_a_large_problem_makes_no_host_call(monkeypatch):
    def solve(rises):
        residual = rj.Indexed(rise, np.c_[0:200, 1:201], (rises,))
        return rj.least_squares(residual, rj.Euclidean(201), jnp.zeros(201), tol=1e-3).x

    monkeypatch.setattr(sparse_cholesky, "has_host", lambda: False)
    traced = jax.make_jaxpr(solve)(jnp.ones(200))
    assert not any("callback" in equation.primitive.name for equation in equations(traced))
    with pytest.raises(ValueError, match="add cpu to JAX_PLATFORMS"):
        rj.covariance(rj.Indexed(rise, [[0, 1]], ([1.0],)), rj.Euclidean(2), np.zeros(2), of=[1])
