"""Riemannian Adam."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from riemannjax._base import Real, validate
from riemannjax.linalg import vectors
from riemannjax.optim import factors
from riemannjax.optim.boxes import boxed_like, without_lost_axes
from riemannjax.optim.injection import injectable, revealed
from riemannjax.optim.layout import check_prefix, layout_at_start, layout_for_update, trained_part


def _root(square: Array, eps: Real) -> Array:
    # The default eps is 0 in float16.
    least = jnp.finfo(square.dtype).tiny
    return vectors.safe_sqrt(square) + jnp.maximum(jnp.asarray(eps, square.dtype), least)


def _divided(v: Any, root: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf / root.astype(leaf.dtype), v)


_squared_lengths = factors.per_factor(
    lambda manifold, x, v: manifold.inner(x, v, v), lambda x, v: (jnp.conj(v) * v).real, scalar=True
)
_normalized = factors.per_factor(
    lambda manifold, x, m, root: _divided(m, root), lambda x, m, root: _divided(m, root)
)


@injectable
def adam(
    manifold: Any,
    learning_rate: optax.ScalarOrSchedule,
    *,
    b1: Real = 0.9,
    b2: Real = 0.999,
    eps: Real = 1e-8,
) -> optax.GradientTransformationExtraArgs:
    """Adam with a transported first moment, and one second moment for each factor.

    With g the Riemannian gradient at x, step t does, on each factor,

        m ← b1·m + (1 − b1)·g,    v ← b2·v + (1 − b2)·‖g‖²,
        y = retract(x, −α·m̂ / (√v̂ + eps)),    m ← transport(x, y, m),

    where m̂ = m / (1 − b1ᵗ) and v̂ = v / (1 − b2ᵗ). A factor is an entry of a free or `Euclidean`
    leaf, which therefore follows `optax.adam`; a row of a `Power` or of `Oblique`; and otherwise a
    whole manifold. Each factor moves by about α in its own metric.

    Args:
        manifold: a pytree prefix of the parameters, with `None` for those that are free.
        learning_rate: α, a number or an optax schedule.
        b1: the decay of the first moment.
        b2: the decay of the second moment.
        eps: a positive number that keeps the division finite. It counts as at least the least
            normal number of a leaf's type, which is 6.1e-5 for float16.

    >>> import jax, jax.numpy as jnp, optax, riemannjax as rj
    >>> table = rj.Power(rj.Hyperbolic(2), 3)
    >>> x = table.random_point(jax.random.key(0))
    >>> optimizer = rj.optim.adam(table, 0.1)
    >>> grads = jax.grad(lambda x: x[0, 1] + 1000 * x[1, 1])(x)
    >>> updates, state = optimizer.update(grads, optimizer.init(x), x)
    >>> moved = jax.vmap(rj.Hyperbolic(2).dist)(x, optax.apply_updates(x, updates))
    >>> [round(length, 3) for length in moved.tolist()]
    [0.1, 0.1, 0.0]
    """
    manifold = revealed(manifold)
    check_prefix(manifold)
    scaling = optax.scale_by_learning_rate(validate.rate("adam: learning_rate", learning_rate))
    b1 = validate.required_real("adam: b1", b1, least=0, below=1)
    b2 = validate.required_real("adam: b2", b2, least=0, below=1)
    eps = validate.required_real("adam: eps", eps, above=0)

    def average(new: Any, old: Any, decay: Real) -> Any:
        return vectors.add_scaled(vectors.scale(1 - decay, new), decay, old)

    def init(params: optax.Params) -> optax.OptState:
        layout = layout_at_start(manifold, params)
        mu = factors.zeros(layout, params)
        nu = without_lost_axes(_squared_lengths(layout, params, mu))
        return optax.ScaleByAdamState(jnp.zeros((), jnp.int32), mu, nu), scaling.init(mu)

    def update(grads: optax.Updates, state: Any, params: Any = None, **_: Any) -> tuple[Any, Any]:
        params = trained_part(params, grads)
        layout = layout_for_update(manifold, grads, params)
        moments, schedule = state
        grad = factors.gradient(layout, params, grads)
        count = optax.safe_increment(moments.count)
        mu = average(grad, moments.mu, b1)
        squares = _squared_lengths(layout, params, grad)
        nu = average(squares, boxed_like(moments.nu, squares), b2)
        t = count.astype(float)
        mean, square = (optax.tree.bias_correction(m, b, t) for m, b in ((mu, b1), (nu, b2)))
        roots = jax.tree.map(lambda leaf: _root(leaf, eps), square)
        steps, schedule = scaling.update(_normalized(layout, params, mean, roots), schedule)
        updates = factors.displacement(layout, params, optax.tree.cast_like(steps, grad))
        mu = factors.transport(layout, params, optax.apply_updates(params, updates), mu)
        return updates, (optax.ScaleByAdamState(count, mu, boxed_like(nu, moments.nu)), schedule)

    return optax.GradientTransformationExtraArgs(init, update)
