"""Any optax optimizer, run in a tangent space that moves with the parameters."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import optax

from riemannjax._base import Real, Tangent, validate
from riemannjax.linalg import vectors
from riemannjax.manifolds import Manifold, TangentSpace
from riemannjax.optim import factors
from riemannjax.optim.carry import carry
from riemannjax.optim.factors import per_factor, unchanged
from riemannjax.optim.injection import injectable, revealed
from riemannjax.optim.layout import (
    Layout,
    check_prefix,
    layout_at_start,
    layout_for_update,
    trained_part,
)
from riemannjax.optim.stand_ins import LOWER_RANKS, ByProducts


# The optimizer sees each tangent space in coordinates in which the metric is the dot product.
def _as_tangent(manifold: Manifold, x: Any, arrays: Any) -> Tangent:
    return TangentSpace(manifold, x).unwhiten(vectors.cast_floats(arrays, vectors.real_dtype(x)))


def _gradient_on(manifold: Manifold, x: Any, grad: Any) -> Any:
    return TangentSpace(manifold, x).whiten(factors.gradient_on(manifold, x, grad))


def _displacement_on(manifold: Manifold, x: Any, step: Any) -> Any:
    return factors.displacement_on(manifold, x, _as_tangent(manifold, x, step))


def _transport_on(manifold: Manifold, x: Any, y: Any, arrays: Any) -> Any:
    moved = manifold.transport(x, y, _as_tangent(manifold, x, arrays))
    return TangentSpace(manifold, y).whiten(moved)


_gradient = per_factor(_gradient_on, factors.free_gradient, stacks=True)
_displacement = per_factor(_displacement_on, unchanged, stacks=True)
# Momenta keep their coordinates on some manifolds. For `ByProducts` that saves two products. The
# bases of a low-rank point can turn far in one step, which would carry a large first moment to an
# entry whose second moment is small.
_transport = per_factor(_transport_on, unchanged, stacks=True, skips=(ByProducts, *LOWER_RANKS))
# There, a point on a manifold is the origin. A free leaf keeps its value.
_origin = per_factor(lambda manifold, x: manifold.zero_tangent(x), jnp.asarray)
_seen_from = per_factor(
    lambda manifold, x, step, position: optax.tree.sub(optax.tree.cast_like(position, step), step),
    unchanged,
)


@injectable
def wrap(
    manifold: Any, optimizer: optax.GradientTransformation
) -> optax.GradientTransformationExtraArgs:
    """Run an optax optimizer in the tangent space at the parameters, and move that space along.

    With g the Riemannian gradient at x, a step is

        s, state = optimizer.update(g, state, 0),    y = retract(x, s),

    after which the momenta in the state are transported from x to y. The optimizer sees tangent
    vectors in orthonormal coordinates, and sees x itself as 0, so weight decay leaves it alone.
    On free and `Euclidean` leaves the optimizer works as it does without `wrap`.

    Args:
        manifold: a pytree prefix of the parameters, with `None` for those that are free.
        optimizer: a complete optimizer, learning rate included. Extra arguments of `update` reach
            it; `grad` and `value_fn`, which line searches take, are converted on the way.

    >>> import jax, jax.numpy as jnp, optax, riemannjax as rj
    >>> params = {"axis": jnp.array([1.0, 0.0]), "gain": jnp.array(2.0)}
    >>> adamw = optax.adamw(0.75, weight_decay=0.5)
    >>> optimizer = rj.optim.wrap({"axis": rj.Sphere(2), "gain": None}, adamw)
    >>> grads = jax.grad(lambda p: -p["axis"][1])(params)
    >>> updates, state = optimizer.update(grads, optimizer.init(params), params)
    >>> params = optax.apply_updates(params, updates)
    >>> [round(entry, 3) for entry in params["axis"].tolist()], params["gain"].item()
    ([0.8, 0.6], 1.25)
    """
    manifold, optimizer = revealed(manifold), revealed(optimizer)
    check_prefix(manifold)
    if not all(callable(getattr(optimizer, method, None)) for method in ("init", "update")):
        raise TypeError(
            f"optimizer must be an optax optimizer such as optax.adam(1e-3), got {optimizer!r}."
        )
    return in_tangent_spaces(manifold, lambda layout: (layout, optimizer))


def in_tangent_spaces(
    manifold: Any, choose: Callable[[Layout], tuple[Layout, optax.GradientTransformation]]
) -> optax.GradientTransformationExtraArgs:
    """`wrap`, with the manifolds to step on and the optimizer chosen from the layout."""

    def init(params: optax.Params) -> optax.OptState:
        layout, inner = choose(layout_at_start(manifold, params))
        return inner.init(_origin(layout, params))

    def update(
        grads: optax.Updates, state: optax.OptState, params: Any = None, **extra: Any
    ) -> tuple[optax.Updates, optax.OptState]:
        params = trained_part(params, grads)
        layout, inner = choose(layout_for_update(manifold, grads, params))
        if "grad" in extra:
            extra["grad"] = _gradient(layout, params, extra["grad"])
        if "value_fn" in extra:
            extra["value_fn"] = _pulled_back(extra["value_fn"], layout, params)
        origin = _origin(layout, params)
        steps, state = optax.with_extra_args_support(inner).update(
            _gradient(layout, params, grads), state, origin, **extra
        )
        updates = _displacement(layout, params, steps)
        moved = optax.apply_updates(params, updates)
        move_vector = functools.partial(_transport, layout, params, moved)

        def move_position(arrays: Any) -> Any:
            return move_vector(_seen_from(layout, params, steps, arrays))

        return updates, carry(state, origin, move_vector, move_position)

    return optax.GradientTransformationExtraArgs(init, update)


_point_at = per_factor(
    lambda manifold, x, arrays: manifold.retract(x, _as_tangent(manifold, x, arrays)), unchanged
)


def _pulled_back(loss: Callable[..., Any], layout: Layout, params: Any) -> Any:
    @functools.wraps(loss)  # optax reads the signature to route keyword arguments
    def in_coordinates(arrays: Any, *args: Any, **kwargs: Any) -> Any:
        return loss(_point_at(layout, params, arrays), *args, **kwargs)

    return in_coordinates


@injectable
def sgd(
    manifold: Any,
    learning_rate: optax.ScalarOrSchedule,
    *,
    momentum: Real | None = None,
    nesterov: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Stochastic gradient descent with transported momentum: `wrap` around `optax.sgd`.

    With g the Riemannian gradient at x, a step is

        m ← g + β·m,    y = retract(x, −α·m),    m ← transport(x, y, m).

    Args:
        manifold: a pytree prefix of the parameters, with `None` for those that are free.
        learning_rate: α, a number or an optax schedule.
        momentum: β. By default there is none, and no vector is stored.
        nesterov: step along g + β·m instead of m.

    >>> import jax, jax.numpy as jnp, optax, riemannjax as rj
    >>> x = jnp.array([1.0, 0.0])
    >>> optimizer = rj.optim.sgd(rj.Sphere(2), 0.75, momentum=0.9)
    >>> updates, state = optimizer.update(jax.grad(lambda x: -x[1])(x), optimizer.init(x), x)
    >>> [round(entry, 3) for entry in optax.apply_updates(x, updates).tolist()]
    [0.8, 0.6]
    """
    learning_rate = validate.rate("sgd: learning_rate", learning_rate)
    momentum = validate.real("sgd: momentum", momentum, least=0, below=1)
    validate.choice("sgd: nesterov", nesterov, (False, True))
    if nesterov and momentum is None:
        raise ValueError("sgd: nesterov=True needs a momentum, such as momentum=0.9.")
    return wrap(manifold, optax.sgd(learning_rate, momentum, nesterov))
