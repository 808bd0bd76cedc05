"""LieGroup, GeneralLinear and SpecialUnitary, against closed forms and SciPy."""

import itertools
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats
from scipy.spatial.transform import Rotation
from support import ROOT, assert_close, by_precision, covering, key, keys, one_by_one

import riemannjax as rj
from riemannjax.linalg.matrix_functions.inverse import inverse

slow = pytest.mark.slow
GROUPS = {group.__name__: group for group in (jaxlie.SE3, jaxlie.SO3, jaxlie.SE2, jaxlie.SO2)}
MOTIONS = rj.LieGroup(jaxlie.SE3)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


@slow
@pytest.mark.parametrize(
    "manifold",
    [*map(rj.LieGroup, GROUPS.values()), rj.GeneralLinear(4), *map(rj.SpecialUnitary, (2, 5))],
    ids=[*GROUPS, "GL4", "SU2", "SU5"],
)
def test_check_manifold(manifold, dtype):
    found = rj.check_manifold(manifold, key=key()).raise_if_failed()
    if getattr(manifold, "group", None) not in (jaxlie.SE2, jaxlie.SE3):
        assert found.slope > 2.7


# LieGroup


def test_a_step_is_the_matrix_exponential_of_the_twist_for_turns_of_any_size(dtype):
    x, retract = MOTIONS.random_point(key()), jax.jit(MOTIONS.retract)
    for size in (0, 5e-6, 1e-3, 0.3, 4):
        shift, turn = np.array([1, -2, 0.5]), size * np.array([0.6, 0, 0.8])
        twist = np.block([[np.cross(np.eye(3), turn), shift[:, None]], [np.zeros((1, 4))]])
        found = retract(x, np.concatenate([shift, turn])).as_matrix()
        expected = np.asarray(x.as_matrix()) @ scipy.linalg.expm(twist)
        assert_close(found, expected, by_precision(dtype, 2e-6, 1e-11))


def test_the_hessian_follows_straight_lines_and_not_screws(dtype):
    """Along a geodesic the position moves at a constant velocity, however the body turns."""
    hvp = jax.jit(rj.hvp(lambda x: jnp.sum(x.translation() ** 2) / 2, MOTIONS))
    v = normal(6)
    found = hvp(MOTIONS.random_point(key()), v)
    assert_close(found, [v[:3], np.zeros(3)], by_precision(dtype, 1e-6, 1e-14))


def test_the_distance_of_rotations_is_their_angle_for_either_quaternion(dtype):
    quaternions = normal(2, 20, 4)
    quaternions /= np.linalg.norm(quaternions, axis=-1, keepdims=True)
    first, second = map(Rotation.from_quat, quaternions)
    dist = jax.jit(jax.vmap(rj.LieGroup(jaxlie.SO3).dist))
    found = dist(*map(jaxlie.SO3.from_quaternion_xyzw, quaternions))
    assert_close(found, (first.inv() * second).magnitude(), by_precision(dtype, 1e-6, 1e-14))


def test_100_000_steps_stay_on_the_group():
    def step(x, v):
        return MOTIONS.retract(x, v), None

    end, _ = jax.lax.scan(step, jaxlie.SE3.identity(), normal(100_000, 6).astype("float32"))
    assert_close(np.linalg.norm(end.rotation().wxyz), 1, 3e-7)


def registration(group):
    """Noisy pairs of points, and Kabsch's answer as a function of the second set."""
    n = group.space_dim
    points = normal(12, n)
    seen = points @ scipy.linalg.expm(np.tri(n) - np.tri(n).T) + 1 + normal(12, n, seed=1) / 10

    def kabsch(seen):
        centres = [a.mean(axis=0) * (group.matrix_dim > n) for a in (points, seen)]
        turn = scipy.linalg.orthogonal_procrustes(points - centres[0], seen - centres[1])[0]
        return (points - centres[0]) @ turn + centres[1]

    return points, seen, kabsch


def misses(x, points, seen):
    return x @ points - seen


@slow
@covering("group", GROUPS)
def test_least_squares_finds_the_fit_of_kabsch_and_its_derivative(group, dtype):
    points, seen, kabsch = registration(group)
    manifold, change = rj.LieGroup(group), normal(*seen.shape, seed=2)

    def fitted(seen):
        return rj.least_squares(misses, manifold, group.identity(), args=(points, seen)).x @ points

    found, slope = jax.jit(lambda *given: jax.jvp(fitted, *given))((seen,), (change,))
    assert_close(found, kabsch(seen), by_precision(dtype, 1e-4, 1e-7))
    expected = (kabsch(seen + 1e-5 * change) - kabsch(seen - 1e-5 * change)) / 2e-5
    assert_close(slope, expected, by_precision(dtype, 1e-3, 1e-6))


@slow
def test_batched_solves_keep_float32_are_certified_and_pickle(x64):
    points, seen, kabsch = registration(jaxlie.SE3)

    def cost(x):
        return jnp.sum(misses(x, points, seen) ** 2).astype("float32")

    def solve(start):
        solution = rj.minimize(cost, MOTIONS, start)
        return solution, rj.certify(cost, MOTIONS, solution.x, key=key()).is_minimum

    starts = jaxlie.SE3(jax.vmap(MOTIONS.random_point)(keys(3)).wxyz_xyz.astype("float32"))
    solution, is_minimum = pickle.loads(pickle.dumps(jax.jit(jax.vmap(solve))(starts)))
    assert solution.converged.all() and is_minimum.all()
    assert solution.x.wxyz_xyz.dtype == "float32"
    assert_close(jax.vmap(lambda x: x @ points)(solution.x), [kabsch(seen)] * 3, 1e-4)


@slow
@covering("group", {"SE3": jaxlie.SE3, "SE2": jaxlie.SE2})
def test_a_sparse_pose_graph_is_recovered(group, dtype):
    def part(x, index):
        return jax.tree.map(lambda a: a[index], x)

    def edge(ends, measured):
        return (measured.inverse() @ part(ends, 0).inverse() @ part(ends, 1)).log()

    poses, first = rj.Power(rj.LieGroup(group), 30), np.arange(60) % 30
    second = (first + np.repeat([1, 7], 30)) % 30
    known = poses.random_point(key())
    measured = part(known, first).inverse() @ part(known, second)
    start = poses.retract(known, normal(30, group.tangent_dim) * (np.arange(30) > 0)[:, None] / 5)
    residual = rj.Indexed(edge, np.stack([first, second], axis=1), (measured,))
    found = rj.least_squares(residual, poses, start, fixed=[0]).raise_if_failed()
    assert_close(found.x, known, by_precision(dtype, 1e-4, 1e-8))
    assert found.stats.steps <= 15


def test_lie_groups_pickle_and_refuse_bad_input():
    assert pickle.loads(pickle.dumps(MOTIONS)) == MOTIONS != rj.LieGroup(jaxlie.SO3)
    x = jaxlie.SE3.identity()
    with pytest.raises(TypeError, match=r"takes a class such as jaxlie\.SE3, got SE3"):
        rj.LieGroup(x)
    with pytest.raises(TypeError, match=r"Rotation lacks tangent_dim, .*normalize"):
        rj.LieGroup(Rotation)
    with pytest.raises(TypeError, match="expects y of the class SE3, got ndarray"):
        MOTIONS.nearest(np.eye(4))
    with pytest.raises(ValueError, match=r"v has shape \(3,\), but LieGroup expects \(6,\)"):
        MOTIONS.retract(x, np.ones(3))
    with pytest.raises(NotImplementedError, match="has no log on SE2"):
        rj.LieGroup(jaxlie.SE2).log(*[jaxlie.SE2.identity()] * 2)
    assert not MOTIONS.contains(jaxlie.SE3(np.array([2, 0, 0, 0, 1e6, 0, 0])))


@slow
def test_the_package_does_not_import_jaxlie():
    program = "import sys, riemannjax; assert 'jaxlie' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)


# GeneralLinear


def ica_cost(w, signals):
    sources = w @ signals
    return jnp.logaddexp(sources, -sources).sum(axis=0).mean() - jnp.linalg.slogdet(w)[1]


def test_the_gradient_is_the_relative_gradient_of_ica(dtype):
    w, signals = normal(4, 4), normal(4, 50, seed=1)
    with jax.default_matmul_precision("highest"):
        found = jax.jit(rj.grad(ica_cost, rj.GeneralLinear(4)))(w, signals)
    expected = np.tanh(w @ signals) @ (w @ signals).T / 50 - np.eye(4)
    assert_close(found, expected, by_precision(dtype, 1e-5, 1e-13))


@slow
def test_ica_unmixes_channels_of_any_units(dtype):
    sources = np.random.default_rng(0).laplace(size=(4, 5000))
    units = np.array([1e-6, 1, 1, 1e6])
    mixing = units[:, None] * normal(4, 4, seed=1)
    found = rj.minimize(ica_cost, rj.GeneralLinear(4), np.diag(1 / units), args=(mixing @ sources,))
    gains = np.sort(np.abs(np.asarray(found.raise_if_failed().x) @ mixing))
    assert (gains[:, -2] < 0.06 * gains[:, -1]).all()


def test_exp_solves_the_euler_arnold_equation(dtype):
    def rates(_, state):
        w, e = state.reshape(2, 3, 3)
        return np.ravel([e @ w, e @ e.T - e.T @ e])

    start = normal(2, 3, 3)
    path = scipy.integrate.solve_ivp(rates, (0, 1), start.ravel(), rtol=1e-11, atol=1e-11)
    found = jax.jit(rj.GeneralLinear(3).exp)(*start)
    assert_close(found, path.y[:9, -1], by_precision(dtype, 1e-5, 1e-9))


def test_no_step_reaches_or_crosses_a_singular_matrix():
    retract = jax.jit(jax.vmap(rj.GeneralLinear(3).retract, (None, 0)))
    # These make I + E, the Cayley transform and I + E + E²/2 singular.
    traps = [-np.eye(3), 2 * np.eye(3), [[-1, 1, 0], [-1, -1, 0], [0, 0, 0]]]
    lengths = np.geomspace(0.1, 300, 100_000)[:, None, None]
    ends = np.asarray(
        retract(np.eye(3), np.vstack([traps, lengths * normal(100_000, 3, 3)])), float
    )
    assert np.linalg.svd(ends[:30_000], compute_uv=False).min() > 0.499
    assert (np.linalg.det(ends[np.isfinite(ends).all(axis=(1, 2))]) > 0).all()


def test_singular_matrices_are_no_points_but_badly_scaled_ones_are():
    manifold = rj.GeneralLinear(3)
    contains, nearest = jax.jit(manifold.contains), jax.jit(manifold.nearest)
    for singular in (np.zeros((3, 3)), np.arange(1, 10).reshape(3, 3) / 10):
        assert not contains(singular) and contains(nearest(singular))
        assert_close(nearest(singular), singular, 1e-3)
    scaled = (np.array([[1e-8], [1], [1e8]]) * normal(3, 3) * [1e6, 1e-6, 1]).astype("float32")
    np.testing.assert_array_equal(nearest(scaled), scaled)
    with pytest.raises(ValueError, match="GeneralLinear: n must be at least 1"):
        rj.GeneralLinear(0)


# SpecialUnitary


def with_angles(angles):
    basis = scipy.stats.unitary_group.rvs(len(angles), random_state=0)
    return (basis * np.exp(1j * np.array(angles))) @ basis.conj().T


def test_log_is_the_shortest_of_trace_zero_where_the_principal_one_has_another_trace(dtype):
    log, tol = jax.jit(rj.SpecialUnitary(4).log), by_precision(dtype, 1e-5, 1e-13)
    turns = 2 * np.pi * np.array(list(itertools.product((-1, 0, 1), repeat=4)))
    for first in ([0.1, 0.2, 0.3], [2, 2.5, 1], [-2, -2.5, -1], [np.pi / 2] * 3, [np.pi] * 3):
        angles = np.append(first, np.angle(np.exp(-1j * np.sum(first))))
        choices = (angles + turns)[np.abs((angles + turns).sum(axis=1)) < 1e-9]
        found = np.asarray(log(np.eye(4), with_angles(angles)), complex)
        assert_close(scipy.linalg.expm(found), with_angles(angles), tol)
        assert_close(np.trace(found), 0, tol)
        assert_close(np.linalg.norm(found), np.linalg.norm(choices, axis=1).min(), tol)


@slow
def test_the_distance_is_smooth_at_a_half_turn_and_beyond(dtype):
    manifold = rj.SpecialUnitary(3)
    grad = jax.jit(rj.grad(manifold.squared_dist, manifold))
    for angle in (np.pi, 3.6):
        angles = np.array([angle, -angle / 2, -angle / 2])
        basis = scipy.stats.unitary_group.rvs(3, random_state=0)
        expected = -2j * (basis * angles) @ basis.conj().T
        assert_close(
            grad(np.eye(3), with_angles(angles)), expected, by_precision(dtype, 1e-5, 1e-12)
        )


@pytest.mark.parametrize(
    "retraction", ["polar", *(pytest.param(name, marks=slow) for name in ("qr", "exp"))]
)
def test_steps_keep_the_determinant(retraction):
    manifold = rj.SpecialUnitary(4, retraction=retraction)

    @jax.jit
    def step(x):
        return manifold.retract(x, manifold.project(x, normal(4, 4) + 1j * normal(4, 4, seed=1)))

    end = np.asarray(step(with_angles([1, 2, -3, 0])), complex)
    assert_close([np.linalg.det(end), end.conj().T @ end], [1, np.eye(4)], 2e-6)


def test_a_unitary_matrix_of_another_determinant_is_no_point():
    assert not jax.jit(rj.SpecialUnitary(2).contains)(with_angles([0.01, 0]))


@pytest.mark.slow
@pytest.mark.parametrize("group", ["general-linear", "jaxlie"])
def test_a_symmetry_along_one_coordinate_does_not_stall_a_solve(group, x64):
    rng = np.random.default_rng(0)
    if group == "jaxlie":
        manifold, target = rj.LieGroup(jaxlie.SO3), np.array([0.3, 0.5, -1])
        least = (np.linalg.norm(target) - 1) ** 2

        def cost(turn):  # which ignores a turn about the third axis
            return jnp.sum((turn @ jnp.array([0.0, 0, 1]) - target) ** 2)
    else:
        manifold, covariance = rj.GeneralLinear(3), np.cov(rng.normal(size=(3, 20)))
        least = np.linalg.slogdet(covariance)[1]  # by Hadamard's inequality
        matrices = np.stack([covariance, np.diag(rng.uniform(1, 3, 3))])
        least += np.linalg.slogdet(matrices[1])[1]

        def cost(w):  # which ignores the size of each row
            variances = jnp.diagonal(w @ matrices @ w.T, axis1=1, axis2=2)
            return jnp.sum(jnp.log(variances)) - 4 * jnp.linalg.slogdet(w)[1]

    found = one_by_one(lambda k: rj.minimize(cost, manifold, manifold.random_point(k)))(keys(12))
    assert found.converged.all()
    assert_close(found.value, np.full(12, least), 1e-12)


def test_the_inverse_that_spares_the_threads_of_blas_is_numpy_s(x64):
    a, change = np.random.default_rng(0).normal(size=(2, 33, 33))
    expected = np.linalg.inv(a)
    found = jax.jit(lambda a, b: jax.jvp(inverse, (a,), (b,)))(a, change)
    assert_close(found, (expected, -expected @ change @ expected), 1e-8)


@pytest.mark.parametrize(
    "group", ["jaxlie", pytest.param("general-linear", marks=pytest.mark.slow)]
)
def test_a_very_soft_coordinate_is_not_taken_for_a_symmetry(group):
    """Both costs are least at 0, and start at a saddle whose way out is 1e8 times softer."""
    if group == "jaxlie":
        manifold, x0 = rj.LieGroup(jaxlie.SO3), jaxlie.SO3.identity()

        def cost(turn):
            return jnp.sum(turn.as_matrix()[:2, 2] ** 2) + 1e-8 * (1 + turn.as_matrix()[0, 0])
    else:
        manifold, x0 = rj.GeneralLinear(2), jnp.eye(2)

        def cost(w):
            return w[0, 1] ** 2 + w[1, 0] ** 2 + 1e-8 * jnp.sum(1 + jnp.cos(jnp.log(jnp.diag(w))))

    found = rj.minimize(cost, manifold, x0)
    assert found.converged and found.value < 1e-12
