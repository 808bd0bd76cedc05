"""A robot's poses, from noisy measurements of one relative to another."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemannjax._base import Point
from riemannjax.engine.solution import Solution
from riemannjax.least_squares import least_squares
from riemannjax.linalg.matrices import matmul
from riemannjax.losses import Loss, widened
from riemannjax.manifolds.groups.rigid_motions import SpecialEuclidean
from riemannjax.manifolds.product import Power
from riemannjax.objective.squares.cost import sum_of_squares
from riemannjax.objective.squares.indexed import Indexed, checked_loss
from riemannjax.problems import data
from riemannjax.problems.maps import chordal
from riemannjax.problems.pose_certificate import PoseCertificate, certify_poses
from riemannjax.problems.problem import Problem
from riemannjax.solvers.newton.levenberg_marquardt import LevenbergMarquardt


class _Edges(NamedTuple):
    ends: Any
    rotations: Any
    translations: Any
    rotation_weights: Any
    translation_weights: Any


def _misfit(poses: Any, rotation: Array, translation: Array, kappa: Array, tau: Array) -> Any:
    """Half its squared norm is the edge's cost."""
    (first, second), (origin, end) = poses
    turn = second - matmul(first, rotation)
    shift = end - origin - matmul(first, translation[:, None])[:, 0]
    return jnp.sqrt(2 * kappa) * turn, jnp.sqrt(2 * tau) * shift


def _residual(edges: _Edges, loss: Loss | None) -> Indexed:
    loss = None if loss is None else widened(loss, math.sqrt(2))
    return Indexed(_misfit, edges.ends, tuple(edges[1:]), loss=loss)


def _cost(x: Point, edges: _Edges, loss: Loss | None) -> Array:
    return sum_of_squares(_residual(edges, loss))(x)


class _PoseGraphProblem(Problem):
    def solve(self, x0: Point, **options: Any) -> Solution:
        """`least_squares` from x0, with any of its keywords. Pose 0 stays where it is."""
        edges, loss = self.args
        loss = checked_loss(options.pop("loss", loss))
        # The start is near the solution, and the softest modes of a long graph bear no damping.
        defaults: dict[str, Any] = {
            "fixed": [0],
            "solver": LevenbergMarquardt(initial_damping=1e-12),
        }
        return least_squares(_residual(edges, loss), self.manifold, x0, **defaults | options)

    def certify(self, x: Point, *, tol: float = 1e-4) -> PoseCertificate:
        """Try to prove that x is a global minimum. It runs on the host, in float64, outside `jit`.

        No point costs less than the result's `lower_bound`, whatever x is. `is_global` says that
        the cost at x exceeds it by at most `tol` of that cost, or else that x fits every edge to
        round-off. False proves nothing: under heavy noise even the optimum has no certificate.
        """
        edges, loss = self.args
        if loss is not None:
            raise ValueError("certify needs a pose graph without a loss: it bounds only squares.")
        return certify_poses(edges, x, tol)


def pose_graph(graph: Any, *, loss: Loss | None = None) -> _PoseGraphProblem:
    """Find the poses (Rᵢ, tᵢ) that fit a graph's measurements, by sparse least squares.

    The `value` is the cost of Rosen, Carlone, Bandeira and Leonard, "SE-Sync":
    Σ κ‖Rⱼ − RᵢR̃ᵢⱼ‖² + τ‖tⱼ − tᵢ − Rᵢt̃ᵢⱼ‖². A point of `Power(SpecialEuclidean(d), poses)` is the
    pair of all rotations and all translations. The `start` is chordal, with pose 0 at the origin.
    The problem's `solve` takes the keywords of `least_squares`, and holds pose 0 fixed.
    Its `certify(x)` gives a `lower_bound` on the cost, and whether that proves x `is_global`.

    Args:
        graph: an `rj.io.PoseGraph`, which must be connected. For a file's own cost, or one with
            landmarks or priors, use `slam`.
        loss: applies to each edge's term as its squared norm. False edges would ruin a chordal
            start, so `start` then follows the odometry: the tree of edges between the nearest ids.

    >>> import numpy as np, riemannjax as rj
    >>> ends, shifts = np.array([[0, 1], [1, 2], [0, 2]]), np.array([[1.0, 0], [1, 0], [5, 0]])
    >>> graph = rj.io.PoseGraph(ends, np.array([np.eye(2)] * 3), shifts, np.ones(3), np.ones(3))
    >>> problem = rj.problems.pose_graph(graph)
    >>> round(float(problem.solve(problem.start).value), 4)
    3.0
    """
    _refuse_what_only_slam_solves(graph)
    edges = _checked(graph)
    poses, dimension = int(edges.ends.max()) + 1, edges.translations.shape[1]
    trusted = slice(None) if loss is None else chordal.odometry(edges.ends, poses)
    start = _chordal_start(jax.tree.map(lambda a: a[trusted], edges), poses)
    edges, start = jax.tree.map(jnp.asarray, (edges, start))
    manifold = Power(SpecialEuclidean(dimension), poses)
    return _PoseGraphProblem(_cost, manifold, (edges, checked_loss(loss)), start)


def _checked(graph: Any) -> _Edges:
    measured = "rotations", "translations", "rotation_weights", "translation_weights"
    if not all(hasattr(graph, name) for name in ("ends", *measured)):
        raise TypeError(f"pose_graph takes a PoseGraph, as from rj.io.read_g2o, got {graph!r}.")
    ends, _ = data.connected_pairs(graph.ends)
    count = len(ends)
    size = data.real_array("translations", graph.translations, (count, None)).shape[1]
    shapes = (count, size, size), (count, size), (count,), (count,)
    for name, shape in zip(measured, shapes, strict=True):
        data.real_array(name, getattr(graph, name), shape)
    edges = _Edges(ends, **{name: np.asarray(getattr(graph, name), float) for name in measured})
    if min(edges.rotation_weights.min(), edges.translation_weights.min()) <= 0:
        raise ValueError("rotation_weights and translation_weights must be positive.")
    return edges


def _refuse_what_only_slam_solves(graph: Any) -> None:
    if (file := getattr(graph, "file", None)) is None:
        return
    others = [tag for tag in file.edges if tag not in ("EDGE_SE2", "EDGE_SE3:QUAT")]
    weights = np.minimum(graph.rotation_weights, graph.translation_weights)
    faults = {
        f"{', '.join(others)} lines": others,
        "landmarks": len(file.landmarks.ids),
        "more than one fixed pose": file.poses.fixed.sum() > 1,
        "information on translation or rotation that is not positive definite": any(weights <= 0),
        "poses that no path of edges joins": data.parts_of(graph.ends, graph.poses).any(),
    }
    for fault in filter(faults.get, faults):
        raise ValueError(f"pose_graph cannot express {fault}. Use rj.problems.slam for this file.")


def _chordal_start(edges: _Edges, poses: int) -> tuple[np.ndarray, np.ndarray]:
    """Fit the rotations, and then the translations."""
    same, held = np.eye(edges.translations.shape[1]), np.arange(poses) == 0
    guess = np.tile(same, (poses, 1, 1))
    turns = chordal.fit_rotations(edges.ends, edges.rotations, edges.rotation_weights, guess, held)
    shifts = turns[edges.ends[:, 0]] @ edges.translations[:, :, None]
    roots = np.sqrt(edges.translation_weights)[:, None, None] * same
    return turns, chordal.fit(edges.ends, same, shifts, roots, 0 * guess[:, :, :1], held)[:, :, 0]
