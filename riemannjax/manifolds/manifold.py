"""The interface of a manifold, with every default that follows from a few methods."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Ambient, Frozen, Operator, Point, Real, Tangent
from riemannjax.linalg import vectors
from riemannjax.manifolds import general_metric


class MissingOperationError(NotImplementedError, TypeError):
    """A manifold was asked for an operation that it does not have."""


class Manifold(Frozen, abc.ABC):
    """A Riemannian manifold, as a frozen pytree.

    To write your own, subclass this and declare fields as in a dataclass, with no decorator:
    those annotated `int`, `bool` or `str` are static, and the others are leaves. Define `dim`,
    `random_point`, `project` and `retract`. The metric is that of the ambient space unless you
    define `inner`. `riemannjax.check_manifold` tests the result.

    Every method takes one point at a time.
    """

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The dimension over the real numbers."""

    @abc.abstractmethod
    def random_point(self, key: Array) -> Point:
        """A random point, in JAX's default precision."""

    @abc.abstractmethod
    def project(self, x: Point, v: Ambient) -> Tangent:
        """The orthogonal projection of an ambient vector onto the tangent space at x."""

    @abc.abstractmethod
    def retract(self, x: Point, v: Tangent) -> Point:
        """The point reached from x by the step v."""

    # Points

    def nearest(self, y: Ambient) -> Point:
        """The point that an ambient array stands for. The default is `retract(y, 0)`."""
        return self.retract(y, self.zero_tangent(y))

    def defect(self, x: Point) -> Array:
        """How far x is from meeting the constraints, relative to its size; 0 on the manifold."""
        moved = vectors.max_abs(vectors.subtract(self.nearest(x), x))
        return moved / jnp.maximum(1, vectors.max_abs(x))

    def contains(self, x: Point) -> Array:
        """Whether x lies on the manifold, up to the square root of the machine epsilon."""
        defect = self.defect(x)
        return jnp.isfinite(defect) & (defect <= vectors.epsilon(defect) ** 0.5)

    # Tangent vectors

    def inner(self, x: Point, u: Tangent, v: Tangent) -> Array:
        """The metric at x."""
        return vectors.dot(u, v)

    def norm(self, x: Point, v: Tangent) -> Array:
        """The length of v. Its derivative at v = 0 is 0."""
        return vectors.norm(v, functools.partial(self.inner, x))

    def zero_tangent(self, x: Point) -> Tangent:
        """The zero vector. Define it where tangent vectors are not shaped like points."""
        return vectors.zeros_like(x)

    def to_tangent(self, x: Point, v: Tangent) -> Tangent:
        """Project arrays shaped like a tangent vector. The default is `project`."""
        return self.project(x, v)

    def gaussian_tangent(self, key: Array, x: Point) -> Tangent:
        """A tangent vector with independent standard normal coordinates in an orthonormal basis."""
        if self._defines("inner"):
            return general_metric.gaussian(key, TangentSpace(self, x), self.zero_tangent(x))
        return self.to_tangent(x, standard_normal(key, self.zero_tangent(x)))

    def random_tangent(self, key: Array, x: Point) -> Tangent:
        """A tangent vector of unit norm, uniform on the metric's unit sphere."""
        # A Gaussian that falls nearly normal to the manifold needs its second projection.
        v = self.to_tangent(x, self.gaussian_tangent(key, x))
        return vectors.scale(vectors.reciprocal(self.norm(x, v)), v)

    def transport(self, x: Point, y: Point, v: Tangent) -> Tangent:
        """Carry v linearly from the tangent space at x to that at y. The default projects."""
        return self.to_tangent(y, v)

    # Geodesics

    def exp(self, x: Point, v: Tangent) -> Point:
        """The end of the geodesic that leaves x with velocity v and runs for unit time."""
        self._lacks("exp")

    def log(self, x: Point, y: Point) -> Tangent:
        """A shortest tangent vector v with exp(x, v) = y."""
        self._lacks("log")

    def squared_dist(self, x: Point, y: Point) -> Array:
        """The squared geodesic distance. It is smooth at x = y, unlike `dist`."""
        if not self._defines("log"):
            self._lacks("dist or squared_dist")
        v = self.log(x, y)
        return self.inner(x, v, v)

    def dist(self, x: Point, y: Point) -> Array:
        """The geodesic distance. Its derivative at x = y is 0."""
        return vectors.safe_sqrt(self.squared_dist(x, y))

    @property
    def curvature_bounds(self) -> tuple[Real, Real]:
        """A lower and an upper bound on the sectional curvatures."""
        self._lacks("curvature_bounds")

    @property
    def curvature_derivative_bound(self) -> Real:
        """A bound on the covariant derivative of the curvature tensor; 0 on symmetric spaces."""
        self._lacks("curvature_derivative_bound")

    def typical_distance(self, x: Point) -> Real:
        """The length over which a cost is likely to change. It sizes a solver's first step."""
        return 1.0 if self._defines("inner") else jnp.maximum(1, vectors.norm(x))

    # Derivatives. To second order, a geodesic is x + velocity(x, v) + acceleration(x, v) / 2.

    def velocity(self, x: Point, v: Tangent) -> Ambient:
        """The rate at which the arrays of x change along v."""
        if not self._defines("to_tangent"):
            return v
        return jax.jvp(functools.partial(self.retract, x), (self.zero_tangent(x),), (v,))[1]

    def acceleration(self, x: Point, v: Tangent) -> Ambient:
        """The second derivative of the arrays of x along the geodesic with velocity v.

        With the ambient metric this follows from `project`. Otherwise it is taken from `retract`,
        which must then be of second order for Hessians to be exact away from critical points.
        """
        if not (self._defines("inner") or self._defines("to_tangent")):
            return jax.jvp(lambda y: self.project(y, v), (x,), (v,))[1]

        def moving(s: Tangent) -> Ambient:
            return jax.jvp(functools.partial(self.retract, x), (s,), (v,))[1]

        return jax.jvp(moving, (self.zero_tangent(x),), (v,))[1]

    def dual_to_tangent(self, x: Point, covector: Tangent) -> Tangent:
        """The tangent vector g with inner(x, g, v) = Re⟨covector, v⟩ for every tangent v."""
        if self._defines("inner"):
            return general_metric.raise_index(TangentSpace(self, x), covector)
        return self.to_tangent(x, covector)

    # Hooks for this package's manifolds. The underscores keep clear of the names in users'
    # subclasses. Other modules reach them through `TangentSpace` and `point_shapes`.

    def _point_shapes(self) -> Any:
        return jax.eval_shape(lambda: self.random_point(jax.random.key(0)))

    def _nearest_if_close(self, y: Ambient) -> Point:
        """`nearest` for a y that is almost on the manifold, where that has a cheaper way."""
        return self.nearest(y)

    @property
    def _has_own_nearest(self) -> bool:
        """Whether a user's subclass defines `nearest`, for which nothing may then stand in."""
        return not type(self).nearest.__module__.startswith("riemannjax.")

    def _moduli(self, x: Point, v: Tangent) -> Any:
        """The absolute coordinates of v, as nearly orthonormal as the manifold can give them."""
        return jax.tree.map(jnp.abs, self._whiten(x, v))

    def _from_entries(self, x: Point, entries: Tangent) -> Tangent:
        """The tangent vector nearest to these coordinates, which are signed `_moduli`."""
        return self._unwhiten(x, entries)

    def _to_entries(self, x: Point, v: Tangent) -> Tangent:
        """The adjoint of `_from_entries`: the inner product of v with each entry's vector."""
        if not self._defines("inner"):
            return self._from_entries(x, v)  # a projection is its own adjoint, and compiles to less
        slopes = vectors.gradient_of(lambda c: self.inner(x, v, self._from_entries(x, c)))
        return slopes(self.zero_tangent(x))

    def _pure_numbers(self, x: Point) -> Any:
        """Which entries are known to have no unit, as an angle or a relative change has none."""
        return jax.tree.map(lambda a: jnp.zeros(a.shape, bool), self.zero_tangent(x))

    @property
    def _factors_points(self) -> bool:
        """Whether `to_tangent` or `velocity` spends most of its time on x alone."""
        return False

    def _kept_inside(self, x: Point, shift: Ambient) -> Ambient:
        """A short shift, cut so that neither it nor its opposite carries x over a face."""
        return shift

    @property
    def _has_faces(self) -> bool:
        """Whether entries can near a bound at which the metric hides the cost's slope."""
        return False

    @property
    def _has_curved_faces(self) -> bool:
        """Whether a face bounds an eigenvalue, and so lies across the entries."""
        return False

    def _inward(self, x: Point, grad: Tangent) -> Ambient:
        """A long shift of the entries that lie next to a face, and that the cost would raise."""
        return vectors.zeros_like(x)

    def _surfaced(self, x: Point, grad: Tangent) -> Ambient:
        """A short shift of the entries that are so close to a face that their slope underflows."""
        return vectors.zeros_like(x)

    def _to_interior(self, x: Point) -> Ambient:
        """A long shift away from the faces at which round-off stops x short, if any."""
        return vectors.zeros_like(x)

    def _flat_part(self, tree: Any) -> Any:
        """A point or a vector, with bools for each array but those of real `Euclidean` factors."""
        return jax.tree.map(lambda a: jnp.zeros(a.shape, bool), tree)

    def _lifted_to_rank(self, x: Point) -> Point:
        """x, moved by a few ulps if its rank has fallen below what `contains` can see."""
        return x

    def _curvature_term(self, x: Point, ambient: Ambient) -> Operator:
        """The Hessian in v of ⟨ambient, acceleration(x, v)⟩ / 2, with its constants worked out."""
        return _bending(self.acceleration, x, ambient, self.zero_tangent(x))

    @property
    def _models_own_curves(self) -> bool:
        """Whether `_model_acceleration` differs from `acceleration`."""
        return False

    def _model_acceleration(self, x: Point, v: Tangent) -> Ambient:
        """That of the curves along which solvers model the cost. Only its tangent part may differ
        from a geodesic's, so that the model has the true Hessian at a critical point."""
        return self.acceleration(x, v)

    def _model_term(self, x: Point, ambient: Ambient) -> Operator:
        """`_curvature_term` along those curves."""
        if self._models_own_curves:
            return _bending(self._model_acceleration, x, ambient, self.zero_tangent(x))
        return self._curvature_term(x, ambient)

    def _dual_to_vector(self, x: Point, covector: Tangent) -> Tangent:
        """`dual_to_tangent`, up to a normal part that `inner` with a tangent vector ignores."""
        ambient_metric = not (self._defines("inner") or self._defines("dual_to_tangent"))
        return covector if ambient_metric else self.dual_to_tangent(x, covector)

    def _whiten(self, x: Point, v: Tangent) -> Tangent:
        """Arrays, linear in v, whose Euclidean length is the length of v.

        The default corrects the metric's overall scale only, which is exact for a conformal metric.
        """
        return vectors.scale(self._metric_scale(x), v)

    def _unwhiten(self, x: Point, arrays: Tangent) -> Tangent:
        """Undo `_whiten`, and drop what stands for no tangent vector."""
        return self.to_tangent(x, vectors.scale(1 / self._metric_scale(x), arrays))

    @property
    def _coordinate_count(self) -> int:
        return self.dim

    def _from_coordinates(self, x: Point, coordinates: Array) -> Tangent:
        """The vector with these real coordinates in an orthonormal basis that depends on x alone.

        Where entries are variables in their own right, each coordinate is one of them.
        """
        space = TangentSpace(self, x)
        return general_metric.in_basis(space, space.unwhiten, self.zero_tangent(x), coordinates)

    def _metric_scale(self, x: Point) -> Real:
        if not self._defines("inner"):
            return 1.0
        probe = self.to_tangent(x, jax.tree.map(jnp.ones_like, self.zero_tangent(x)))
        ratio = self.norm(x, probe) * vectors.reciprocal(vectors.norm(probe))
        return jnp.where(ratio > 0, ratio, 1)

    def _defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Manifold, method)

    def _lacks(self, operation: str) -> NoReturn:
        raise MissingOperationError(f"{type(self).__name__} has no {operation}.")


def _bending(
    acceleration: Callable[..., Ambient], x: Point, ambient: Ambient, zero: Tangent
) -> Operator:
    bending = vectors.gradient_of(lambda v: vectors.dot(ambient, acceleration(x, v)) / 2)
    return jax.linearize(bending, zero)[1]


class TangentSpace(vectors.Space):
    """The internal interface of a manifold: its hooks, which describe themselves, at one point."""

    def __init__(self, manifold: Manifold, x: Point) -> None:
        def at_x(method: Callable[..., Any]) -> Callable[..., Any]:
            return functools.partial(method, x)

        def factored_at_x(method: Callable[..., Any]) -> Callable[..., Any]:
            if not manifold._factors_points:
                return at_x(method)
            # XLA would factor x again in each pass of an inner loop.
            return jax.linearize(at_x(method), manifold.zero_tangent(x))[1]

        super().__init__(at_x(manifold.inner), factored_at_x(manifold.to_tangent), manifold.dim)
        # For Hessians.
        self.velocity = factored_at_x(manifold.velocity)
        self.curvature_term = at_x(manifold._curvature_term)
        self.model_term = at_x(manifold._model_term)
        self.dual_to_vector = at_x(manifold._dual_to_vector)
        # For work that goes entry by entry.
        self.whiten, self.unwhiten = at_x(manifold._whiten), at_x(manifold._unwhiten)
        self.moduli, self.from_entries = at_x(manifold._moduli), at_x(manifold._from_entries)
        self.to_entries = at_x(manifold._to_entries)
        self.pure_numbers = at_x(manifold._pure_numbers)
        self.from_coordinates = at_x(manifold._from_coordinates)
        # For the stopping rule, next to a bound on the entries.
        self.has_faces, self.has_curved_faces = manifold._has_faces, manifold._has_curved_faces
        self.kept_inside, self.inward = at_x(manifold._kept_inside), at_x(manifold._inward)
        self.surfaced, self.to_interior = at_x(manifold._surfaced), at_x(manifold._to_interior)


def point_shapes(manifold: Manifold) -> Any:
    """The structure of a point, with the shape and default dtype of each array."""
    return manifold._point_shapes()


def nearest_if_close(manifold: Manifold, y: Ambient) -> Point:
    """The nearest point, if y is almost on the manifold. For another y it may be anything."""
    return manifold._nearest_if_close(y)


def lifted_to_rank(manifold: Manifold, x: Point) -> Point:
    """A point that `contains` accepts, for an answer of lower rank than the manifold's."""
    return manifold._lifted_to_rank(x)


def flat_part(manifold: Manifold, tree: Any) -> Any:
    return manifold._flat_part(tree)


def coordinate_count(manifold: Manifold) -> int:
    """The length that `from_coordinates` takes: the dimension, with fixed variables counted."""
    return manifold._coordinate_count


def geodesic_polynomial(manifold: Manifold, x: Point, v: Tangent) -> Ambient:
    """exp(x, v) to second order, as the Hessian sees it."""
    first = vectors.add(x, manifold.velocity(x, v))
    return vectors.add_scaled(first, 0.5, manifold.acceleration(x, v))


def standard_normal(key: Array, like: Any) -> Any:
    """A Gaussian tree in which each real and each imaginary part has variance 1."""
    return jax.tree.map(
        lambda leaf: leaf * 2**0.5 if jnp.iscomplexobj(leaf) else leaf,
        vectors.random_normal(key, like),
    )
