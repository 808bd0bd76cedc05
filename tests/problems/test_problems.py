"""Small instances of each problem against solutions by other means."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.test_util import check_grads
from scipy.spatial.transform import Rotation
from support import assert_close, by_precision, key, symmetric_with

import riemannjax as rj
from riemannjax import problems


def solved(problem, **options):
    return problem.solve(problem.initial_point(key(1)), **options).raise_if_failed()


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.coo_matrix], ids=["dense", "sparse"])
def test_quadratic_form_in_both_arguments(convert, x64):
    a, _ = symmetric_with([1, 2, -3, 5])
    x = np.random.default_rng(0).standard_normal((4, 2))
    (held,) = problems.subspace(convert(a), 1).args
    values, *pattern = jax.tree.leaves(held)

    def form(values, x):
        return problems.quadratic_form(jax.tree.structure(held).unflatten([values, *pattern]), x)

    assert_close(problems.quadratic_form(convert(a), x), np.trace(x.T @ a @ x), 1e-14)
    assert_close(jax.grad(form, (0, 1))(values, x), (x @ x.T, 2 * a @ x), 1e-14)
    mixed = jax.jvp(lambda values: jax.grad(form, 1)(values, x), (values,), (values,))[1]
    assert_close(mixed, 2 * a @ x, 1e-14)


def test_subspace(dtype):
    problem = problems.random_subspace(key(), n=30, p=3)
    leading = np.linalg.eigh(np.asarray(problem.args[0], float))[1][:, -3:]
    x = solved(problem).x
    assert_close(x @ x.T, leading @ leading.T, by_precision(dtype, 1e-4, 1e-8))


@pytest.mark.slow
def test_svd_of_a_sparse_matrix(x64):
    a = scipy.sparse.random_array((12, 16), density=0.4, random_state=0)
    u, v = solved(problems.svd(a, 3), solver=rj.ARC("cg")).x
    assert_close(u.T @ a.toarray() @ v, np.diag(scipy.linalg.svdvals(a.toarray())[:3]), 1e-8)


def test_conjugate_gradients_go_on_where_costs_drown(x64):
    problem = problems.random_svd(key(), m=20, n=25, p=5)
    solution = solved(problem, solver=rj.ConjugateGradient(), tol=1e-11)
    assert_close(
        solution.value, -scipy.linalg.svdvals(problem.args[0])[:5] @ [5, 4, 3, 2, 1], 1e-14
    )


def test_completion_recovers_the_column_space(dtype):
    rng = np.random.default_rng(0)
    left = rng.standard_normal((30, 2))
    observed = np.where(
        rng.uniform(size=(30, 40)) < 0.6, left @ rng.standard_normal((2, 40)), np.nan
    )
    u = np.asarray(solved(problems.completion(observed, 2)).x)
    assert_close(u @ u.T @ left, left, by_precision(dtype, 1e-4, 1e-8))


def test_completion_cost_by_least_squares(x64):
    observed = scipy.sparse.csc_array(([1.0, 0, 2, 3], ([0, 1, 2, 0], [0, 0, 0, 1])), shape=(3, 3))
    problem = problems.completion(observed, 2, regularization=0.5)
    u = np.asarray(problem.initial_point(key()))
    ridge = np.sqrt(0.5) * np.eye(2)
    errors = [
        np.linalg.lstsq(np.r_[u[rows], ridge], np.r_[values, 0, 0])[1]
        for rows, values in (([0, 1, 2], [1, 0, 2]), ([0], [3]))
    ]
    assert_close(problem.cost(u, *problem.args), np.sum(errors) / 8, 1e-14)


def test_completion_has_the_derivatives_of_its_cost(x64):
    problem = problems.completion(
        np.where(np.eye(5, 4), np.nan, np.arange(20.0).reshape(5, 4) % 7), 2, regularization=0.1
    )
    u, (values, ridge, pattern) = problem.initial_point(key()), problem.args
    check_grads(jax.jit(lambda *a: problem.cost(*a, pattern)), (u, values, ridge), 2, eps=1e-6)


def test_maxcut_bound_of_the_five_cycle(dtype):
    cycle = scipy.sparse.csr_matrix(scipy.linalg.circulant([0, 1, 0, 0, 1]))
    bound = (5 - solved(problems.maxcut(cycle)).value) / 2
    assert_close(bound, 2.5 * (1 + np.cos(np.pi / 5)), 1e-6)


@pytest.mark.slow
def test_rotations_ignore_outliers(x64):
    truth = Rotation.random(8, random_state=0).as_matrix()
    edges = np.transpose(np.triu_indices(8, 1))
    measured = truth[edges[:, 0]] @ truth[edges[:, 1]].transpose(0, 2, 1)
    assert_close(problems.rotations(edges, measured).start, truth[1:] @ truth[0].T, 1e-10)
    measured[[3, 20]] = measured[[3, 20]] @ np.diag([1, -1, -1])
    assert_close(solved(problems.rotations(edges, measured)).x, truth[1:] @ truth[0].T, 1e-8)


def test_the_likelihood_of_rotations_is_a_density(x64):
    problem = problems.rotations([[0, 1]], [np.eye(3)])
    angles = (np.arange(400) + 0.5) * np.pi / 400
    points = Rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_matrix()[:, None]
    density = np.exp(-jax.vmap(lambda x: problem.cost(x, *problem.args))(points))
    assert_close(np.mean(density * (1 - np.cos(angles))), 1, 1e-10)  # Haar measure of the angle


@pytest.mark.slow
def test_shapefit_recovers_exact_directions(dtype):
    points = np.random.default_rng(0).standard_normal((10, 3))
    edges = np.transpose(np.triu_indices(10, 1))
    offsets = points[edges[:, 0]] - points[edges[:, 1]]
    expected = (points - points.mean(0)) / np.linalg.norm(offsets, axis=1).mean()
    assert_close(
        solved(problems.shapefit(edges, offsets)).x, expected, by_precision(dtype, 1e-4, 1e-8)
    )


def test_shapefit_has_the_derivatives_of_its_formula(x64):
    problem = problems.random_shapefit(key(), n=14, edge_probability=1)
    x, (edges, directions) = problem.initial_point(key(1)), problem.args

    def formula(x, edges, directions):
        offsets = x[edges[:, 0]] - x[edges[:, 1]]
        return jnp.sum(jnp.cross(offsets, directions) ** 2 / jnp.sum(directions**2, 1)[:, None]) / 2

    def derivatives(cost):
        both = jax.value_and_grad(lambda x, directions: cost(x, edges, directions), (0, 1))
        return jax.jit(lambda *at: jax.jvp(both, at, jax.tree.map(jnp.cos, at)))(x, directions)

    assert_close(derivatives(problem.cost), derivatives(formula), 1e-10)


def test_generators_have_the_papers_sizes():
    assert len(problems.random_completion(key()).args[0]) == 279_600
    assert problems.random_maxcut(key()).manifold == rj.Oblique(2000, 64)
    assert len(problems.random_rotations(key()).args[0]) == pytest.approx(0.75 * 1225, rel=0.1)
    assert problems.random_shapefit(key()).manifold.dim == 1496


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: problems.subspace(np.triu(np.ones((3, 3))), 1), "must be symmetric"),
        (lambda: problems.maxcut(scipy.sparse.eye_array(3, k=1)), "must be symmetric"),
        (lambda: problems.subspace(np.ones((3, 2)), 1), "must be square"),
        (lambda: problems.svd(np.full((3, 2), np.nan), 1), "must be finite"),
        (lambda: problems.completion(scipy.sparse.eye_array(3), 2), "Column 0 has 1 samples"),
        (lambda: problems.shapefit([[0, 1], [2, 3]], np.ones((2, 3))), "leave 2 parts"),
        (lambda: problems.shapefit([[0, 1]], np.zeros((1, 3))), "row 0 is"),
        (lambda: problems.rotations([[0, 1]], np.eye(3)), r"shape \(1, 3, 3\)"),
        (lambda: problems.quadratic_form(np.eye(3), jnp.ones(2)), r"got \(3, 3\) and \(2,\)"),
    ],
)
def test_bad_data(build, message):
    with pytest.raises(ValueError, match=message):
        build()
