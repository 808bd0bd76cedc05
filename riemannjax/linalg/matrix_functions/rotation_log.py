"""The logarithm of a rotation or unitary matrix, accurate at every angle up to a half turn."""

from typing import Any

import jax
import jax.numpy as jnp

from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import Square, adjoint, identity_like, matmul, skew, sym
from riemannjax.linalg.matrix_functions.orthonormal import newton_schulz, polar
from riemannjax.linalg.matrix_functions.scalar_functions import angle_over_sine
from riemannjax.linalg.matrix_functions.spectral import ScalarFunction, matrix_function

ANGLE_OVER_SINE = ScalarFunction(angle_over_sine)


def _real_log(rotation: Square) -> Square:
    """In each invariant plane the rotation is cos θ·I + sin θ·J, and its logarithm is θJ.

    That is (θ / sin θ) times the skew part, except near a half turn, where sin θ vanishes. There
    it is πJ − (π − θ)J, with J the polar factor of the skew part.
    """
    n = len(rotation)
    cosines, basis = jnp.linalg.eigh(sym(rotation))
    sines = skew(matmul(basis.T, rotation, basis))

    # Split the spectrum at its widest gap in [−1, 0], so that no plane is torn in two.
    gaps = jnp.diff(jnp.clip(cosines, -1, 0), prepend=-1.0, append=0.0)
    wide = jnp.arange(n) < jnp.argmax(gaps)
    both_wide = wide[:, None] & wide[None, :]
    ratios = jnp.where(wide, -1, 1).astype(rotation.dtype) * angle_over_sine(
        jnp.where(wide, -cosines, cosines)
    )
    logarithm = jnp.where(wide[:, None] == wide[None, :], sines * ratios[None, :], 0)

    # At an exact half turn any J will do: `pairing` breaks the tie, and fills the other planes.
    even = n - n % 2
    pairing = jnp.kron(
        jnp.eye(n // 2, dtype=sines.dtype), jnp.array([[0, -1], [1, 0]], sines.dtype)
    )
    nudged = sines[:even, :even] + 1.37 * vectors.epsilon(rotation) * pairing
    turn = newton_schulz(jnp.where(both_wide[:even, :even], nudged, pairing), skew)
    logarithm += jnp.where(both_wide, jnp.pi * jnp.pad(turn, (0, n % 2)), 0)
    return skew(matmul(basis, logarithm, basis.T))


def _complex_log(unitary: Square) -> Square:
    """The logarithm by way of a Cayley transform, which is Hermitian and has the same eigenvectors.

    The transform's pole goes into a wide gap of the spectrum, which the cosines reveal.
    """
    angles = jnp.arccos(jnp.clip(jnp.linalg.eigvalsh(sym(unitary)), -1, 1))[::-1]
    mirrored = jnp.concatenate([-angles[:1], angles, 2 * jnp.pi - angles[-1:]])
    widest = jnp.argmax(jnp.diff(mirrored))
    middle = (mirrored[widest] + mirrored[widest + 1]) / 2
    pole = jnp.exp(1j * middle.astype(unitary.dtype)) * identity_like(unitary)
    _, basis = jnp.linalg.eigh(1j * jnp.linalg.solve(pole - unitary, pole + unitary))
    phases = jnp.angle(jnp.sum(jnp.conj(basis) * matmul(unitary, basis), axis=0))
    return skew(matmul(1j * basis * phases.astype(unitary.dtype)[None, :], adjoint(basis)))


@jax.custom_jvp
def _log(rotation: Square) -> Square:
    return _complex_log(rotation) if jnp.iscomplexobj(rotation) else _real_log(rotation)


def _smooth_log(rotation: Square) -> Square:
    """The logarithm by way of the square root: smooth, but less accurate close to a half turn."""
    root = polar(identity_like(rotation) + rotation)
    return 2 * skew(matmul(skew(root), matrix_function(ANGLE_OVER_SINE, root)))


@_log.defjvp
def _log_jvp(primals: Any, tangents: Any) -> tuple[Square, Square]:
    return _log(*primals), jax.jvp(_smooth_log, primals, tangents)[1]


@jax.jit
def rotation_log(rotation: Square) -> Square:
    """A skew-symmetric (skew-Hermitian) matrix of least norm whose exponential is `rotation`."""
    if len(rotation) == 1 and not jnp.iscomplexobj(rotation):
        return jnp.zeros_like(rotation)
    return _log(rotation)
