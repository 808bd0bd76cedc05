"""What a g2o file holds."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np


class Vertices(NamedTuple):
    """The poses or the landmarks, in the order of their ids."""

    ids: np.ndarray
    #: A row of the file's numbers for each; NaN for one that only edges name.
    values: np.ndarray
    #: Whether a `FIX` names it.
    fixed: np.ndarray


class Edges(NamedTuple):
    """The edges with one tag, in the file's order."""

    #: The places in `Vertices` of each edge's poses and landmarks, in up to two columns.
    poses: np.ndarray
    landmarks: np.ndarray
    #: A row of the file's numbers for each measurement.
    values: np.ndarray
    information: np.ndarray
    #: The sensor's pose on each of `poses`, of shape (edges, offsets, numbers), if the tag has any.
    offsets: np.ndarray


class G2oFile(NamedTuple):
    poses: Vertices
    landmarks: Vertices
    edges: dict[str, Edges]
    text: str

    def __repr__(self) -> str:
        counts = {"poses": len(self.poses.ids), "landmarks": len(self.landmarks.ids)}
        counts |= {tag: len(edges.values) for tag, edges in self.edges.items()}
        return f"G2oFile({', '.join(f'{count} {name}' for name, count in counts.items())})"


class _WithFile:
    """Keeps the file out of the fields, so that graphs read and made are pytrees of one form."""

    __slots__ = ("_file",)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_file": getattr(self, "_file", None)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PoseGraph(_WithFile):
    """For each edge (i, j), the measured pose of j in the frame of i, and its two weights.

    An edge's cost is κ‖Rⱼ − RᵢR̃ᵢⱼ‖² + τ‖tⱼ − tᵢ − Rᵢt̃ᵢⱼ‖², as in Rosen, Carlone, Bandeira and
    Leonard (2019). The graph is a pytree, and every leaf has the edges on its first axis.
    One that was read also has the whole `file`.

    Attributes:
        ends: The poses i and j, counted from 0, of shape (edges, 2).
        rotations: R̃ᵢⱼ, of shape (edges, dimension, dimension).
        translations: t̃ᵢⱼ, of shape (edges, dimension).
        rotation_weights: κ, of shape (edges,).
        translation_weights: τ, of shape (edges,).
    """

    ends: np.ndarray
    rotations: np.ndarray
    translations: np.ndarray
    rotation_weights: np.ndarray
    translation_weights: np.ndarray

    @property
    def file(self) -> G2oFile | None:
        """All that `read_g2o` found; `None` for a graph that was made or changed in another way.

        Its `poses` and `landmarks` each have `ids`, `values` and `fixed`. Its `edges` map each tag
        to `poses`, `landmarks`, `values`, `information` and `offsets`.
        """
        return getattr(self, "_file", None)

    @property
    def poses(self) -> int:
        """The number of poses. Without a `file` it is read from `ends`, which must be concrete."""
        return int(self.ends.max()) + 1 if self.file is None else len(self.file.poses.ids)

    @property
    def dimension(self) -> int:
        """2 or 3."""
        return self.translations.shape[-1]


def graph_of(file: G2oFile, *fields: np.ndarray) -> PoseGraph:
    graph = PoseGraph(*fields)
    object.__setattr__(graph, "_file", file)
    return graph
