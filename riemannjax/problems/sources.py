"""Separating sources: independent component analysis, and joint diagonalization.

Where the sources are independent, the Hessian of either cost couples each entry Eᵢⱼ of a relative
change with Eⱼᵢ alone. The preconditioners invert those 2×2 blocks (Ablin, Cardoso and Gramfort,
"Faster independent component analysis by preconditioning with Hessian approximations", "Faster ICA
under orthogonal constraint" and "Beyond Pham's algorithm for joint diagonalization").
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from riemannjax._base import Cost, Point, static, validate
from riemannjax.engine.solution import Solution
from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import gram, matmul, sym
from riemannjax.linalg.matrix_functions.inverse import log_determinant
from riemannjax.manifolds.frames.stiefel import Stiefel
from riemannjax.manifolds.groups.general_linear import GeneralLinear, UpToRowSizes
from riemannjax.manifolds.groups.unmixing import Unmixing
from riemannjax.problems import data, whitening
from riemannjax.problems.problem import Problem
from riemannjax.problems.whitening import Whitening

# Floors on the eigenvalues of a block, which is singular for two Gaussian sources. The second is
# for orthogonal ICA, whose curvatures are smaller.
_LEAST_CURVATURE, _LEAST_TURN_CURVATURE = 0.1, 0.01
# A product of this many factors between 1 and 2 stays within float32's range.
_MOST_FACTORS = 64


class Separation(Problem):
    """A problem whose points are unmixing matrices W, with one row for each source.

    Its `args` are the whitened data and their `Whitening` K. The costs work on the B of W = BK.
    """

    #: As `minimize` takes it.
    preconditioner: Callable[..., Array] = static(kw_only=True)

    def solve(self, x0: Point, **options: Any) -> Solution:
        """`minimize` from x0, with the problem's preconditioner if the solver takes one."""
        if getattr(options.get("solver"), "takes_preconditioner", True):
            options.setdefault("preconditioner", self.preconditioner)
        return super().solve(x0, **options)


def ica(signals: Any, orthogonal: bool = False, *, components: int | None = None) -> Separation:
    """The W that makes the rows of W·(signals − their means) as independent as it can.

    The cost is the mean over the samples x of Σᵢ log(2·cosh (Wx)ᵢ), less log|det W|. That is
    Infomax, which finds sources with heavier tails than a Gaussian's, in any order and with any
    signs. The start whitens the signals. `solve` uses the problem's `preconditioner`, unless it is
    given another or `None`.

    The problem can be built inside `jit`, `vmap` and `grad`. Data that would raise an error there
    give a start of NaN, and so the status `INVALID_START`.

    Args:
        signals: channels × samples.
        orthogonal: whether the sources must be uncorrelated, and of variance 1.
        components: the number of sources, if it is less than that of the channels. W then acts on
            so many principal components of the standardized channels, and its determinant is
            taken on those.

    Raises:
        ValueError: if the signals are not finite, or their rank is below the number of sources.

    >>> import numpy as np, riemannjax as rj
    >>> mixing = np.array([[1, 0.5], [0.8, 1]])
    >>> problem = rj.problems.ica(mixing @ np.random.default_rng(0).laplace(size=(2, 5000)))
    >>> (abs(problem.solve(problem.start).x @ mixing) > 0.1).tolist()
    [[True, False], [False, True]]
    """
    validate.choice("orthogonal", orthogonal, (False, True))
    signals = data.real_array("signals", signals, (None, None))
    channels, samples = signals.shape
    rows = _source_count(components, channels)
    if samples <= rows:
        raise ValueError(
            f"signals must be channels × samples, with more samples than the {rows} sources. Got "
            f"the shape {signals.shape}: is it transposed?"
        )
    whitened, white, rank = whitening.of_signals(signals, rows)
    _check_rank("signals", rank, rows)
    if orthogonal:
        return _separation(
            _ica_cost, _orthogonal_preconditioner, whitened, white, Stiefel(rows, rows)
        )
    return _separation(_ica_cost, _ica_preconditioner, whitened, white, GeneralLinear(rows))


def joint_diagonalization(matrices: Any, *, components: int | None = None) -> Separation:
    """The W that brings all WCWᵀ as near to diagonal as it can.

    The cost is Pham's: half the mean over the matrices C of Σᵢ log (WCWᵀ)ᵢᵢ, less log|det W|. It
    leaves the order, the signs and the sizes of W's rows open. The start whitens the mean of the
    matrices. The rest is as for `ica`.

    Args:
        matrices: a stack of symmetric positive definite matrices, such as the covariances of
            stretches of a recording.
        components: as for `ica`. The matrices need be definite on those components only.

    >>> import numpy as np, riemannjax as rj
    >>> mixing = np.array([[1, 0.5], [0.8, 1]])
    >>> matrices = [mixing * variances @ mixing.T for variances in ([1, 2], [3, 1])]
    >>> problem = rj.problems.joint_diagonalization(matrices)
    >>> (abs(problem.solve(problem.start).x @ mixing) > 1e-3).tolist()
    [[True, False], [False, True]]
    """
    matrices = data.real_array("matrices", matrices, (None, None, None))
    if matrices.shape[1] != matrices.shape[2]:
        raise ValueError(f"matrices must have shape (count, n, n), got {matrices.shape}.")
    rows = _source_count(components, matrices.shape[1])
    whitened, white, rank, is_sound = whitening.of_covariances(matrices, rows)
    _check_rank("matrices", rank, rows)
    if not validate.is_traced(is_sound) and not is_sound.all():
        raise ValueError(
            f"Matrix {is_sound.argmin()} is not symmetric and positive definite. A covariance is "
            "definite only if it comes from more samples than there are sources."
        )
    return _separation(_pham_cost, _pham_preconditioner, whitened, white, UpToRowSizes(rows))


def _source_count(components: int | None, channels: int) -> int:
    count = channels if components is None else validate.size("components", components)
    if count > channels:
        raise ValueError(f"components must be at most the {channels} channels, got {count}.")
    return count


def _check_rank(name: str, rank: Array, sources: int) -> None:
    if not validate.is_traced(rank) and rank < sources:
        remedy = f" Pass components={rank}, or fewer." if rank else ""
        raise ValueError(
            f"The {name} have rank {rank}, which is too low for {sources} sources. An average "
            f"reference lowers the rank, and so does a constant or repeated channel.{remedy}"
        )


def _separation(
    cost: Cost,
    preconditioner: Any,
    whitened: Array,
    white: Whitening,
    group: GeneralLinear | Stiefel,
) -> Separation:
    rows, columns = white.matrix.shape
    is_group = rows == columns and isinstance(group, GeneralLinear)
    manifold = group if is_group else Unmixing(white.matrix, white.inverse, group)
    start = lax.stop_gradient(white.matrix)
    return Separation(cost, manifold, (whitened, white), start, preconditioner=preconditioner)


def _inverse_of_blocks(curvatures: Array, diagonal: Array | float, v: Array) -> Array:
    """Solve with each block [[hᵢⱼ, 1], [1, hⱼᵢ]] of the curvatures h, and with the diagonal."""
    least = sym(curvatures) - jnp.hypot((curvatures - curvatures.T) / 2, 1)
    raised = curvatures + jnp.maximum(_LEAST_CURVATURE - least, 0)
    off_diagonal = (raised.T * v - v.T) / (raised * raised.T - 1)
    return jnp.where(jnp.eye(len(v), dtype=bool), v / diagonal, off_diagonal)


# Independent component analysis


@jax.custom_jvp
def _contrast(b: Array, samples: Array) -> Array:
    """The mean over the samples z of Σᵢ log(2·cosh yᵢ), for y = bz."""
    # log cosh y = |y| − log(1 + |tanh y|). Logarithms are slow, so they are taken of products.
    sources = matmul(samples, b.T)
    factors = 1 + jnp.abs(jnp.tanh(sources))
    groups = (factors[:, i : i + _MOST_FACTORS] for i in range(0, len(b), _MOST_FACTORS))
    logs = vectors.total([jnp.log(jnp.prod(group, axis=1)) for group in groups])
    return jnp.mean(jnp.sum(jnp.abs(sources), axis=1) - logs) + len(b) * math.log(2)


@functools.partial(_contrast.defjvp, symbolic_zeros=True)
def _contrast_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (b, samples), (b_dot, samples_dot) = primals, tangents
    scores, terms = jnp.tanh(matmul(samples, b.T)), []
    if not isinstance(b_dot, SymbolicZero):
        terms.append(vectors.dot(gram(scores, samples), b_dot))
    if not isinstance(samples_dot, SymbolicZero):
        terms.append(vectors.dot(matmul(scores, b), samples_dot))
    return _contrast(b, samples), vectors.total(terms) / len(samples)


def _ica_cost(w: Array, samples: Array, white: Whitening) -> Array:
    b = white.divided(w)
    contrast = _contrast(b, samples.astype(w.dtype))
    return contrast - log_determinant(b) - white.log_determinant.astype(w.dtype)


def _rough_sources(w: Array, samples: Array, white: Whitening) -> Array:
    """Samples × sources, in float32: that is twice as fast, and enough for a preconditioner."""
    return matmul(samples.astype("float32"), white.divided(w).T.astype("float32"))


def _ica_preconditioner(w: Array, v: Array, samples: Array, white: Whitening) -> Array:
    sources = _rough_sources(w, samples, white)
    curvatures = gram(1 - jnp.tanh(sources) ** 2, sources**2).astype(w.dtype) / len(sources)
    return _inverse_of_blocks(curvatures, 1 + jnp.diagonal(curvatures)[:, None], v)


def _orthogonal_preconditioner(w: Array, v: Array, samples: Array, white: Whitening) -> Array:
    sources = _rough_sources(w, samples, white)
    scores = jnp.tanh(sources)
    excess = jnp.mean(1 - scores**2 - scores * sources, axis=0).astype(w.dtype)
    return v / jnp.maximum((excess[:, None] + excess[None, :]) / 2, _LEAST_TURN_CURVATURE)


# Joint diagonalization


def _variances(b: Array, matrices: Array) -> Array:
    """The diagonal of each bCbᵀ, by one matrix product."""
    squares = (b.T[:, None, :] * b.T[None, :, :]).reshape(-1, len(b))
    return matmul(matrices.reshape(len(matrices), -1).astype(b.dtype), squares)


def _pham_cost(w: Array, matrices: Array, white: Whitening) -> Array:
    b = white.divided(w)
    spread = jnp.sum(jnp.log(_variances(b, matrices))) / (2 * len(matrices))
    return spread - log_determinant(b) - white.log_determinant.astype(w.dtype)


def _pham_preconditioner(w: Array, v: Array, matrices: Array, white: Whitening) -> Array:
    variances = _variances(white.divided(w), matrices)
    # On `UpToRowSizes` the diagonal of v is 0, so its divisor does not matter.
    return _inverse_of_blocks(gram(1 / variances, variances) / len(matrices), 1.0, v)
