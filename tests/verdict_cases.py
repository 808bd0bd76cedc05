"""Sums of squares with known least values, under changes that must not affect a verdict.

A kind of problem is a residual in natural variables z. The solver sees x = units·(z − origin), a
scaled cost with a constant added, and one more variable that is independent of the others. All
kinds on a manifold share one compiled program.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.stats import special_ortho_group
from support import by_precision

import riemannjax as rj

ROWS, SIZE = 18, 6
CHANGES = ["none", "units", "scale", "constant", "zero", "far", "large"]


class Drawn(NamedTuple):
    a: Any
    b: Any
    answer: Any
    saddle: Any = None


def _fit(rng, a, misfit, link=lambda t: t, slope=np.ones_like):
    """Targets for link(a·z) whose misfit is orthogonal to the Jacobian at the answer."""
    answer = rng.standard_normal(SIZE) / 2
    jacobian, errors = slope(a @ answer)[:, None] * a, misfit * rng.standard_normal(ROWS)
    errors -= jacobian @ np.linalg.lstsq(jacobian, errors)[0]
    return Drawn(a, link(a @ answer) + errors, answer)


def _gaussian(rng):
    return rng.standard_normal((ROWS, SIZE))


def _rotation(rng, n=SIZE):
    return special_ortho_group.rvs(n, random_state=rng)


def _padded(a):
    return np.pad(a, [(0, n - k) for n, k in zip((ROWS, SIZE), a.shape, strict=False)])


def _without_data(answer, saddle=None):
    return lambda rng, spread: Drawn(np.zeros((ROWS, SIZE)), np.zeros(ROWS), answer, saddle)


def _ill_conditioned(rng, spread):
    return _fit(rng, _gaussian(rng) * np.geomspace(1, spread**-0.5, SIZE) @ _rotation(rng), 0.01)


def _factorization(rng, spread):
    target = _rotation(rng, 3) * [2, 0.5, rng.uniform(0, 0.4)] @ _rotation(rng, 3)
    u, s, vt = np.linalg.svd(target)
    answer = np.sqrt(s[0]) * np.r_[u[:, 0], vt[0]]
    return Drawn(np.zeros((ROWS, SIZE)), _padded(target.ravel()), answer, np.zeros(SIZE))


def _rotated_well(rng, spread):
    """At 0 the curvatures are −2 and 1 to `spread`, in a random basis."""
    basis = _rotation(rng)
    weights = np.r_[1, np.geomspace(1, spread**0.5, SIZE - 1)]
    return Drawn(_padded(weights[:, None] * basis), np.zeros(ROWS), basis[0], np.zeros(SIZE))


def _well(z, a, b):
    t = a @ z
    return jnp.concatenate([t[:1] ** 2 - 1, t[1:]])


def _linear(z, a, b):
    return a @ z - b


def _powell(z, a, b):
    p, q, r, s = z[:4]
    return jnp.array([p + 10 * q, 2 * (r - s), (q - 2 * r) ** 2, 3 * (p - s) ** 2, z[4], z[5]])


def _procrustes(rng, spread):
    points = rng.standard_normal((6, 3))
    images = points @ _rotation(rng, 3).T + rng.choice([0, 0.01]) * rng.standard_normal((6, 3))
    best = orthogonal_procrustes(points, images)[0].T
    axes = np.linalg.svd(images.T @ points)[0]
    half_turn = axes * np.roll([1, -1, -1], rng.integers(3)) @ axes.T
    return Drawn(_padded(points), images.ravel(), _curved(best), _curved(half_turn @ best))


def _rayleigh(rng, spread):
    weights, axes = np.r_[1, 2, np.geomspace(4, spread**0.75, 2)], np.eye(4)
    ends = (_curved(unit=axes[k]) for k in (0, rng.integers(1, 4)))
    return Drawn(np.zeros((ROWS, SIZE)), _padded(weights), *ends)


def _frame(rng, spread):
    """The cost depends on the frame's span alone, so three directions are flat."""
    axes = _rotation(rng, 5)
    ends = (_curved(frame=axes[:, k] @ _rotation(rng, 3)) for k in ([0, 1, 2], [0, 1, 3]))
    return Drawn(_padded(np.arange(1, 6)[:, None] * axes.T), np.zeros(ROWS), *ends)


def _curved(rotation=None, unit=None, frame=None):
    given, defaults = (rotation, unit, frame), (np.eye(3), np.eye(4)[0], np.eye(5, 3))
    return tuple(d if g is None else g for g, d in zip(given, defaults, strict=True))


#: Each kind is a residual(z, a, b) and a draw(rng, spread of the curvatures).
FLAT = {
    "noisy fit": (_linear, lambda rng, _: _fit(rng, _gaussian(rng), 1)),
    "exact fit": (_linear, lambda rng, _: _fit(rng, _gaussian(rng), 0)),
    "ill-conditioned fit": (_linear, _ill_conditioned),
    "rank-deficient fit": (
        _linear,
        lambda rng, _: _fit(rng, _gaussian(rng)[:, :4] @ _rotation(rng)[:4], 0.1),
    ),
    "rosenbrock": (
        lambda z, a, b: jnp.concatenate([10 * (z[3:] - z[:3] ** 2), 1 - z[:3]]),
        _without_data(np.ones(SIZE)),
    ),
    "quartic": (lambda z, a, b: (a @ z - b) ** 2, lambda rng, _: _fit(rng, _gaussian(rng), 0)),
    "factorization": (lambda z, a, b: jnp.outer(z[:3], z[3:]).ravel() - b[:9], _factorization),
    "rotated well": (_well, _rotated_well),
    "exponential": (
        lambda z, a, b: jnp.exp(a @ z) - b,
        lambda rng, _: _fit(rng, _gaussian(rng) / 4, 0.01, np.exp, np.exp),
    ),
    "arcsinh": (
        lambda z, a, b: jnp.arcsinh(a @ z) - b,
        lambda rng, _: _fit(
            rng, _gaussian(rng) / 2, 1e-3, np.arcsinh, lambda t: 1 / np.hypot(1, t)
        ),
    ),
    "powell": (_powell, _without_data(np.zeros(SIZE))),
    "maximum": (lambda z, a, b: z**2 - 1, _without_data(np.ones(SIZE), np.zeros(SIZE))),
}
CURVED = {
    "procrustes": (lambda z, a, b: (a[:6, :3] @ z[0].T).ravel() - b, _procrustes),
    "rayleigh": (lambda z, a, b: b[:4] * z[1], _rayleigh),
    "frame": (lambda z, a, b: (a[:5, :5] @ z[2]).ravel(), _frame),
}
#: The rule was finished before these were first run.
HELD_OUT = ["exponential", "arcsinh", "powell", "maximum", "frame"]


class Lane(NamedTuple):
    """The argument of `Family.residual`."""

    kind: Any
    a: Any
    b: Any
    units: Any
    origin: Any
    root_scale: Any
    root_constant: Any
    large: Any


class Case(NamedTuple):
    name: str
    change: str
    start: str
    x0: Any
    lane: Lane
    answer: Any


class Family:
    """The kinds on one manifold. A point is a pair: their variables, and the independent one."""

    def __init__(self, kinds, manifold):
        self.kinds, self.is_flat = kinds, kinds is FLAT
        self.manifold = rj.Product((manifold, rj.Euclidean(1)))
        self._linearized = jax.jit(lambda *p: (self._rows(*p), jax.jacfwd(self._rows)(*p)))

    def _rows(self, z, lane):
        def padded(residual):
            return lambda *p: jnp.pad(r := residual(*p), (0, ROWS - len(r)))

        branches = [padded(residual) for residual, _ in self.kinds.values()]
        return jax.lax.switch(lane.kind, branches, z, lane.a, lane.b)

    def _natural(self, x, lane):
        return x[0] / lane.units + lane.origin if self.is_flat else x[0]

    def residual(self, x, lane):
        rows = self._rows(self._natural(x, lane), lane)
        return lane.root_scale * jnp.concatenate(
            [rows, x[1] - lane.large, lane.root_constant[None]]
        )

    def cost(self, x, lane):
        return jnp.sum(self.residual(x, lane) ** 2) / 2

    def cases(self, names, starts, repeats, dtype, seed=0):
        changes = [c for c in CHANGES if self.is_flat or c not in ("units", "zero", "far")]
        rng = np.random.default_rng(seed)
        return [
            case
            for name in names
            for change in changes
            for start in starts * repeats
            if (case := self._case(rng, name, change, start, dtype)) is not None
        ]

    def _case(self, rng, name, change, start, dtype):
        power = by_precision(dtype, 1, 2)

        def up_to(decades, wanted, size=None):
            return 10 ** (power * decades * (change == wanted) * rng.uniform(-1, 1, size))

        drawn = self.kinds[name][1](rng, 1e4**power)
        if self.is_flat:
            anywhere = drawn.answer + rng.standard_normal(SIZE) / 2
        else:
            anywhere = _curved(_rotation(rng, 3), _rotation(rng, 4)[0], _rotation(rng, 5)[:, :3])
        z0 = {"anywhere": anywhere, "answer": drawn.answer, "saddle": drawn.saddle}[start]
        if z0 is None:
            return None
        units, origin = up_to(9, "units", SIZE), np.zeros(SIZE)
        if change in ("zero", "far"):
            distance = 10 ** (power * rng.uniform(0, 4)) * rng.choice([-1, 1], SIZE)
            origin = drawn.answer if change == "zero" else np.round(distance)
        large = 10 ** (power * rng.uniform(4, 7)) if change == "large" else 1.0
        constant = 10 ** (power * rng.uniform(0, 6)) if change == "constant" else 0.0
        numbers = drawn.a, drawn.b, units, origin, up_to(4.5, "scale"), constant**0.5, large
        index = np.int32(list(self.kinds).index(name))
        lane = Lane(index, *(np.asarray(number, dtype) for number in numbers))
        x0 = (z0 - lane.origin) * lane.units if self.is_flat else z0, np.array([lane.large])
        x0 = jax.tree.map(lambda a: np.asarray(a, dtype), x0)
        return Case(name, change, start, x0, lane, drawn.answer)

    def is_near_a_saddle(self, case, x):
        """A descent lands on one in earnest only on the sphere, by wiping out the softest axis."""
        return case.name == "rayleigh" and np.abs(x[0][1][1:]).max() > 0.999

    def excess(self, case, x):
        """How far x is above the least cost, over the round-off there. It needs x64.

        The round-off is the change in the cost if all data and variables are off by an ulp, the
        worst way. The independent variable, whose answer is a float, adds none.
        """
        epsilon = np.finfo(case.lane.a.dtype).eps
        x, lane = jax.tree.map(lambda a: np.asarray(a, float), (x, case.lane))
        lane = lane._replace(kind=case.lane.kind)
        rows, jacobian = jax.device_get(self._linearized(self._natural(x, lane), lane))
        best = np.asarray(self._linearized(case.answer, lane)[0])
        sizes = jax.tree.map(lambda z: abs(z) + 1 + abs(lane.origin).max(), case.answer)
        pairs = zip(jax.tree.leaves(jacobian), jax.tree.leaves(sizes), strict=True)
        errors = epsilon * (
            abs(lane.b) + sum(abs(j).reshape(ROWS, -1) @ s.ravel() for j, s in pairs)
        )
        roundoff = errors @ (2 * abs(best) + errors) + epsilon * (
            best @ best + lane.root_constant**2
        )
        gap = (rows - best) @ (rows + best)
        gap += np.maximum(abs(x[1][0] - lane.large) - 4 * epsilon * lane.large, 0) ** 2
        # Where the residual and its Jacobian vanish together, x resolves to a few ulps.
        return gap / (roundoff + (16 * epsilon * (1 + abs(lane.origin).max())) ** 4)


FAMILIES = {
    "flat": Family(FLAT, rj.Euclidean(SIZE)),
    "curved": Family(CURVED, rj.Product((rj.SpecialOrthogonal(3), rj.Sphere(4), rj.Stiefel(5, 3)))),
}
