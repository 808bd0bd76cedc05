"""The formulas behind the `from_theory` forms of TAGD, PTAGD, PRGD and RAGD.

The papers are Criscitiello and Boumal's "An accelerated first-order method for non-convex
optimization on manifolds" and "Efficiently escaping saddle points on manifolds", and Zhang and
Sra's "An estimate sequence for geodesically convex optimization". The formulas are
as printed: the solvers put floors for round-off under some of the results.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Real, validate
from riemannjax.manifolds import Manifold

__all__ = [
    "prgd_parameters",
    "ptagd_total_steps",
    "pullback_constants",
    "ragd_radius",
    "tagd_parameters",
    "tagd_total_steps",
]


def pullback_constants(
    manifold: Manifold, *, smoothness: Real, hessian_lipschitz: Real
) -> dict[str, Real]:
    """The constants of the pullbacks through `exp`, from those of the cost (Corollary 3.1).

    With sectional curvatures in [−K, K], and F a bound on the curvature's derivative, they are
    ℓ = 2L, ρ̂ = ρ + L√K and b = min(1/√K, K/F)/12. The result holds keywords for `from_theory`. They
    are proved for a manifold whose retraction is `exp`, such as `Sphere(n, retraction="exp")`.

    >>> import riemannjax as rj
    >>> rj.theory.pullback_constants(rj.Sphere(3), smoothness=2, hessian_lipschitz=4)
    {'smoothness': 4.0, 'hessian_lipschitz': 6.0, 'radius': 0.08333333333333333}
    """
    smoothness = validate.required_real("smoothness", smoothness, above=0)
    hessian_lipschitz = validate.required_real("hessian_lipschitz", hessian_lipschitz, least=0)
    curvature = _curvature(manifold)
    return {
        "smoothness": 2 * smoothness,
        "hessian_lipschitz": curvature**0.5 * smoothness + hessian_lipschitz,
        "radius": ball_radius(manifold),
    }


def _curvature(manifold: Manifold) -> Real:
    lower, upper = manifold.curvature_bounds
    twice_middle: Any = lower + upper
    return (abs(twice_middle) + upper - lower) / 2  # max(|lower|, |upper|), traced or not


def ball_radius(manifold: Manifold) -> Real:
    curvature, derivative = _curvature(manifold), manifold.curvature_derivative_bound
    if not validate.is_traced((curvature, derivative)):
        by_curvature = curvature**-0.5 if curvature else math.inf
        return float(min(by_curvature, curvature / derivative if derivative else math.inf)) / 12
    by_derivative = jnp.where(derivative > 0, jnp.divide(curvature, derivative), jnp.inf)
    return jnp.minimum(curvature**-0.5, by_derivative) / 12


class TAGDParameters(NamedTuple):
    """Formulas (17) and (18)."""

    step_size: Array  #: η
    condition_number: Array  #: κ
    friction: Array  #: θ
    nonconvexity: Array  #: γ
    exploitation_length: Array  #: s
    log_factor: Array  #: χ
    perturbation_radius: Array  #: r
    inner_steps: Array  #: 𝒯, a multiple of 4 held as a float
    decrease: Array  #: ℰ
    localization_radius: Array  #: ℒ
    momentum_threshold: Array  #: ℳ


def _positive(**values: Any) -> list[Array]:
    return [
        jnp.asarray(validate.required_real(name, value, above=0)) for name, value in values.items()
    ]


def tagd_parameters(
    *,
    smoothness: Real,
    hessian_lipschitz: Real,
    tol: Real,
    universal_constant: Real = 5.0,
    dim: int | None = None,
    cost_gap: Real | None = None,
    failure_probability: Real = 0.1,
) -> TAGDParameters:
    """The parameters of TAGD, with χ from (21); given `dim` and `cost_gap`, those of PTAGD.

    Args:
        smoothness, hessian_lipschitz, tol: ℓ, ρ̂ and ε.
        universal_constant: c.
        dim, cost_gap, failure_probability: d, Δ_f and δ of Theorem 6.1.
    """
    ell, rho, tol, c = _positive(
        smoothness=smoothness,
        hessian_lipschitz=hessian_lipschitz,
        tol=tol,
        universal_constant=universal_constant,
    )
    if (dim is None) != (cost_gap is None):
        raise ValueError("The parameters of PTAGD need both dim and cost_gap.")
    # In a curvature and a length, no power of ε leaves the range of float32.
    curvature, length = jnp.sqrt(rho) * jnp.sqrt(tol), jnp.sqrt(tol / rho)
    kappa = ell / curvature
    chi = jnp.log2(4 * jnp.sqrt(kappa))
    if dim is not None:
        gap, delta = _positive(cost_gap=cost_gap, failure_probability=failure_probability)
        gaps = jnp.maximum(jnp.log2(gap) - jnp.log2(tol) - jnp.log2(length), 0)
        chi = jnp.maximum(
            chi, math.log2(max(dim, 1)) / 2 + 1.5 * jnp.log2(kappa) + gaps - jnp.log2(delta)
        )
    steps = 4 * jnp.ceil(jnp.sqrt(kappa) * jnp.maximum(chi, 1) * c / 4)
    chi = steps / (jnp.sqrt(kappa) * c)
    return TAGDParameters(
        step_size=1 / (4 * ell),
        condition_number=kappa,
        friction=1 / (4 * jnp.sqrt(kappa)),
        nonconvexity=curvature / 4,
        exploitation_length=length / 32,
        log_factor=chi,
        perturbation_radius=tol / (4 * ell) / chi**5 / c**8,
        inner_steps=steps,
        decrease=tol * length / chi**5 / c**7,
        localization_radius=2 * length / chi**2 / c**3,
        momentum_threshold=tol / ell * jnp.sqrt(kappa) / c,
    )


def tagd_total_steps(parameters: TAGDParameters, *, cost_gap: Real) -> Array:
    """T₁ = 𝒯·(f(x₀) − f*)/ℰ of Theorem 5.1. A gradient step counts 1, and a run of TSS counts 𝒯.

    TAGD takes at most 2T₁ gradients. The result is a float, and can be astronomical.
    """
    (gap,) = _positive(cost_gap=cost_gap)
    return gap / parameters.decrease * parameters.inner_steps


def ptagd_total_steps(parameters: TAGDParameters, *, cost_gap: Real) -> Array:
    """T₂ = 𝒯·(2 + 4·(f(x₀) − f*)/ℰ) of Theorem 6.1, for the parameters of PTAGD."""
    return 2 * parameters.inner_steps + 4 * tagd_total_steps(parameters, cost_gap=cost_gap)


def ragd_radius(manifold: Manifold, *, smoothness: Real, strong_convexity: Real) -> Array:
    """D = (μ/L)^¾/(20√K): from within this of the minimizer, Theorem 11 proves RAGD's rate.

    It is infinite on a flat manifold.

    >>> import riemannjax as rj
    >>> round(float(rj.theory.ragd_radius(rj.Sphere(3), smoothness=16, strong_convexity=1)), 5)
    0.00625
    """
    ell, mu = _positive(smoothness=smoothness, strong_convexity=strong_convexity)
    validate.convexity("ragd_radius", smoothness, strong_convexity)
    return (mu / ell) ** 0.75 / (20 * jnp.sqrt(_curvature(manifold)))


class PRGDParameters(NamedTuple):
    """Formulas (8) to (11)."""

    step_size: Array  #: η
    log_factor: Array  #: χ
    perturbation_radius: Array  #: r; the perturbation of the point is η times as long
    inner_steps: Array  #: 𝒯, an integer held as a float
    decrease: Array  #: ℱ
    localization_radius: Array  #: ℒ
    total_steps: Array  #: T


def prgd_parameters(
    *,
    smoothness: Real,
    hessian_lipschitz: Real,
    tol: Real,
    dim: int,
    cost_gap: Real,
    failure_probability: Real = 0.1,
) -> PRGDParameters:
    """The parameters of PRGD, from ℓ, ρ, ε, d, f(x₀) − f* and δ."""
    ell, rho, tol, gap, delta = _positive(
        smoothness=smoothness,
        hessian_lipschitz=hessian_lipschitz,
        tol=tol,
        cost_gap=cost_gap,
        failure_probability=failure_probability,
    )
    kappa, length = ell / (jnp.sqrt(rho) * jnp.sqrt(tol)), jnp.sqrt(tol / rho)
    gaps = jnp.log2(gap) - jnp.log2(tol) - jnp.log2(length)
    chi = 4 * (31 + 2 * jnp.log2(kappa) + math.log2(max(dim, 1)) / 2 + gaps - jnp.log2(delta))
    steps = jnp.floor(kappa * jnp.maximum(chi, 0.25)) + 1
    chi = steps / kappa
    decrease = tol * length / (50 * chi**3)
    budgets = jnp.stack([steps / 3, gap * steps / decrease, gap / tol * ell / tol])
    return PRGDParameters(
        step_size=1 / ell,
        log_factor=chi,
        perturbation_radius=tol / (400 * chi**3),
        inner_steps=steps,
        decrease=decrease,
        localization_radius=length / (4 * chi),
        total_steps=8 * budgets.max(),
    )
