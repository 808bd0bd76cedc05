import dataclasses

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import shared_data

import riemannjax as rj
from riemannjax.problems import pose_certificate


def turned(angles):
    """Rotations from rows of one angle, or of a rotation vector."""
    if angles.shape[1] == 3:
        return Rotation.from_rotvec(angles).as_matrix()
    return Rotation.from_euler("z", angles).as_matrix()[:, :2, :2]


def misfits(graph, x):
    (rotations, places), (i, j) = (np.asarray(part, float) for part in x), graph.ends.T
    turns = rotations[j] - rotations[i] @ graph.rotations
    shifts = places[j] - places[i] - np.einsum("eab,eb->ea", rotations[i], graph.translations)
    return np.append(
        np.sqrt(graph.rotation_weights)[:, None, None] * turns,
        np.sqrt(graph.translation_weights)[:, None] * shifts,
    )


def cost(graph, x):
    return np.sum(misfits(graph, x) ** 2)


def moved(x, steps):
    """`steps` has a row for each pose, with its shift and then its angles."""
    shifts, angles = np.split(steps, [x[1].shape[1]], axis=1)
    return x[0] @ turned(angles), x[1] + shifts


def jostled(x, rng, size):
    poses, dimension = x[1].shape
    return moved(x, rng.normal(0, size, (poses, 3 * dimension - 3)))


def random_graph(rng, dimension, noise, poses=6):
    """A path with three more edges, and the poses that it measures."""
    origin = np.array([np.eye(dimension)] * poses), np.zeros((poses, dimension))
    rotations, places = truth = jostled(origin, rng, 2)
    more = [rng.choice(poses, 2, replace=False) for _ in range(3)]
    i, j = (ends := np.vstack([np.c_[: poses - 1, 1:poses], more])).T
    shifts = np.einsum("eba,eb->ea", rotations[i], places[j] - places[i])
    measured = jostled((rotations[i].mT @ rotations[j], shifts), rng, noise)
    return rj.io.PoseGraph(ends, *measured, *10 ** rng.uniform(-1, 1, (2, len(ends)))), truth


def minimum(graph, x):
    """The local minimum that SciPy finds from x."""
    shape = graph.poses, 3 * graph.dimension - 3
    found = scipy.optimize.least_squares(
        lambda steps: misfits(graph, moved(x, steps.reshape(shape))),
        np.zeros(shape).ravel(),
        method="lm",
        ftol=1e-13,
    )
    return moved(x, found.x.reshape(shape))


def ring(poses=12, twist=0.0):
    """Each edge measures a turn by `twist`, and no shift."""
    ends = np.c_[:poses, np.roll(np.arange(poses), -1)]
    turns, ones = turned(np.full((poses, 1), twist)), np.ones(poses)
    return rj.io.PoseGraph(ends, turns, np.zeros((poses, 2)), ones, ones)


def wound(times, poses=12):
    """A local minimum of the ring, while neighbours differ by less than a right angle."""
    return turned(2 * np.pi * times * np.arange(poses)[:, None] / poses), np.zeros((poses, 2))


def certify(graph, x, **options):
    return rj.problems.pose_graph(graph).certify(x, **options)


def dense_bound(graph, x):
    """tr Λ and the shortfall dn·λ of Rosen et al., with the translations eliminated."""
    n, d = graph.poses, graph.dimension
    columns = np.eye(n * d + n)
    turns, places = columns[: n * d].reshape(n, d, -1), columns[n * d :]
    form = 0
    for (i, j), rotation, shift, kappa, tau in zip(*dataclasses.astuple(graph), strict=True):
        turn, step = turns[j] - rotation.T @ turns[i], places[j] - places[i] - shift @ turns[i]
        form = form + kappa * turn.T @ turn + tau * np.outer(step, step)
    coupling, laplacian = form[: n * d, n * d + 1 :], form[n * d + 1 :, n * d + 1 :]
    reduced = form[: n * d, : n * d] - coupling @ np.linalg.solve(laplacian, coupling.T)
    rotations = np.hstack(x[0])
    blocks = reduced @ rotations.T @ rotations * np.kron(np.eye(n), np.ones((d, d)))
    least = np.linalg.eigvalsh(reduced - (blocks + blocks.T) / 2)[0]
    return np.trace(blocks), -n * d * least


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("distance", [0, 1e-4, 1e-3, 1e-2, 1])
def test_the_bound_follows_the_least_eigenvalue(dimension, distance, x64):
    rng = np.random.default_rng(0)
    graph, truth = random_graph(rng, dimension, 0.1)
    x = jostled(minimum(graph, truth), rng, distance)
    trace, shortfall = dense_bound(graph, x)
    found = certify(graph, x)
    assert max(0, trace - max(10 * shortfall, 1e-4 * trace)) <= found.lower_bound
    assert found.lower_bound <= max(0, trace - shortfall)
    assert found.value == pytest.approx(cost(graph, x), rel=1e-12)
    assert found.is_global or distance > 0


@given(
    seed=st.integers(0, 2**32),
    dimension=st.sampled_from([2, 3]),
    noise=st.sampled_from([1e-5, 0.01, 0.3, 2]),
    unit=st.sampled_from([1e-6, 1, 1e6]),
    weight=st.sampled_from([1e-12, 1, 1e12]),
    offset=st.sampled_from([0, 1e7]),
)
def check_the_bound_is_below_every_cost(seed, dimension, noise, unit, weight, offset):
    rng = np.random.default_rng(seed)
    graph, truth = random_graph(rng, dimension, noise)
    minima = [minimum(graph, start) for start in (truth, jostled(truth, rng, 3))]
    points = [jostled(x, rng, size) for x in minima for size in (0, 1e-6, 1e-3, 0.03, 3)]
    points += [(x[0], 2 * x[1]) for x in minima]
    points = [(rotations, unit * (places + offset)) for rotations, places in points]
    points += [tuple(part.astype(np.float32) for part in points[0])]
    least = weight * min(cost(graph, x) for x in minima)
    weights = weight * graph.rotation_weights, weight * graph.translation_weights / unit**2
    graph = rj.io.PoseGraph(graph.ends, graph.rotations, unit * graph.translations, *weights)
    problem = rj.problems.pose_graph(graph)
    for x in points:
        found = problem.certify(x)
        assert 0 <= found.lower_bound <= least
        assert not found.is_global or (1 - 1e-4) * cost(graph, x) <= least


def test_the_bound_is_below_every_cost(x64):
    check_the_bound_is_below_every_cost()


@pytest.mark.parametrize("twist", [0, 0.1, 0.25])
def test_a_ring_that_is_wound_up_is_only_a_local_minimum(twist, x64):
    graph, optimum = ring(twist=twist), 48 * (1 - np.cos(twist))
    assert cost(graph, minimum(graph, wound(1))) == pytest.approx(cost(graph, wound(1)))
    local, best = certify(graph, wound(1)), certify(graph, wound(0))
    assert local.is_global is False and not local and local.lower_bound <= optimum
    assert best.is_global is True and best and (1 - 1e-4) * optimum <= best.lower_bound <= optimum


def test_the_tolerance_is_relative_to_the_cost(x64):
    graph, (rotations, places) = ring(twist=0.1), wound(0)
    places[3, 0] = np.sqrt(1e-3 * cost(graph, wound(0)) / 2)  # it stretches two edges
    assert not certify(graph, (rotations, places), tol=0.9e-3)
    assert certify(graph, (rotations, places), tol=3e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_and_the_frame_do_not_matter(unit, x64):
    graph, truth = random_graph(np.random.default_rng(1), 3, 0.05)
    rotations, places = minimum(graph, truth)
    frame, weights = turned(np.ones((1, 3)))[0], graph.translation_weights / unit**2
    graph = dataclasses.replace(
        graph, translations=unit * graph.translations, translation_weights=weights
    )
    assert certify(graph, (frame @ rotations, unit * (places @ frame.T + 5e6)))


@pytest.mark.parametrize("dimension", [2, 3])
def test_an_optimum_of_zero(dimension, dtype):
    rng = np.random.default_rng(2)
    graph, truth = random_graph(rng, dimension, 0)
    found = certify(graph, tuple(part.astype(dtype) for part in truth))
    assert found.is_global and found.lower_bound == 0
    near = jostled(truth, rng, 1e-4 if dtype == np.float32 else 1e-8)
    assert not certify(graph, near)
    assert not certify(graph, (truth[0], near[1] + 1e6))


def test_a_heavy_edge_excuses_no_other(x64):
    graph = ring()
    ends, weights = np.vstack([graph.ends, [0, 12]]), np.append(np.ones(12), 1e30)
    graph = rj.io.PoseGraph(ends, turned(np.zeros((13, 1))), np.zeros((13, 2)), weights, weights)
    found = certify(graph, tuple(part[np.r_[:12, 0]] for part in wound(1)))
    assert not found.is_global and found.lower_bound == 0


def test_shrunken_rotations_earn_nothing(x64):
    graph = ring(twist=0.1)
    rotations, places = moved(wound(0), np.eye(12, 3, 2) * 0.003)
    x = (1 - 9e-5) * rotations, places
    assert cost(graph, x) < cost(graph, wound(0)) < (1 - 1e-4) * cost(graph, (rotations, places))
    assert not certify(graph, x)


@pytest.mark.parametrize("matrix", [[[0, 1], [1, 0]], [[1, 1], [1, 1]], [[1, 2], [2, 1]]])
def test_matrices_that_are_not_definite(matrix):
    """SuperLU swaps the rows of the first, and then finds only positive pivots."""
    assert not pose_certificate._is_definite(scipy.sparse.csc_array(np.array(matrix, float)))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda r, t: (r[1:], t[1:]), r"shapes \[\(12, 2, 2\), \(12, 2\)\], got \[\(11"),
        (lambda r, t: (t, r), "shapes"),
        (lambda r, t: r, "got ndarray"),
        (lambda r, t: (r, t + np.nan), "finite"),
        (lambda r, t: (r + np.inf, t), "finite"),
        (lambda r, t: (r + 0j, t), "real"),
        (lambda r, t: (0.99 * r, t), "off the manifold: pose 0"),
        (lambda r, t: (r * [1, -1], t), "off the manifold"),
    ],
)
def test_a_bad_point_is_refused(change, words):
    with pytest.raises(ValueError, match=words):
        certify(ring(), change(*wound(0)))


def test_a_loss_and_a_bad_tolerance_are_refused():
    with pytest.raises(ValueError, match="without a loss"):
        rj.problems.pose_graph(ring(), loss=rj.losses.Huber()).certify(wound(0))
    for tol in 0, 1, np.nan:
        with pytest.raises(ValueError, match="tol must be"):
            certify(ring(), wound(0), tol=tol)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("smallGrid3D", 1025.39806),
        ("intel", 52.348227),
        ("sphere2500", 1687.00581),
        ("parking-garage", 1.2625247),
    ],
)
def test_published_optima_are_global(name, optimum, dtype):
    problem = rj.problems.pose_graph(rj.io.read_g2o(shared_data(f"g2o/{name}.g2o")))
    found, start = problem.certify(problem.solve(problem.start).x), problem.certify(problem.start)
    assert found.is_global and (1 - 1e-4) * optimum <= found.lower_bound <= optimum
    assert not start.is_global and start.lower_bound <= optimum
