"""The formulas behind the `from_theory` forms of TAGD, PTAGD, PRGD and RAGD.

The papers are Criscitiello and Boumal's "An accelerated first-order method for non-convex
optimization on manifolds" and "Efficiently escaping saddle points on manifolds", and Zhang and
Sra's "An estimate sequence for geodesically convex optimization". The formulas are
as printed: the solvers put floors for round-off under some of the results.
"""

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Real, validate
from riemannjax.manifolds import Manifold
from riemannjax.solvers.nonconvex.formulas import (
    greatest_curvature,
    positive_arrays,
    prgd_parameters,
    ptagd_total_steps,
    pullback_constants,
    tagd_parameters,
    tagd_total_steps,
)

__all__ = [
    "prgd_parameters",
    "ptagd_total_steps",
    "pullback_constants",
    "ragd_radius",
    "tagd_parameters",
    "tagd_total_steps",
]


def ragd_radius(manifold: Manifold, *, smoothness: Real, strong_convexity: Real) -> Array:
    """D = (μ/L)^¾/(20√K): from within this of the minimizer, Theorem 11 proves RAGD's rate.

    It is infinite on a flat manifold.

    >>> import riemannjax as rj
    >>> round(float(rj.theory.ragd_radius(rj.Sphere(3), smoothness=16, strong_convexity=1)), 5)
    0.00625
    """
    ell, mu = positive_arrays(smoothness=smoothness, strong_convexity=strong_convexity)
    validate.convexity("ragd_radius", smoothness, strong_convexity)
    return (mu / ell) ** 0.75 / (20 * jnp.sqrt(greatest_curvature(manifold)))
