"""The manifolds over which the contract suite runs. A new manifold joins by a line here."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import jaxlie
import numpy as np

import riemannjax as rj


class Case(NamedTuple):
    #: Builds the manifold in the current precision.
    build: Callable[[], rj.Manifold]
    #: The operations that it must refuse.
    lacks: tuple[str, ...] = ()
    #: A function of the point that does not depend on which arrays represent it.
    embed: Callable = lambda x: x
    retraction_order: int = 2
    isometric_transport: bool = True
    #: A step over which geodesics from random points stay shortest. A boundary may be close.
    step: float = 0.7


def projector(x):
    return x @ jnp.conj(x).T


def block_projectors(x):
    return projector(x[:, :1]), projector(x[:, 1:])


def lengths_and_volume(x):
    """Rotations keep both, and a reflection changes the sign of the second."""
    return projector(x), jnp.linalg.det(x[: x.shape[1]])


def quadric_and_wave(x, weights):
    return jnp.sum(weights * x**2) - 9, x[0] - jnp.sin(x[1] / 2)


_EQUATIONS = np.random.default_rng(0).standard_normal((2, 3, 2))
_COLUMNS = np.random.default_rng(1).standard_normal((2, 5, 3))
_COMPLEX_COLUMNS = _COLUMNS[0] + 1j * _COLUMNS[1]
_SIGNALS = np.random.default_rng(2).standard_normal((3, 20))
_FRAME = {"isometric_transport": False}
_NO_LOG = {"lacks": ("log", "dist"), "isometric_transport": False}
_SUBSPACE = {"embed": projector, "isometric_transport": False}
_NO_GEODESICS = {"lacks": ("exp", "log", "dist"), "isometric_transport": False}


def factored(manifold):
    return Case(lambda: manifold, embed=manifold.to_dense, **_NO_GEODESICS)


CASES = {
    "euclidean": Case(lambda: rj.Euclidean(3, 2)),
    "affine": Case(lambda: rj.AffineSubspace(_EQUATIONS, [1, -2])),
    "sphere": Case(lambda: rj.Sphere(5)),
    "oblique": Case(lambda: rj.Oblique(4, 3, retraction="exp")),
    "stiefel": Case(lambda: rj.Stiefel(6, 3), **_FRAME),
    "stiefel-qr": Case(lambda: rj.Stiefel(5, 2, retraction="qr"), retraction_order=1, **_FRAME),
    "grassmann": Case(lambda: rj.Grassmann(5, 3), **_SUBSPACE),
    "so3": Case(lambda: rj.SpecialOrthogonal(3)),
    "so5": Case(lambda: rj.SpecialOrthogonal(5)),
    "spd": Case(lambda: rj.SPD(3)),
    "hyperbolic": Case(lambda: rj.Hyperbolic(3, curvature=-0.5)),
    "product": Case(
        lambda: rj.Product(
            {"a": rj.Sphere(3), "b": (rj.Euclidean(), rj.Power(rj.Hyperbolic(2), 2))}
        )
    ),
    "like-factors": Case(lambda: rj.Product([rj.Sphere(3), rj.Euclidean(2)] * 3)),
    "fixed-rank": factored(rj.FixedRank(5, 4, 2)),
    "se2": Case(lambda: rj.SpecialEuclidean(2)),
    "submanifold": Case(
        lambda: rj.Submanifold(quadric_and_wave, 5, args=(np.linspace(1, 2, 5),)), **_NO_GEODESICS
    ),
    "complex-euclidean": Case(lambda: rj.Euclidean(2, field=complex)),
    "complex-oblique": Case(lambda: rj.Oblique(2, 3, field=complex)),
    "complex-stiefel": Case(lambda: rj.Stiefel(4, 2, field=complex), **_FRAME),
    "complex-grassmann": Case(lambda: rj.Grassmann(4, 2, field=complex), **_SUBSPACE),
    "complex-spd": Case(lambda: rj.SPD(2, field=complex)),
    "symmetric": Case(lambda: rj.Symmetric(3)),
    "skew-hermitian": Case(lambda: rj.SkewSymmetric(2, field=complex)),
    "unitary": Case(lambda: rj.Unitary(3)),
    "circle": Case(lambda: rj.ComplexCircle(3)),
    "subspace-sphere": Case(lambda: rj.SubspaceSphere(_COLUMNS[0])),
    "complement-sphere": Case(lambda: rj.SubspaceSphere(_COMPLEX_COLUMNS, complement=True)),
    "generalized-stiefel": Case(
        lambda: rj.GeneralizedStiefel(np.eye(5) + projector(_COLUMNS[0]) / 4, 2), **_FRAME
    ),
    "generalized-grassmann": Case(
        lambda: rj.GeneralizedGrassmann(np.eye(3) + projector(_COMPLEX_COLUMNS[:3]) / 4, 2),
        **_SUBSPACE,
    ),
    "psd": Case(lambda: rj.PSDFixedRank(5, 3), step=0.3, **_SUBSPACE),
    "complex-psd": Case(lambda: rj.PSDFixedRank(3, 2, field=complex), step=0.3, **_SUBSPACE),
    "elliptope": Case(lambda: rj.Elliptope(5, 3), embed=projector, **_NO_LOG),
    "unit-determinant": Case(lambda: rj.UnitDeterminantSPD(3)),
    "log-euclidean": Case(lambda: rj.SPD(3, metric="log-euclidean")),
    "bures-wasserstein": Case(
        lambda: rj.SPD(3, metric="bures-wasserstein"), isometric_transport=False, step=0.3
    ),
    "poincare": Case(lambda: rj.PoincareBall(3, curvature=-0.5)),
    "positive": Case(lambda: rj.Positive(2, 2)),
    "simplex": Case(lambda: rj.Simplex(4), step=0.3),
    "complex-fixed-rank": factored(rj.FixedRank(3, 4, 2, field=complex)),
    "tucker": factored(rj.Tucker((4, 3, 3), (3, 2, 2))),
    "tensor-train": factored(rj.TensorTrain((3, 4, 3), (2, 2))),
    "flag": Case(lambda: rj.Flag(5, (1, 2)), embed=block_projectors, **_NO_LOG),
    "complex-flag": Case(
        lambda: rj.Flag(3, (1, 2), field=complex), embed=block_projectors, **_NO_LOG
    ),
    "planar-shape": Case(lambda: rj.KendallShape(4, 2), embed=lengths_and_volume, **_FRAME),
    "spatial-shape": Case(
        lambda: rj.KendallShape(5, 3), embed=lengths_and_volume, step=0.2, **_FRAME
    ),
    "essential": Case(rj.Essential, **_NO_LOG),
    "doubly-stochastic": Case(lambda: rj.DoublyStochastic(3), **_NO_GEODESICS),
    "correlation": Case(lambda: rj.Correlation(4), step=0.3, **_NO_LOG),
    "symplectic": Case(lambda: rj.SymplecticStiefel(3, 2), retraction_order=1, **_NO_GEODESICS),
    "orthonormal": Case(lambda: rj.Orthonormal((2, 2, 2, 2), (0, 3), batch_axes=1), **_FRAME),
    "unit-norm": Case(lambda: rj.UnitNorm((2, 3, 2), (0, 2))),
    "special-unitary": Case(lambda: rj.SpecialUnitary(3)),
    "general-linear": Case(lambda: rj.GeneralLinear(3), lacks=("log", "dist")),
    "unmixing": Case(
        lambda: rj.problems.ica(_SIGNALS, components=2).manifold, lacks=("exp", "log", "dist")
    ),
    "unmixing-orthogonal": Case(
        lambda: rj.problems.ica(_SIGNALS, orthogonal=True).manifold, lacks=("exp", "log", "dist")
    ),
    "jaxlie-so3": Case(lambda: rj.LieGroup(jaxlie.SO3)),
    "jaxlie-se3": Case(
        lambda: rj.LieGroup(jaxlie.SE3), lacks=("exp", "log", "dist"), retraction_order=1
    ),
}
