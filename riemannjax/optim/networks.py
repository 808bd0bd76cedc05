"""AdamW and Muon, for networks in which some weights are constrained."""

from typing import Any

import jax
import optax
from jax import Array

from riemannjax._base import Real, validate
from riemannjax._base.sharding import left_to_the_compiler
from riemannjax.linalg.matrix_functions.by_products import flattened_spectrum
from riemannjax.optim.factors import per_factor, rows_of, unchanged
from riemannjax.optim.half import in_float32, is_half
from riemannjax.optim.injection import injectable, revealed
from riemannjax.optim.layout import Layout, check_prefix, is_entry
from riemannjax.optim.stand_ins import ByProducts, replaced
from riemannjax.optim.wrap import in_tangent_spaces


def check_settings(owner: str, rate: Any, eps: Real, weight_decay: Any, **decays: Real) -> None:
    """Raise for a setting out of range. Those that are traced pass."""
    if any(map(is_half, (rate, eps, weight_decay, *decays.values()))):
        raise TypeError(
            f"{owner}: half precision cannot hold the settings. Give `optax.inject_hyperparams` "
            "the option hyperparam_dtype=jnp.float32."
        )
    validate.rate(f"{owner}: learning_rate", rate)
    validate.rate(f"{owner}: weight_decay", weight_decay)
    validate.required_real(f"{owner}: eps", eps, above=0)
    for name, decay in decays.items():
        validate.required_real(f"{owner}: {name}", decay, least=0, below=1)


@injectable
def adamw(
    manifold: Any,
    learning_rate: optax.ScalarOrSchedule,
    *,
    b1: Real = 0.9,
    b2: Real = 0.999,
    eps: Real = 1e-8,
    weight_decay: Real = 1e-4,
    mask: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """`optax.adamw`, with each constrained leaf kept on its manifold.

    With g the Riemannian gradient at x, a constrained leaf takes Adam's step entry by entry,

        m ← b1·m + (1 − b1)·g,    v ← b2·v + (1 − b2)·g²,    y = retract(x, −α·m̂ / (√v̂ + eps)),

    less its normal part. So it moves about as far as a free leaf, and a tuned rate carries over.
    On an `Orthonormal` leaf a step is a fixed count of matrix products, and is cut to a spectral
    norm of 0.4. Leaves in half precision are trained through a float32 copy in the state.

    Args:
        manifold: a pytree prefix of the parameters, such as `select` makes.
        learning_rate: α, a number or an optax schedule.
        b1, b2, eps: as in `optax.adamw`.
        weight_decay, mask: as in `optax.adamw`. Only free and `Euclidean` leaves decay.

    >>> import jax, jax.numpy as jnp, optax, riemannjax as rj
    >>> params = {"kernel": jnp.eye(1, 2), "gain": jnp.array(2.0)}
    >>> manifold = rj.optim.select(params, {"kernel": rj.Orthonormal})
    >>> optimizer = rj.optim.adamw(manifold, 0.25, weight_decay=0.5)
    >>> grads = jax.grad(lambda p: -p["kernel"][0, 1])(params)
    >>> updates, state = optimizer.update(grads, optimizer.init(params), params)
    >>> params = optax.apply_updates(params, updates)
    >>> [round(entry, 2) for entry in params["kernel"][0].tolist()], params["gain"].item()
    ([0.97, 0.24], 1.75)
    """
    check_prefix(manifold := revealed(manifold))
    check_settings("adamw", learning_rate, eps, weight_decay, b1=b1, b2=b2)
    inner = optax.adamw(learning_rate, b1, b2, eps, weight_decay=weight_decay, mask=mask)
    return in_float32(in_tangent_spaces(manifold, lambda m: (replaced(m, ByProducts), inner)))


def _flattened(manifold: Any, a: Array) -> Array:
    return flattened_spectrum(a) if manifold.n == manifold.p else flattened_spectrum(a.T).T


_flattened_leaves = per_factor(_flattened, unchanged, stacks=True)


def _on_any_mesh(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """Optax's Muon refuses to multiply along an explicit axis of a mesh."""

    def update(grads: Any, state: Any, params: Any) -> Any:
        return left_to_the_compiler(optimizer.update, grads, state, params, like=(grads, state))

    return optax.GradientTransformation(optimizer.init, update)


@injectable
def muon(
    manifold: Any,
    learning_rate: optax.ScalarOrSchedule,
    *,
    beta: Real = 0.95,
    nesterov: bool = True,
    eps: Real = 1e-8,
    weight_decay: Real = 0.0,
    weight_decay_mask: Any = None,
    adam_learning_rate: optax.ScalarOrSchedule | None = None,
    adam_b1: Real = 0.9,
    adam_b2: Real = 0.999,
    adam_weight_decay: Real = 0.0,
) -> optax.GradientTransformationExtraArgs:
    """Steepest descent in the spectral norm, on `Orthonormal` leaves of any rank.

    With g the Riemannian gradient at x, and the SVD m = UΣVᵀ, such a leaf takes the step

        m ← β·m + g,    y = retract(x, −α·UVᵀ),

    less its normal part, by a fixed count of matrix products. For a square matrix this is the
    steepest tangent step of spectral norm α (Bernstein, "Modular manifolds"). For others it gains
    at least as much as that step, and is up to 16% longer. A step beyond 0.4 is cut to that norm.

    All other leaves follow `optax.contrib.muon`, inside `wrap` if they are constrained: matrices
    get Muon, and the rest AdamW. Leaves in half precision are trained through a float32 copy.

    Args:
        manifold: a pytree prefix of the parameters, such as `select` makes.
        learning_rate: α, a number or an optax schedule.
        beta, nesterov: β, and whether to step along g + β·m instead of m.
        eps, weight_decay, weight_decay_mask, adam_learning_rate, adam_b1, adam_b2,
            adam_weight_decay: as in `optax.contrib.muon`. Only free and `Euclidean` leaves decay.

    >>> import jax, jax.numpy as jnp, optax, riemannjax as rj
    >>> x, optimizer = jnp.eye(2), rj.optim.muon(rj.Orthonormal((2, 2)), 0.1)
    >>> grads = jax.grad(lambda x: -1000 * x[0, 1])(x)
    >>> updates, state = optimizer.update(grads, optimizer.init(x), x)
    >>> [round(entry, 1) for entry in optax.apply_updates(x, updates).ravel().tolist()]
    [1.0, 0.1, -0.1, 1.0]
    """
    check_prefix(manifold := revealed(manifold))
    decays = {"beta": beta, "adam_b1": adam_b1, "adam_b2": adam_b2}
    check_settings("muon", learning_rate, eps, weight_decay, **decays)
    validate.choice("muon: nesterov", nesterov, (False, True))
    validate.rate("muon: adam_weight_decay", adam_weight_decay)
    if adam_learning_rate is not None:
        validate.rate("muon: adam_learning_rate", adam_learning_rate)
    others = optax.contrib.muon(
        learning_rate,
        nesterov=nesterov,
        eps=eps,
        weight_decay=weight_decay,
        weight_decay_mask=weight_decay_mask,
        adam_learning_rate=adam_learning_rate,
        adam_weight_decay=adam_weight_decay,
        **decays,
    )

    def choose(layout: Layout) -> tuple[Layout, optax.GradientTransformation]:
        layout = replaced(layout, ByProducts)
        frames = jax.tree.map(
            lambda m: m if isinstance(rows_of(m)[1], ByProducts) else None, layout, is_leaf=is_entry
        )
        labels = jax.tree.map(
            lambda m: "others" if m is None else "orthonormal", frames, is_leaf=is_entry
        )
        own = optax.chain(
            optax.trace(beta, nesterov),
            optax.stateless(lambda momenta, _: _flattened_leaves(frames, momenta)),
            optax.scale_by_learning_rate(learning_rate),
        )
        parts = {"orthonormal": own, "others": _on_any_mesh(others)}
        return layout, optax.partition(parts, lambda _: labels)

    return in_float32(in_tangent_spaces(manifold, choose))
