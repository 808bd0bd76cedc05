"""Training a low-rank adapter as the product of its two factors.

The product AB is written as uc, with orthonormal columns in u. The moments and the step belong to
u and c, which stay the same, up to a rotation, when A and B are factored otherwise. After Yen and
others, "LoRA done RITE", and Zhang and Pilanci, "Riemannian preconditioned LoRA".
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from riemannjax._base import Real, validate
from riemannjax._base.sharding import left_to_the_compiler
from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import Matrix, gram, matmul
from riemannjax.linalg.matrix_functions.orthonormal import outside
from riemannjax.optim.boxes import boxed_like
from riemannjax.optim.factors import batched
from riemannjax.optim.half import in_float32
from riemannjax.optim.layout import check_gradients, map_with_names
from riemannjax.optim.networks import check_settings

# Eigenvalues of a Gram matrix below this share of the greatest are mostly round-off.
_RESOLUTION = 1e-6


class LoRAState(NamedTuple):
    """Pickles name this class."""

    count: Array  # type: ignore[assignment]  # optax finds a count by this name
    #: The first moments, shaped like the factors.
    mu: Any
    #: The second moments: for each pair, two r×r matrices.
    nu: list[Any]


def _spectral(square: Matrix) -> Callable[[Callable[[Array], Array]], Matrix]:
    """For a Gram matrix, the map from a function of its eigenvalues to that function of it."""
    values, basis = jnp.linalg.eigh(square, symmetrize_input=False)
    values = jnp.maximum(values, _RESOLUTION * values[-1])
    return lambda function: matmul(basis * function(values)[None], basis.T)


def _inverse_root(values: Array) -> Array:
    return vectors.reciprocal(jnp.sqrt(values))


def _pair_step(settings: Any, factors: Any, grads: Any, mu: Any, nu: Any) -> Any:
    """The updates and the moments of one pair. Both factors come tall, for the product abᵀ."""
    count, rate, b1, b2, eps, weight_decay = settings
    a, b = factors
    # A start with a = 0 is the same product as the usual one, with a random a and b = 0.
    is_usual = vectors.max_abs(a) != 0
    a = jnp.where(is_usual, a, vectors.fixed_noise(a, 0) / len(a) ** 0.5)
    b, grads = vectors.select(is_usual, (b, grads), vectors.zeros_like((b, grads)))

    of_a = _spectral(gram(a, a))
    stretch, shrink = of_a(jnp.sqrt), of_a(_inverse_root)
    u, c = matmul(a, shrink), matmul(b, stretch)
    of_c = _spectral(gram(c, c))
    # These are the product's gradient times orthonormal bases of its rows and of its columns.
    slopes = (
        outside(u, matmul(grads[0], matmul(stretch, of_c(_inverse_root)))),
        matmul(grads[1], shrink),
    )

    def adam(slope: Matrix, mu: Matrix, nu: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        mu, nu = b1 * mu + (1 - b1) * slope, b2 * nu + (1 - b2) * gram(slope, slope) / len(slope)
        whitening = _spectral(nu / (1 - b2**count))(lambda v: 1 / (jnp.sqrt(v) + eps))
        return -rate / (1 - b1**count) * matmul(mu, whitening), mu, nu

    (across, along), mu, nu = zip(*map(adam, slopes, mu, nu), strict=True)
    # To move the product by `across`, u must turn by across/σ for each singular value σ of c.
    # Where σ is shorter than that step, u waits for c to grow.
    across = outside(u, across)
    square = vectors.dot(across, across) / u.shape[1]
    turn = matmul(across, of_c(lambda v: jnp.sqrt(v) * vectors.reciprocal(v + square)))
    along -= rate * weight_decay * c
    # Make u + turn orthonormal again and let c make up for it, so that aᵀa stays as it is.
    of_turn = _spectral(gram(turn, turn))
    du = turn + matmul(u + turn, of_turn(lambda v: lax.rsqrt(1 + v) - 1))
    dc = along + matmul(c + along, of_turn(lambda v: jnp.sqrt(1 + v) - 1))
    updates = matmul(du, stretch) + (a - factors[0]), matmul(dc, shrink) + (b - factors[1])
    return updates, mu, nu


@functools.partial(jax.jit, static_argnums=0)
def _stepped(
    transposed: bool | None, settings: Any, factors: Any, grads: Any, mu: Any, nu: Any
) -> Any:
    """`_pair_step` for factors as they are stored, with any leading axes."""
    (is_transposed,) = _readings(factors[0], factors[1], transposed)

    def tall(pair: Any) -> Any:
        return (pair[0].mT, pair[1]) if is_transposed else (pair[0], pair[1].mT)

    def step(settings: Any, factors: Any, grads: Any, mu: Any, nu: Any) -> Any:
        function = functools.partial(_pair_step, settings)
        for _ in factors[0].shape[2:]:
            function = jax.vmap(function)
        updates, mu, nu = function(tall(factors), tall(grads), tall(mu), nu)
        return tall(updates), tall(mu), nu

    settings = vectors.cast_floats(settings, factors[0].dtype)
    return left_to_the_compiler(step, settings, factors, grads, mu, nu, like=(factors, mu, nu))


def _readings(a: Any, b: Any, transposed: bool | None) -> list[bool]:
    """The values of `transposed` that fit these factors, among those that the user allows.

    Flax multiplies a (inputs, r) by b (r, outputs). Equinox and PyTorch store both transposed.
    """
    is_real = a.dtype == b.dtype and a.dtype.kind == "f"
    if not is_real or min(a.ndim, b.ndim) < 2 or a.shape[:-2] != b.shape[:-2]:
        return []
    (i, j), (k, n) = a.shape[-2:], b.shape[-2:]
    fits = {False: j == k <= min(i, n), True: i == n <= min(j, k)}
    return [reading for reading in fits if fits[reading] and transposed in (None, reading)]


def _pairs(params: Any, factors: tuple[str, str], transposed: bool | None) -> list[tuple[int, int]]:
    """The places of each pair among the leaves."""
    found: list[Any] = []
    map_with_names(lambda names, leaf: found.append((names, leaf)), params)
    places = {names: place for place, (names, _) in enumerate(found)}
    partners, pairs = dict([factors, factors[::-1]]), []
    for names, leaf in found:
        # A factor may be a layer, whose matrix is one level down and whose bias is no factor.
        own = [name for name in names[-2 if jnp.ndim(leaf) > 1 else -1 :] if name in partners]
        if not own:
            continue
        other = (*names[:-2], *(partners.get(name, name) for name in names[-2:]))
        path, other_path = "/".join(names), "/".join(other)
        if other not in places:
            raise ValueError(f"{path} is half of a LoRA pair: there is no {other_path}.")
        if own[-1] == factors[0]:
            a, b = jax.typeof(leaf), jax.typeof(found[places[other]][1])
            if not (readings := _readings(a, b, transposed)):
                raise ValueError(
                    f"{path} and {other_path} must be real, of one precision, and of shapes "
                    "(..., m, r) and (..., r, n) with r <= m, n, or both transposed. Got "
                    f"{a.str_short()} and {b.str_short()}, with transposed={transposed}."
                )
            if len(readings) > 1:
                raise ValueError(
                    f"{path} and {other_path} are square, so their order is unknown. Set "
                    "transposed=False for the product A·B, or True for B·A."
                )
            pairs.append((places[names], places[other]))
    if not pairs:
        names = sorted({name for names, _ in found for name in names[-2:]})
        raise ValueError(f"No parameters are named {factors}. Set `factors` to two of {names}.")
    return pairs


def _on_pairs(factors: tuple[str, str], transposed: bool | None, *settings: Any) -> Any:
    def init(params: Any) -> LoRAState:
        leaves, nu = jax.tree.leaves(params), []
        for first, _ in _pairs(params, factors, transposed):
            a = leaves[first]
            rank = min(a.shape[-2:])
            nu.append(tuple(jnp.zeros((*a.shape[:-2], rank, rank), a.dtype) for name in factors))
        return LoRAState(jnp.zeros((), "int32"), optax.tree.zeros_like(params), nu)

    def update(grads: Any, state: LoRAState, params: Any) -> tuple[Any, LoRAState]:
        count, pairs = optax.safe_increment(state.count), _pairs(params, factors, transposed)
        now = count.astype(float), *(s(state.count) if callable(s) else s for s in settings)
        trees = _, updates, mu = [jax.tree.leaves(tree) for tree in (params, grads, state.mu)]
        rows = [
            (*((leaves[a], leaves[b]) for leaves in trees), tuple(nu))
            for (a, b), nu in zip(pairs, state.nu, strict=True)
        ]
        results = batched(functools.partial(_stepped, transposed, now), rows)
        for (a, b), result in zip(pairs, results, strict=True):
            (updates[a], updates[b]), (mu[a], mu[b]), _ = result
        nu = boxed_like([result[2] for result in results], state.nu)
        return boxed_like(updates, params), LoRAState(count, boxed_like(mu, state.mu), nu)

    return optax.GradientTransformation(init, update)


def lora(
    learning_rate: optax.ScalarOrSchedule,
    *,
    factors: tuple[str, str] = ("lora_a", "lora_b"),
    transposed: bool | None = None,
    b1: Real = 0.9,
    b2: Real = 0.999,
    eps: Real = 1e-8,
    weight_decay: Real = 1e-4,
) -> optax.GradientTransformationExtraArgs:
    """AdamW for the products AB of low-rank adapters, which it never forms.

    With G the product's gradient, and U and V orthonormal bases of its columns and rows, a step
    changes it by about

        −α·(adam(GV)·Vᵀ + U·adam(GᵀU)ᵀ + weight_decay·AB),

    where `adam` has an r×r second moment. So the product's path is the same for AR and R⁻¹B with
    any R that keeps the condition number of A below 1,000. AᵀA stays as it was at the start. Other
    leaves get `optax.adamw`, and those in half precision have a float32 copy in the state.

    Args:
        learning_rate: α, a number or an optax schedule.
        factors: the names of A, which starts at random, and of its sibling B, which usually starts
            at 0. Their shapes are (..., m, r) and (..., r, n), with r <= m, n. A name may also be
            that of a layer that holds the matrix.
        transposed: whether both are stored transposed, as in Equinox and PyTorch. By default the
            shapes tell, which those of square factors cannot.
        b1, b2, eps, weight_decay: as in `optax.adamw`.

    >>> import jax, jax.numpy as jnp, optax, riemannjax as rj
    >>> params = {"lora_a": jnp.array([[100.0], [0.0]]), "lora_b": jnp.zeros((1, 2))}
    >>> product = lambda p: p["lora_a"] @ p["lora_b"]
    >>> optimizer = rj.optim.lora(0.5)
    >>> grads = jax.grad(lambda p: -product(p).sum())(params)
    >>> updates, state = optimizer.update(grads, optimizer.init(params), params)
    >>> [round(entry, 3) for entry in product(optax.apply_updates(params, updates))[0].tolist()]
    [0.5, 0.5]
    """
    check_settings("lora", learning_rate, eps, weight_decay, b1=b1, b2=b2)
    names = factors if isinstance(factors, tuple | list) else ()
    if len(names) != 2 or len({name for name in names if isinstance(name, str)}) != 2:
        raise TypeError(f"lora: factors must be two different names, got {factors!r}.")
    factors = names[0], names[1]
    validate.choice("lora: transposed", transposed, (None, False, True))

    def labels(params: Any) -> Any:
        paired = {place for pair in _pairs(params, factors, transposed) for place in pair}
        places = range(len(jax.tree.leaves(params)))
        return boxed_like(["pairs" if place in paired else "others" for place in places], params)

    inner = optax.partition(
        {
            "pairs": _on_pairs(factors, transposed, learning_rate, b1, b2, eps, weight_decay),
            "others": optax.adamw(learning_rate, b1, b2, eps, weight_decay=weight_decay),
        },
        labels,
    )

    def update(grads: Any, state: Any, params: Any = None, **_: Any) -> Any:
        check_gradients(grads, params)
        return inner.update(grads, state, params)

    return in_float32(optax.GradientTransformationExtraArgs(inner.init, update))
