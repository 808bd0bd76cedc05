"""Starts for a map, and the vertices that hold its frame. All is in NumPy.

The nodes are the poses, then the landmarks, and last the world's frame, from which priors start.
"""

from typing import NamedTuple

import jax
import numpy as np

from riemannjax.problems.data import parts_of
from riemannjax.problems.maps import chordal
from riemannjax.problems.maps.edges import Pose, Term

# A bearing counts as a position one unit away, with these factors on its root along the ray and
# across it. So rays that cross place a landmark, and hardly move what other edges have placed.
_BEARING = np.diag([1e-5, 1e-2])


class Links(NamedTuple):
    """The edges of all tags in one form. Each asks that Rⱼ = Rᵢ·turn, with a weight, and that
    tⱼ + Rⱼ·lever = tᵢ + Rᵢ·shift, with the information's root in the frame of i."""

    ends: np.ndarray
    turns: np.ndarray
    weights: np.ndarray
    levers: np.ndarray
    shifts: np.ndarray
    roots: np.ndarray


def links_of(terms: list[Term], poses: int, world: int, dimension: int) -> Links:
    def of_term(term: Term) -> Links:
        count, (turn, shift) = len(term.root), term.measured
        none = np.zeros((count, 0), int)
        picked = term.indices.get("poses", none), poses + term.indices.get("landmarks", none)
        ends = np.hstack([np.full((count, 1), world), *picked])[:, -2:]
        same = np.tile(np.eye(dimension), (count, 1, 1)), np.zeros((count, dimension))
        # An end without an offset gets the identity. A prior's first end is the world.
        offsets = [same, *term.offsets] if ends[0, 0] == world else list(term.offsets)
        (axes, origin), (mount, lever) = [*offsets, same, same][:2]
        turn, information = same[0] if turn is None else turn, term.root.mT @ term.root
        if shift is None:
            shift, roots = turn[:, :, 0], term.root * _BEARING
        else:
            roots = np.linalg.qr(term.root[:, :, :dimension], mode="r")
        diagonal = np.diagonal(information, axis1=1, axis2=2)
        return Links(
            ends,
            axes @ turn @ mount.mT,
            diagonal[:, dimension:].sum(axis=1),
            lever,
            origin + _times(axes, shift),
            roots @ (axes @ turn).mT,
        )

    return jax.tree.map(lambda *parts: np.concatenate(parts), *map(of_term, terms))


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def held_nodes(links: Links, fixed: np.ndarray) -> np.ndarray:
    """The fixed nodes, and the first of each part that has neither a fixed one nor a prior."""
    informative = (links.weights > 0) | links.roots.any(axis=(1, 2))
    return fixed | chordal.firsts_of_loose_parts(links.ends[informative], fixed)


def without_loop_closures(links: Links, poses: int) -> Links:
    between_poses = np.flatnonzero(links.ends.max(axis=1) < poses)
    closures = np.delete(between_poses, chordal.odometry(links.ends[between_poses], poses))
    return jax.tree.map(lambda a: np.delete(a, closures, axis=0), links)


def fitted(links: Links, guess: Pose, held: np.ndarray, poses: int) -> Pose:
    """The chordal estimate of the nodes that are not held: rotations first, then positions."""
    rotations = chordal.fit_rotations(links.ends, links.turns, links.weights, guess[0], held)
    rotations = _oriented(links, rotations, guess[1], held, poses)
    roots = links.roots @ rotations[links.ends[:, 0]].mT
    return rotations, _positions(links, _arms(links, rotations).sum(axis=1), roots, guess[1], held)


def _arms(links: Links, rotations: np.ndarray) -> np.ndarray:
    """What each end's rotation adds to the tⱼ − tᵢ that an edge asks for."""
    first, second = rotations[links.ends.T]
    return np.stack([_times(first, links.shifts), -_times(second, links.levers)], axis=1)


def _positions(
    links: Links, gaps: np.ndarray, roots: np.ndarray, guess: np.ndarray, held: np.ndarray
) -> np.ndarray:
    same = np.eye(gaps.shape[1])
    return chordal.fit(links.ends, same, gaps[..., None], roots, guess[..., None], held)[..., 0]


def _oriented(
    links: Links, rotations: np.ndarray, guess: np.ndarray, held: np.ndarray, poses: int
) -> np.ndarray:
    """Turn each part whose rotations nothing holds, so that it fits positions such as GPS fixes.

    With isotropic weights and the best positions, the cost is linear in a part's turn. Its slope
    comes from the misfits that remain when the part's arms are left out.
    """
    parts = parts_of(links.ends[links.weights > 0], len(held))
    is_loose = ~np.isin(parts, parts[held]) & (np.arange(len(held)) < poses)
    if not is_loose.any():
        return rotations
    arms, same = _arms(links, rotations), np.eye(guess.shape[1])
    weights = np.sum(links.roots**2, axis=(1, 2), keepdims=True)
    gaps = np.sum(arms * ~is_loose[links.ends, None], axis=1)
    first, second = _positions(links, gaps, weights**0.5 * same, guess, held)[links.ends.T]
    # Adding a little of the present arms leaves a part unturned if no position says otherwise.
    targets = (second - first - gaps)[:, None] + 1e-7 * arms
    slopes = np.zeros_like(rotations)
    np.add.at(slopes, parts[links.ends], (weights * targets)[..., None] * arms[..., None, :])
    turned = chordal.nearest_rotations(slopes)[parts] @ rotations
    return np.where(is_loose[:, None, None], turned, rotations)
