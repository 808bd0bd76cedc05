"""Optimization on Riemannian manifolds in JAX."""

from riemannjax import (
    hyperbolic,
    io,
    losses,
    old_paths,
    optim,
    penalties,
    plot,
    problems,
    spd,
    theory,
)
from riemannjax.checks.certificate import Certificate, Verdict, certify
from riemannjax.checks.derivatives import check_gradient, check_hessian
from riemannjax.checks.geometry import check_manifold
from riemannjax.checks.taylor import Check
from riemannjax.checks.uncertainty import Covariance, covariance
from riemannjax.engine import Solver, State, Stats, Status, Step, StepKind
from riemannjax.engine.solution import ConvergenceError, Solution
from riemannjax.least_squares import least_squares
from riemannjax.manifolds.definite.correlation import Correlation
from riemannjax.manifolds.definite.spd import SPD, UnitDeterminantSPD
from riemannjax.manifolds.flat.euclidean import AffineSubspace, Euclidean, SkewSymmetric, Symmetric
from riemannjax.manifolds.frames.flag import Flag
from riemannjax.manifolds.frames.generalized import GeneralizedGrassmann, GeneralizedStiefel
from riemannjax.manifolds.frames.orthonormal import Orthonormal
from riemannjax.manifolds.frames.stiefel import Grassmann, Stiefel
from riemannjax.manifolds.frames.symplectic import SymplecticStiefel
from riemannjax.manifolds.groups.essential import Essential
from riemannjax.manifolds.groups.general_linear import GeneralLinear
from riemannjax.manifolds.groups.lie_group import LieGroup
from riemannjax.manifolds.groups.rigid_motions import SpecialEuclidean
from riemannjax.manifolds.groups.rotations import SpecialOrthogonal, SpecialUnitary, Unitary
from riemannjax.manifolds.hyperbolic.hyperboloid import Hyperbolic
from riemannjax.manifolds.hyperbolic.poincare import PoincareBall
from riemannjax.manifolds.level_sets.submanifold import Submanifold
from riemannjax.manifolds.low_rank.fixed_rank import FixedRank
from riemannjax.manifolds.low_rank.psd import Elliptope, PSDFixedRank
from riemannjax.manifolds.low_rank.tensor_train import TensorTrain
from riemannjax.manifolds.low_rank.tucker import Tucker
from riemannjax.manifolds.manifold import Manifold
from riemannjax.manifolds.positive.doubly_stochastic import DoublyStochastic
from riemannjax.manifolds.positive.simplex import Positive, Simplex
from riemannjax.manifolds.product import Power, Product
from riemannjax.manifolds.spheres.shapes import KendallShape
from riemannjax.manifolds.spheres.sphere import ComplexCircle, Oblique, Sphere
from riemannjax.manifolds.spheres.subspace_sphere import SubspaceSphere
from riemannjax.manifolds.spheres.unit_norm import UnitNorm
from riemannjax.minimize import minimize
from riemannjax.multistart import Multistart, multistart
from riemannjax.objective import Objective
from riemannjax.objective.derivatives import grad, hvp, pullback, value_and_grad
from riemannjax.objective.host import from_numpy
from riemannjax.objective.squares.cost import sum_of_squares
from riemannjax.objective.squares.indexed import Indexed
from riemannjax.solvers.convex.geodesic_map_agd import GeodesicMapAGD
from riemannjax.solvers.convex.ragd import RAGD
from riemannjax.solvers.convex.reductions import Regularized, Restarted
from riemannjax.solvers.descent.conjugate_gradient import ConjugateGradient
from riemannjax.solvers.descent.gradient_descent import GradientDescent
from riemannjax.solvers.descent.lbfgs import LBFGS
from riemannjax.solvers.newton.arc import ARC
from riemannjax.solvers.newton.levenberg_marquardt import LevenbergMarquardt
from riemannjax.solvers.newton.trust_regions import TrustRegions
from riemannjax.solvers.nonconvex.backtracking_tagd import BacktrackingTAGD
from riemannjax.solvers.nonconvex.prgd import PRGD
from riemannjax.solvers.nonconvex.tagd import PTAGD, TAGD

old_paths.install()

__version__ = "0.1.0"

__all__ = [
    "ARC",
    "LBFGS",
    "PRGD",
    "PTAGD",
    "RAGD",
    "SPD",
    "TAGD",
    "AffineSubspace",
    "BacktrackingTAGD",
    "Certificate",
    "Check",
    "ComplexCircle",
    "ConjugateGradient",
    "ConvergenceError",
    "Correlation",
    "Covariance",
    "DoublyStochastic",
    "Elliptope",
    "Essential",
    "Euclidean",
    "FixedRank",
    "Flag",
    "GeneralLinear",
    "GeneralizedGrassmann",
    "GeneralizedStiefel",
    "GeodesicMapAGD",
    "GradientDescent",
    "Grassmann",
    "Hyperbolic",
    "Indexed",
    "KendallShape",
    "LevenbergMarquardt",
    "LieGroup",
    "Manifold",
    "Multistart",
    "Objective",
    "Oblique",
    "Orthonormal",
    "PSDFixedRank",
    "PoincareBall",
    "Positive",
    "Power",
    "Product",
    "Regularized",
    "Restarted",
    "Simplex",
    "SkewSymmetric",
    "Solution",
    "Solver",
    "SpecialEuclidean",
    "SpecialOrthogonal",
    "SpecialUnitary",
    "Sphere",
    "State",
    "Stats",
    "Status",
    "Step",
    "StepKind",
    "Stiefel",
    "Submanifold",
    "SubspaceSphere",
    "Symmetric",
    "SymplecticStiefel",
    "TensorTrain",
    "TrustRegions",
    "Tucker",
    "UnitDeterminantSPD",
    "UnitNorm",
    "Unitary",
    "Verdict",
    "certify",
    "check_gradient",
    "check_hessian",
    "check_manifold",
    "covariance",
    "from_numpy",
    "grad",
    "hvp",
    "hyperbolic",
    "io",
    "least_squares",
    "losses",
    "minimize",
    "multistart",
    "optim",
    "penalties",
    "plot",
    "problems",
    "pullback",
    "spd",
    "sum_of_squares",
    "theory",
    "value_and_grad",
]
