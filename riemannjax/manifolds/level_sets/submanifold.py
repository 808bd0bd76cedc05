"""A manifold given by its equations."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Frozen, call_with, seal, static, unseal, validate
from riemannjax.linalg import vectors
from riemannjax.manifolds.array_manifold import ArrayManifold
from riemannjax.manifolds.level_sets import level_set


class _Equations(Frozen):
    """The user's function as a map from one vector to another, in the first one's precision."""

    function: Any
    args: Any
    shape: tuple[int, ...] = static()

    def __call__(self, y: Array) -> Array:
        function, args = vectors.cast_floats((self.function, self.args), y.dtype)
        with jax.default_matmul_precision("highest"):
            parts = jax.tree.leaves(call_with(unseal(function), (y.reshape(self.shape),), args))
        dtypes = [jnp.result_type(part) for part in parts]
        if not parts or not all(jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes):
            raise TypeError(
                "Submanifold: equations must return real floating-point residuals, such as "
                f"x @ x - 1, got {', '.join(map(str, dtypes)) or 'nothing'}."
            )
        return jnp.concatenate([jnp.ravel(part).astype(y.dtype) for part in parts])


class Submanifold(ArrayManifold):
    """The real arrays x with `equations(x, *args) == 0`, with the metric of the ambient space.

    With J the equations' Jacobian at x, the tangent space is the kernel of J, and a geodesic has
    the acceleration −J⁺·D²h(v, v). `retract(x, v)` is `nearest(x + v)`, which is of second order.
    `nearest` is a local search. Where it finds no point it returns NaN, and a solver then tries a
    shorter step. `random_point` is `nearest` of a Gaussian array, so it may fail too; then start
    from `nearest` of a guess. There is no `exp`, `log` or `dist`.

    For k equations in N unknowns, J is a dense k×N array and each operation takes O(Nk²) time.

    Args:
        equations: a smooth JAX function that returns k residuals, as a scalar, an array or a pytree
            of them. Their gradients must be linearly independent: of a symmetric xᵀx − I, return
            one triangle. Points where they are not do not belong to the manifold.
        shape: the shape of x, or its length.
        args: further arguments of `equations`. They are leaves, which `vmap` and `grad` reach.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> on_ellipse = lambda x, axes: jnp.sum((x / axes) ** 2) - 1
    >>> ellipse = rj.Submanifold(on_ellipse, 2, args=(jnp.array([3.0, 4.0]),))
    >>> round(float(rj.minimize(jnp.sum, ellipse, [3.0, 0.0]).value), 4)
    -5.0
    """

    _equations: _Equations
    _count: int

    def __init__(
        self,
        equations: Callable[..., Any],
        shape: int | Sequence[int],
        *,
        args: tuple[Any, ...] = (),
    ) -> None:
        if not callable(equations):
            raise TypeError(f"Submanifold: equations must be a function, got {equations!r}.")
        if not isinstance(args, tuple):
            raise TypeError(f"args must be a tuple, as in args=(a,), got {type(args).__name__}.")
        given = shape if isinstance(shape, Sequence) else [shape]
        sizes = tuple(validate.size("Submanifold: each size", n) for n in given)
        h, unknowns = _Equations(seal(equations), seal(args), sizes), math.prod(sizes)
        count = jax.eval_shape(lambda: h(jnp.zeros(unknowns))).size
        if not 0 < count < unknowns:
            raise ValueError(
                f"Submanifold needs at least one equation and fewer than its {unknowns} unknowns, "
                f"got {count}. Leave out equations that follow from the others."
            )
        self._set(_equations=h, _count=count)

    def __repr__(self) -> str:
        h = self._equations
        return f"Submanifold({h.function!r}, {h.shape}, args={h.args!r})"

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._equations.shape

    @property
    def dim(self) -> int:
        return math.prod(self._shape) - self._count

    def _at(self, x: Array) -> level_set.Linearization:
        return level_set.linearize(self._equations, x.ravel())

    def nearest(self, y: Array) -> Array:
        return level_set.closest(self._equations, y.ravel()).reshape(self._shape)

    def defect(self, x: Array) -> Array:
        return self._at(x).defect(x)

    def project(self, x: Array, v: Array) -> Array:
        return self._at(x).tangent_part(v.ravel()).reshape(self._shape)

    def retract(self, x: Array, v: Array) -> Array:
        return self.nearest(x + v)

    def acceleration(self, x: Array, v: Array) -> Array:
        def slope(y: Array) -> Array:
            return jax.jvp(self._equations.__call__, (y,), (v.ravel(),))[1]

        bending = jax.jvp(slope, (x.ravel(),), (v.ravel(),))[1]
        return -self._at(x).shortest(bending).reshape(self._shape)
