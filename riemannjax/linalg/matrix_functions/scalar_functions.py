"""Even functions of an angle θ, written in t = θ² so that they are smooth at 0.

Near 0 each is its Taylor series: the closed form passes through √t, whose derivative is infinite.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

_SERIES_RADIUS = 0.05
_COS = [(-1) ** k / math.factorial(2 * k) for k in range(7)]
_SINC = [(-1) ** k / math.factorial(2 * k + 1) for k in range(7)]
_ARCSIN = [math.comb(2 * k, k) / (4**k * (2 * k + 1)) for k in range(13)]


def _even(
    t: Array, closed_form: Callable[[Array], Array], series: Sequence[float], sign: int = 1
) -> Array:
    small = t < _SERIES_RADIUS
    near = sign * jnp.where(small, t, 0)
    polynomial = jnp.full_like(t, series[-1])
    for coefficient in series[-2::-1]:
        polynomial = polynomial * near + coefficient
    return jnp.where(small, polynomial, closed_form(jnp.sqrt(jnp.where(small, 0.25, t))))


def cos_sqrt(t: Array) -> Array:
    """cos θ."""
    return _even(t, jnp.cos, _COS)


def sinc_sqrt(t: Array) -> Array:
    """sin θ / θ."""
    return _even(t, lambda angle: jnp.sin(angle) / angle, _SINC)


def cosh_sqrt(t: Array) -> Array:
    """cosh θ."""
    return _even(t, jnp.cosh, _COS, sign=-1)


def sinhc_sqrt(t: Array) -> Array:
    """sinh θ / θ."""
    return _even(t, lambda angle: jnp.sinh(angle) / angle, _SINC, sign=-1)


def arcsinc_sqrt(t: Array) -> Array:
    """arcsin θ / θ, for t < 1."""
    return _even(t, lambda sine: jnp.arcsin(sine) / sine, _ARCSIN)


def arcsinhc_sqrt(t: Array) -> Array:
    """arcsinh θ / θ."""
    return _even(t, lambda sine: jnp.arcsinh(sine) / sine, _ARCSIN, sign=-1)


def angle_over_sine(cosine: Array) -> Array:
    """θ / sin θ as a function of cos θ > −1."""
    haversine = (1 - cosine) / 2
    return arcsinc_sqrt(haversine) / jnp.sqrt(1 - haversine)
