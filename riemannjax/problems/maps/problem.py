"""`slam`: a g2o file's poses and landmarks, by sparse least squares."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemannjax._base import Point, static
from riemannjax.checks.uncertainty import Covariance, covariance
from riemannjax.engine.solution import Solution
from riemannjax.least_squares import least_squares
from riemannjax.linalg.matrices import gram, matmul
from riemannjax.losses import Loss, widened
from riemannjax.manifolds.flat.euclidean import Euclidean
from riemannjax.manifolds.groups.rigid_motions import SpecialEuclidean
from riemannjax.manifolds.product import Power, Product
from riemannjax.objective.squares.cost import sum_of_squares
from riemannjax.objective.squares.indexed import Indexed, checked_loss
from riemannjax.problems import data
from riemannjax.problems.maps import starts
from riemannjax.problems.maps.edges import Pose, Term, pose_of, term_of, turn_error, weighted_error
from riemannjax.problems.problem import Problem
from riemannjax.solvers.newton.levenberg_marquardt import LevenbergMarquardt

# `covariance` gives the joint matrix, so the marginals of many vertices are taken in groups.
_VERTICES_AT_ONCE = 16


def _residual(terms: dict[str, Term], loss: Loss | None) -> list[Indexed]:
    loss = None if loss is None else widened(loss, math.sqrt(2))
    return [
        Indexed(weighted_error, terms[tag].indices, terms[tag][1:], loss=loss)
        for tag in sorted(terms)
    ]


def _cost(x: Point, terms: dict[str, Term], loss: Loss | None) -> Array:
    return sum_of_squares(_residual(terms, loss))(x)


class _MapProblem(Problem):
    #: For "poses" and "landmarks": the file's ids, and the places of those that stay.
    ids: tuple[tuple[str, tuple[int, ...]], ...] = static(default=())
    held: tuple[tuple[str, tuple[int, ...]], ...] = static(default=())

    @property
    def _fixed(self) -> dict[str, np.ndarray]:
        return {name: np.array(places, int) for name, places in self.held}

    def solve(self, x0: Point, **options: Any) -> Solution:
        """`least_squares` from x0, with any of its keywords. Held vertices stay as in x0."""
        terms, loss = self.args
        residual = _residual(terms, checked_loss(options.pop("loss", loss)))
        # A long graph bends so easily that the default damping would slow every step.
        solver = LevenbergMarquardt(initial_damping=1e-12)
        defaults: dict[str, Any] = {"fixed": self._fixed, "solver": solver}
        return least_squares(residual, self.manifold, x0, **defaults | options)

    def marginals(self, x: Point, ids: Sequence[int]) -> list[Array]:
        """The covariance of each of these vertices at the solution x, given the held ones.

        A pose's is that of its error as an edge would state it: a translation in its own frame,
        and then the angle or the quaternion's vector part. A landmark's is in the world's frame.
        The rows and columns of what the edges leave undetermined are infinite.
        """
        places = {
            own: (name, place)
            for name, known in sorted(self.ids)  # an id of both kinds means the pose
            for place, own in enumerate(known)
        }
        if np.ndim(ids) != 1:
            raise TypeError(f"ids must be a sequence of the file's ids, got {ids!r}.")
        ids = ids.tolist() if hasattr(ids, "tolist") else list(ids)
        if unknown := [own for own in ids if own not in places]:
            raise ValueError(f"The graph has no vertex with the id {unknown[0]!r}.")
        residual = _residual(*self.args)
        found: dict[int, Array] = {}
        for name, _ in self.ids:
            wanted = [own for own in dict.fromkeys(ids) if places[own][0] == name]
            size = min(len(wanted), _VERTICES_AT_ONCE)
            for first in range(0, len(wanted), _VERTICES_AT_ONCE):
                group = wanted[first : first + size]
                of = {name: np.resize([places[own][1] for own in group], size)}
                # The residuals carry a factor of √2, so that half their squares add up to χ².
                joint = covariance(residual, self.manifold, x, fixed=self._fixed, variance=2, of=of)
                found |= dict(zip(group, _blocks(joint, x[name], of[name]), strict=False))
        return [found[own] for own in ids]

    def with_edges(self, tag: str, *, values: Any = None, information: Any = None) -> "_MapProblem":
        """The same problem and start, with other numbers for the edges with this tag.

        They have the shapes of those in `graph.file.edges[tag]`, and may be traced, so that the
        answer has derivatives with respect to them. The information must be positive definite.
        """
        terms, loss = self.args
        if tag not in terms:
            raise ValueError(f"The graph has edges with the tags {list(terms)}, but got {tag!r}.")
        term = terms[tag]
        (count, size, _), (turn, shift) = term.root.shape, term.measured
        if values is not None:
            values = data.real_array("values", values, (count, 7 if size == 6 else size))
            dimension = (shift if turn is None else turn).shape[1]
            term = term._replace(measured=pose_of(values, dimension))
        if information is not None:
            information = data.real_array("information", information, term.root.shape)
            term = term._replace(root=jnp.linalg.cholesky(information, upper=True))
        return self._replace(args=(terms | {tag: term}, loss))


@jax.jit
def _blocks(joint: Covariance, vertices: Any, places: Array) -> list[Array]:
    """Each vertex's own block, in the coordinates of an edge's error."""
    (basis,), count = joint.basis.values(), len(places)
    size, each = len(joint.matrix) // count, jnp.arange(count)
    blocks = joint.matrix.reshape(count, size, count, size)[each, :, each]
    if not isinstance(basis, tuple):
        return list(blocks)

    def error(rotation: Array, turn: Array, shift: Array) -> Array:
        rate = jax.jvp(lambda r: turn_error(gram(rotation, r)), (rotation,), (turn,))[1]
        return jnp.concatenate([gram(rotation, shift[:, None])[:, 0], rate])

    def converted(block: Array, rotation: Array, turns: Array, shifts: Array) -> Array:
        rates = jax.vmap(error, (None, 0, 0))(rotation, turns, shifts)
        is_lost = jnp.any((jnp.abs(rates) > 0.01) & jnp.isinf(jnp.diag(block))[:, None], axis=0)
        block = matmul(rates.T, jnp.where(jnp.isinf(block), 0, block), rates)
        return jnp.where(is_lost | is_lost[:, None], jnp.inf, block)

    own = [a.reshape(count, size, *a.shape[1:])[each, :, each] for a in basis]
    return list(jax.vmap(converted)(blocks, vertices[0][places], *own))


def slam(graph: Any, *, loss: Loss | None = None) -> _MapProblem:
    """Find the poses and landmarks that fit a g2o file, for the cost that the file states.

    The `value` is g2o's χ² = Σ eᵀΩe, with each edge's error e and whole information Ω. A point is
    a dict. Its "poses" are the pair of all rotations and all translations, and its "landmarks" are
    the rows of a matrix, in the order of the file's ids. A kind that the file lacks has no key.

    The `start` is the better of the file's vertices and a chordal estimate. `solve` takes the
    keywords of `least_squares`. It holds each vertex that a `FIX` names, and the first pose of each
    connected part that has neither that nor a prior. `marginals(x, ids)` gives covariances, and
    `with_edges(tag, values=..., information=...)` changes the data, as for derivatives.

    Args:
        graph: the result of `rj.io.read_g2o`.
        loss: applies to each edge's χ². False edges would ruin a chordal estimate, so the odometry
            is then a third candidate for the start.

    >>> import pathlib, tempfile, riemannjax as rj
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "graph.g2o")
    ...     _ = path.write_text("EDGE_SE2 0 1 1 0 0 3 0 0 1 0 1\\nEDGE_SE2 0 1 0 1 0 1 0 0 3 0 1")
    ...     problem = rj.problems.slam(rj.io.read_g2o(path))
    >>> solution = problem.solve(problem.start)
    >>> round(float(solution.value), 4), solution.x["poses"][1][1].round(4).tolist()
    (1.5, [0.75, 0.75])
    """
    if (file := getattr(graph, "file", None)) is None:
        raise TypeError(
            "slam takes a graph just as rj.io.read_g2o returned it. One that was made or changed "
            "in another way has no information matrices: pass it to pose_graph."
        )
    loss, dimension = checked_loss(loss), graph.dimension
    terms = {tag: term_of(edges, dimension) for tag, edges in file.edges.items()}
    guess, is_given, fixed = _nodes(file, dimension)
    poses, world = len(file.poses.ids), len(fixed) - 1
    links = starts.links_of(list(terms.values()), poses, world, dimension)
    held = starts.held_nodes(links, fixed)
    plans = [(links, held | is_given), (links, held)]
    if loss is not None:
        plans.append((starts.without_loop_closures(links, poses), held))
    candidates = [starts.fitted(used, guess, kept, poses) for used, kept in plans]

    def by_kind(of_poses: Any, of_landmarks: Any) -> dict[str, Any]:
        kinds = {"poses": (of_poses, poses), "landmarks": (of_landmarks, world - poses)}
        return {name: part for name, (part, count) in kinds.items() if count}

    rotations, positions = map(np.stack, zip(*candidates, strict=True))
    points = by_kind((rotations[:, :poses], positions[:, :poses]), positions[:, poses:world])
    factors = by_kind(
        Power(SpecialEuclidean(dimension), max(poses, 1)),
        Euclidean(max(world - poses, 1), dimension),
    )
    terms, points = jax.tree.map(jnp.asarray, (terms, points))
    ids = by_kind(file.poses.ids, file.landmarks.ids)
    places = by_kind(np.flatnonzero(held[:poses]), np.flatnonzero(held[poses:world]))
    frozen = [tuple((k, tuple(a.tolist())) for k, a in own.items()) for own in (ids, places)]
    return _MapProblem(_cost, Product(factors), (terms, loss), _best(points, terms, loss), *frozen)


def _nodes(file: Any, dimension: int) -> tuple[Pose, np.ndarray, np.ndarray]:
    """For the poses, the landmarks and the world: where each is, whether the file says so, and
    whether it is fixed. The rest are at the origin."""
    poses, landmarks = file.poses, file.landmarks
    padding = [(0, 1), (0, poses.values.shape[1] - dimension)]
    values = np.vstack([poses.values, np.pad(landmarks.values, padding)])
    is_given, fixed = ~np.isnan(values[:, 0]), np.r_[poses.fixed, landmarks.fixed, True]
    if np.any(fixed & ~is_given) and fixed[:-1].sum() > 1:
        lost = np.r_[poses.ids, landmarks.ids][np.argmax(fixed & ~is_given)]
        raise ValueError(f"FIX holds several vertices, but no line says where vertex {lost} is.")
    return pose_of(np.nan_to_num(values), dimension), is_given, fixed


@jax.jit
def _best(points: Point, terms: dict[str, Term], loss: Loss | None) -> Point:
    costs = jax.lax.map(lambda x: _cost(x, terms, loss), points)
    return jax.tree.map(lambda a: a[jnp.nanargmin(costs)], points)
