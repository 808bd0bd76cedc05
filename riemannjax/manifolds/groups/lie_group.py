"""Groups that another library defines, such as jaxlie's."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemannjax._base import Ambient, Point, static, validate
from riemannjax.linalg import vectors
from riemannjax.manifolds.conform import as_point, as_tangent
from riemannjax.manifolds.manifold import Manifold

_NEEDED = (
    *("tangent_dim", "sample_uniform", "exp", "log"),
    *("multiply", "inverse", "adjoint", "normalize"),
)


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run the group's code at full precision, and keep the arguments' dtype.

    jaxlie mixes its inputs with constants of other dtypes and ranks.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        return vectors.cast_floats(function(*arguments), vectors.real_dtype(arguments))


def _slope(function: Callable[[Any], Any], at: Any, direction: Any) -> Any:
    """A directional derivative by way of the Jacobian, which compiles once for all directions."""
    flat, rebuild = vectors.real_coordinates(at)
    jacobian = _call(jax.jacfwd(lambda entries: function(rebuild(entries))), flat)
    weights = vectors.real_coordinates(direction)[0]
    return jax.tree.map(lambda a: jnp.sum(a * jnp.broadcast_to(weights, a.shape), -1), jacobian)


def _between(x: Point, y: Point) -> Array:
    return x.inverse().multiply(y).log()


def _bracket(group: Any, v: Array) -> Array:
    """The matrix of w ↦ [v, w]."""
    return _slope(lambda s: group.exp(s).adjoint(), jnp.zeros_like(v), v)


@functools.cache
def _brackets(group: Any) -> np.ndarray:
    """The `_bracket` of each coordinate."""
    with jax.ensure_compile_time_eval():
        return np.stack([_bracket(group, v) for v in jnp.eye(group.tangent_dim)])


def _is_bi_invariant(group: Any) -> bool:
    """Whether every bracket's matrix is skew. Only then are the group's curves geodesics."""
    brackets = _brackets(group)
    return np.allclose(brackets, -brackets.swapaxes(1, 2), atol=1e-6)


class LieGroup(Manifold):
    """The elements of a class such as `jaxlie.SO3` or `jaxlie.SE3`.

    A tangent vector at x is an array v of the class's own coordinates, in the frame of x, and
    `retract` is `x @ group.exp(v)`, normalized. The metric is the dot product of these arrays, so
    it is left-invariant, and `transport` leaves v as it is.

    `exp`, `log` and `dist` exist only if the metric is right-invariant too, as on SO2 and SO3,
    where the distance is the angle. The screw motions of SE2 and SE3 are not the geodesics of any
    Riemannian metric. There the retraction is of first order, and Hessians are still exact.

    Args:
        group: a class of pytrees with these members, which mean what they do in jaxlie:
            `tangent_dim`, `sample_uniform(key)`, `exp(v)`, and for an element `log()`,
            `multiply(other)`, `inverse()`, `adjoint()` and `normalize()`.

    >>> import jax.numpy as jnp, jaxlie, riemannjax as rj
    >>> miss = lambda turn: turn @ jnp.array([1.0, 0.0]) - jnp.array([0.0, 1.0])
    >>> found = rj.least_squares(miss, rj.LieGroup(jaxlie.SO2), jaxlie.SO2.identity())
    >>> round(float(found.x.as_radians()), 3)
    1.571
    """

    group: Any = static()

    def __post_init__(self) -> None:
        if not isinstance(self.group, type):
            raise TypeError(f"LieGroup takes a class such as jaxlie.SE3, got {self.group!r}.")
        name = self.group.__name__
        if missing := [member for member in _NEEDED if not hasattr(self.group, member)]:
            raise TypeError(
                f"LieGroup needs a class like jaxlie.SE3, but {name} lacks {', '.join(missing)}."
            )
        validate.size(f"LieGroup: {name}.tangent_dim", self.dim)

    def _element(self, x: Any, name: str = "x") -> Point:
        if not isinstance(x, self.group):
            raise TypeError(
                f"LieGroup expects {name} of the class {self.group.__name__}, got "
                f"{type(x).__name__}. Make it with that class's own constructors."
            )
        return as_point(self, x, name)

    @property
    def dim(self) -> int:
        return self.group.tangent_dim

    def random_point(self, key: Array) -> Point:
        return _call(lambda _: self.group.sample_uniform(key), jnp.zeros(()))

    def nearest(self, y: Ambient) -> Point:
        return _call(self.group.normalize, self._element(y, "y"))

    def defect(self, x: Point) -> Array:
        # Each entry is judged by its own size, or a long translation would hide a bad rotation.
        def error(good: Array, given: Array) -> Array:
            return (good - given) / jnp.maximum(1, jnp.abs(given))

        x = self._element(x)
        return vectors.max_abs(jax.tree.map(error, self.nearest(x), x))

    def zero_tangent(self, x: Point) -> Array:
        return jnp.zeros(self.dim, vectors.real_dtype(x))

    def to_tangent(self, x: Point, v: Array) -> Array:
        return as_tangent(self, self._element(x), v)

    def project(self, x: Point, v: Ambient) -> Array:
        """The coordinates of a velocity of x's arrays, given as an object of the class."""
        x = self._element(x)
        return _slope(functools.partial(_between, x), x, self._element(v, "v"))

    def retract(self, x: Point, v: Array) -> Point:
        def step(x: Point, v: Array) -> Point:
            # For small turns jaxlie's SE3.exp has a wrong term of second order. It has the other
            # sign in the inverse of exp(−v), so the mean of the two is right.
            both = self.group.exp(v), self.group.exp(-v).inverse()
            return x.multiply(vectors.scale(0.5, vectors.add(*both))).normalize()

        return _call(step, self._element(x), self.to_tangent(x, v))

    def exp(self, x: Point, v: Array) -> Point:
        self._require_geodesics("exp")
        return self.retract(x, v)

    def log(self, x: Point, y: Point) -> Array:
        self._require_geodesics("log")
        return _call(_between, self._element(x), self._element(y, "y"))

    def squared_dist(self, x: Point, y: Point) -> Array:
        self._require_geodesics("dist or squared_dist")
        return super().squared_dist(x, y)

    def _require_geodesics(self, operation: str) -> None:
        if not _is_bi_invariant(self.group):
            self._lacks(f"{operation} on {self.group.__name__}, whose own exp is no geodesic")

    def velocity(self, x: Point, v: Array) -> Ambient:
        return _slope(lambda s: x.multiply(self.group.exp(s)), self.zero_tangent(x), v)

    @property
    def _factors_points(self) -> bool:
        return True

    def acceleration(self, x: Point, v: Array) -> Ambient:
        # Along a geodesic the coordinates v change too, by the Euler–Poincaré equation.
        steering = jnp.sum(_bracket(self.group, v) * v[:, None], axis=0)
        return vectors.add(self._model_acceleration(x, v), self.velocity(x, steering))

    @property
    def _models_own_curves(self) -> bool:
        return True

    def _model_acceleration(self, x: Point, v: Array) -> Ambient:
        """That of `retract`, along which v stays as it is."""
        return jax.jvp(lambda y: self.velocity(y, v), (x,), (self.velocity(x, v),))[1]

    def _pure_numbers(self, x: Point) -> Array:
        # The angles are the coordinates whose Killing form is negative.
        brackets = _brackets(self.group)
        return jnp.asarray(np.einsum("kij,kji->k", brackets, brackets) < -1e-6)

    def _from_coordinates(self, x: Point, coordinates: Array) -> Array:
        return coordinates
