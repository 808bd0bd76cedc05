"""Ready-made problems, built from your arrays or generated from a key.

Most are those of Section 9 of Agarwal, Boumal, Bullins and Cartis, "Adaptive regularization with
cubics on manifolds". The generators' default sizes are the authors'. Building a problem reads its
data on the host, so do that outside `jit`; solving works anywhere.
"""

from riemannjax.problems.frechet import frechet_mean
from riemannjax.problems.low_rank import completion, random_completion
from riemannjax.problems.maps.problem import slam
from riemannjax.problems.max_cut import maxcut, random_maxcut
from riemannjax.problems.pose_graphs import pose_graph
from riemannjax.problems.problem import Problem
from riemannjax.problems.quadratic import quadratic_form
from riemannjax.problems.sdp.interface import SemidefiniteSolution, semidefinite
from riemannjax.problems.shape_fit import random_shapefit, shapefit
from riemannjax.problems.sources import ica, joint_diagonalization
from riemannjax.problems.spectral import random_subspace, random_svd, subspace, svd
from riemannjax.problems.synchronization import random_rotations, rotations
from riemannjax.problems.tensors import tensor_completion

__all__ = [
    "Problem",
    "SemidefiniteSolution",
    "completion",
    "frechet_mean",
    "ica",
    "joint_diagonalization",
    "maxcut",
    "pose_graph",
    "quadratic_form",
    "random_completion",
    "random_maxcut",
    "random_rotations",
    "random_shapefit",
    "random_subspace",
    "random_svd",
    "rotations",
    "semidefinite",
    "shapefit",
    "slam",
    "subspace",
    "svd",
    "tensor_completion",
]
