"""Bases of symplectic subspaces."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Real
from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import Matrix, Square, gram, identity_like, matmul, sym
from riemannjax.linalg.matrix_functions.orthonormal import outside
from riemannjax.manifolds.array_manifold import ArrayManifold
from riemannjax.manifolds.frames.stiefel import Stiefel


def _turned(a: Matrix) -> Matrix:
    """Ja."""
    top, bottom = jnp.split(a, 2)
    return jnp.concatenate([bottom, -top])


def _pairing(a: Matrix, b: Matrix) -> Square:
    """a⁺b, with a⁺ = JᵀaᵀJ. On the manifold x⁺x = I."""
    return -_turned(gram(a, _turned(b)))


def _hamiltonian_part(a: Square) -> Square:
    return -_turned(sym(_turned(a)))


def _split(x: Matrix, v: Matrix) -> tuple[Square, Matrix]:
    """H and K with v = xH + K and x⁺K = 0."""
    within = _pairing(x, v)
    return within, (jnp.zeros_like(v) if len(x) == len(within) else v - matmul(x, within))


def _polished(y: Matrix) -> Matrix:
    """A Newton step towards y⁺y = I, so that round-off does not add up over a solve."""
    return y - matmul(y, _pairing(y, y) - identity_like(y)) / 2


def _gram_schmidt(y: Matrix) -> Matrix:
    """Scale each pair of columns i and p + i, and take it out of the later pairs."""
    p = y.shape[1] // 2

    def settle(y: Matrix, i: Array) -> tuple[Matrix, None]:
        pair = y[:, jnp.stack([i, p + i])]
        area = _pairing(pair, pair)[0, 0]
        pair = pair * (jnp.stack([jnp.ones_like(area), jnp.sign(area)]) / jnp.sqrt(abs(area)))[None]
        later = (jnp.arange(2 * p) % p > i)[None, :]
        y -= jnp.where(later, matmul(pair, _pairing(pair, y)), 0)
        return y.at[:, jnp.stack([i, p + i])].set(pair), None

    return lax.scan(settle, y, jnp.arange(p))[0]


class SymplecticStiefel(ArrayManifold):
    """2n×2p matrices with XᵀJX = J, for J = [[0, I], [−I, 0]]. With p = n, the symplectic group.

    With X⁺ = JᵀXᵀJ, a tangent vector is XH + K, where JH is symmetric and X⁺K = 0. The metric is
    ‖H‖² + ‖K‖², so a step of unit length changes X by about its own size, however large that is.
    Each operation takes O(np²) time. There is no `exp`, `log` or `dist`.

    `retract` is a Cayley transform, of first order. Solvers model the cost along it, so that a
    symplectic change of coordinates leaves Newton's step as it is.

    See Gao, Son, Absil and Stykel, "Riemannian optimization on the symplectic Stiefel manifold".

    >>> import jax, jax.numpy as jnp, riemannjax as rj
    >>> a, m = jnp.diag(jnp.array([1.0, 5, 9, 5])), rj.SymplecticStiefel(2, 1)
    >>> cost = lambda x: jnp.vdot(x, a @ x) / 2  # at least the least symplectic eigenvalue
    >>> round(float(rj.minimize(cost, m, m.random_point(jax.random.key(0))).value), 4)
    3.0
    """

    n: int
    p: int

    def __post_init__(self) -> None:
        self._check_sizes("n", "p")
        if self.p > self.n:
            raise ValueError(
                f"SymplecticStiefel(n, p) needs p <= n, got n={self.n} and p={self.p}. "
                "Its points are 2n×2p."
            )

    @property
    def _shape(self) -> tuple[int, ...]:
        return 2 * self.n, 2 * self.p

    @property
    def dim(self) -> int:
        return 4 * self.n * self.p - self.p * (2 * self.p - 1)

    def random_point(self, key: Array) -> Array:
        """A point at about unit distance from a uniformly random one with orthonormal columns."""
        first, second = jax.random.split(key)
        z = Stiefel(self.n, self.p, field=complex).random_point(first)
        x = jnp.block([[z.real, -z.imag], [z.imag, z.real]])
        v = self.project(x, self._gaussian(second))
        return self._cayley(x, v / self.norm(x, v))

    def nearest(self, y: Array) -> Array:
        """y after symplectic Gram–Schmidt, or NaN if that breaks down, as for dependent columns."""
        return self._or_nan(_polished(_gram_schmidt(y)))

    def defect(self, x: Array) -> Array:
        error = jnp.abs(gram(x, _turned(x)) - _turned(identity_like(x)))
        lengths = jnp.linalg.norm(x, axis=0)
        relative = jnp.max(error / jnp.maximum(1, lengths[:, None] * lengths[None, :]))
        # Relative to long enough columns, any error would be small.
        return jnp.where(jnp.max(error) < 0.5, relative, jnp.max(error))

    def project(self, x: Array, v: Array) -> Array:
        """The projection that is orthogonal in the metric."""
        within = _pairing(x, v)
        return v - matmul(x, within - _hamiltonian_part(within))

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return vectors.dot(_split(x, u), _split(x, v))

    def gaussian_tangent(self, key: Array, x: Array) -> Array:
        within, across = vectors.random_normal(key, (identity_like(x), x))
        return self._assembled(x, within, across)

    def _assembled(self, x: Array, within: Array, across: Array) -> Array:
        """xH + K, for the H and K nearest to those given. It is the adjoint of `_split`."""
        v = matmul(x, _hamiltonian_part(within))
        if self.p == self.n:
            return v
        return v + outside(_turned(jnp.linalg.qr(x)[0]), across)

    def _cayley(self, x: Array, v: Array) -> Array:
        within, across = _split(x, v)
        change = _hamiltonian_part(within) - _pairing(across, across) / 2
        # Only the change is solved for, so that a short step is as accurate as it is short.
        with jax.default_matmul_precision("highest"):
            inverse = jnp.linalg.inv(identity_like(x) - change / 2)
        return _polished(x + matmul(matmul(x, change) + across, inverse))

    def retract(self, x: Array, v: Array) -> Array:
        return self._or_nan(self._cayley(x, v))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Keep H, and project K."""
        within, across = _split(x, v)
        return self._assembled(y, within, across)

    def acceleration(self, x: Array, v: Array) -> Array:
        def momentum(y: Array) -> Array:
            return vectors.gradient_of(lambda w: self.inner(y, w, w) / 2)(v)

        # The tangent part follows from the Euler–Lagrange equation.
        force = vectors.gradient_of(lambda y: self.inner(y, v, v) / 2)(x)
        steering = self.dual_to_tangent(x, force - jax.jvp(momentum, (x,), (v,))[1])
        return self._model_acceleration(x, v) + steering

    @property
    def _models_own_curves(self) -> bool:
        return True

    def _model_acceleration(self, x: Array, v: Array) -> Array:
        """That of `retract`. A geodesic's grows with ‖x‖, and its model holds for short steps."""
        return -matmul(x, _pairing(v, v))

    def dual_to_tangent(self, x: Array, covector: Array) -> Array:
        return self._assembled(x, gram(x, covector), covector)

    def typical_distance(self, x: Array) -> Real:
        return math.sqrt(self.p)
