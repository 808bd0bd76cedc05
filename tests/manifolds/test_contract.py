"""What every manifold must do, in both precisions, under jit and vmap.

Each law returns pairs of (actual, expected) for four random points. Each operation is compiled
once, and NumPy combines the results. Derivatives are compared with finite differences, and with
identities of Riemannian geometry.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from manifold_cases import CASES
from support import (
    alternating_precision,
    assert_close,
    both_precisions,
    by_precision,
    equations,
    key,
    keys,
    stack,
    unstack,
)

import riemannjax as rj
from riemannjax.linalg import vectors
from riemannjax.linalg.vectors import add_scaled, dot, scale

every_manifold = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
# The laws take seconds to compile, so the quick suite has one manifold of each main family.
QUICK = ("sphere", "stiefel", "spd", "hyperbolic")
LANES = 4
ZERO, ONE = np.zeros(LANES), np.ones(LANES)


class Batched:
    """A manifold whose methods take and return NumPy arrays with a lane for each point."""

    def __init__(self, manifold, batches_hessians):
        self.manifold, self.batches_hessians, self.programs = manifold, batches_hessians, {}

    def __getattr__(self, name):
        return self.compiled(name, lambda m, *arguments: getattr(m, name)(*arguments))

    def compiled(self, name, function):
        """`function(manifold, *arguments)` under jit and vmap, compiled once for its name."""
        if name not in self.programs:
            one_lane = jax.jit(lambda m, arguments: function(m, *arguments))
            self.programs[name] = jax.jit(jax.vmap(one_lane, (None, 0)))
        return lambda *arguments: jax.device_get(self.programs[name](self.manifold, arguments))

    def twice_differentiated(self, name, function):
        """The same for second derivatives, which take vmap longest to trace."""
        if self.batches_hessians:
            return self.compiled(name, function)
        program = self.programs.setdefault(name, jax.jit(function))
        return lambda *batches: stack([program(self.manifold, *lane) for lane in unstack(batches)])


@functools.lru_cache(maxsize=1)
def batched(name, dtype):
    """Second derivatives run under vmap in one precision, which alternates along the cases."""
    return Batched(
        CASES[name].build(), batches_hessians=dtype == alternating_precision(name, CASES)
    )


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES],
)
def name(request):
    """Its scope puts the tests of one manifold side by side, where they share programs."""
    return request.param


def times(factor, tree):
    return jax.tree.map(lambda leaf: factor * leaf, tree)


def smooth_cost(case):
    def cost(x):
        entries = vectors.real_coordinates(case.embed(x))[0]
        weights = jnp.cos(jnp.arange(len(entries), dtype=entries.dtype))
        return jnp.sin(jnp.sum(weights * entries)) + jnp.sum(weights * entries**2) / 4

    return cost


def derivatives(function, t):
    """The value and two derivatives of a function of one real number, by autodiff."""
    one = jnp.ones_like(t)
    (value, first), (_, second) = jax.jvp(lambda t: jax.jvp(function, (t,), (one,)), (t,), (one,))
    return value, first, second


def differences_at_zero(function, h):
    """The same by central differences of fourth order."""
    samples = stack([function(h * i) for i in range(-2, 3)])
    stencils = (
        [0, 0, 12, 0, 0],
        np.array([1, -8, 0, 8, -1]) / h,
        np.array([-1, 16, -30, 16, -1]) / h**2,
    )
    return [jax.tree.map(lambda a, s=s: np.tensordot(s, a, 1) / 12, samples) for s in stencils]


def derivatives_of_curve(m, name, x, v, t):
    """Those of t ↦ retract(x, t·v) or of t ↦ exp(x, t·v)."""

    def at(m, x, v, t):
        return derivatives(lambda t: getattr(m, name)(x, scale(t, v)), t)

    return m.twice_differentiated(f"curve of {name}", at)(x, v, np.full(LANES, t))


def exact_laws(case, m, x, u, v):
    """Laws that hold to round-off."""
    with np.errstate(over="ignore"):
        ends = [m.retract(x, times(t, v)) for t in (0, 0.7, 3, 30, 1e3, 1e6, 1e12, 1e19, 1e30)]
    same, y, *_ = ends
    yield "points are on it", [m.defect(end) for end in (x, *ends[:3])], [ZERO] * 4
    all_finite = m.compiled("all_finite", lambda _, end: vectors.all_finite(end))
    strays = sum(all_finite(end) & ~m.contains(end) for end in ends)
    yield "long steps end on it or are not finite", strays, ZERO
    yield "contains", (m.contains(x), m.contains(times(np.nan, x))), (ONE, ZERO)

    def through_nearest(m, *moving):
        return [jax.jvp(f, *moving) for f in (lambda z: case.embed(m.nearest(z)), case.embed)]

    kept = m.compiled("through_nearest", through_nearest)((x,), (m.velocity(x, v),))
    yield "nearest keeps points and velocities", *kept
    yield "nearest repairs", m.defect(m.nearest(jax.tree.map(lambda a: 1.2 * a + 0.01, x))), ZERO
    yield "zero step", same, x
    yield "unit tangents", (m.norm(x, v), m.inner(x, u, u), m.to_tangent(x, v)), (ONE, ONE, v)
    yield "symmetric metric", m.inner(x, u, v), m.inner(x, v, u)
    yield "projection keeps tangents", m.project(x, m.velocity(x, v)), v
    covector = jax.tree.map(lambda a: np.cos(3 * a), u)
    pairing = m.compiled("dot", lambda _, a, b: dot(a, b))(covector, v)
    yield "dual vectors", m.inner(x, m.dual_to_tangent(x, covector), v), pairing
    zero = m.zero_tangent(x)
    slope = m.compiled("slope of norm", lambda m, x, s: jax.value_and_grad(m.norm, 1)(x, s))
    yield "norm at zero", slope(x, zero), (ZERO, zero)
    stayed, carried = m.transport(x, x, u), m.transport(x, y, u)
    yield "transport", (stayed, m.to_tangent(y, carried)), (u, carried)
    if case.isometric_transport:
        yield "transport is an isometry", m.norm(y, carried), ONE
    if "exp" in case.lacks:
        return
    end, velocity, _ = derivatives_of_curve(m, "exp", x, v, case.step)
    speed = m.norm(end, m.project(end, velocity))
    yield "exp has constant speed", (m.defect(end), speed), (ZERO, ONE)
    if "log" not in case.lacks:
        yield "log undoes exp", (m.log(x, end), m.log(x, x)), (times(case.step, v), zero)
        yield "dist", (m.dist(end, x), m.dist(x, x)), (case.step * ONE, ZERO)


def derivative_laws(case, m, x, u, v):
    """Laws on first and second derivatives, most of them at a zero step."""
    cost = smooth_cost(case)

    def of_cost(m, x, w):
        return *rj.value_and_grad(cost, m)(x), rj.hvp(cost, m)(x, w)

    def along(_, point, first, second):
        def polynomial(t):
            return add_scaled(add_scaled(point, t, first), t**2 / 2, second)

        return derivatives(lambda t: cost(polynomial(t)), jnp.zeros(()))

    def of_squared_dist(m, x, v):
        def squared_dist(y):
            return m.squared_dist(y, x)

        return rj.grad(squared_dist, m)(x), rj.hvp(squared_dist, m)(x, v)

    evaluate = m.twice_differentiated("of_cost", of_cost)
    (*_, of_u), (value, grad, of_v) = evaluate(x, u), evaluate(x, v)
    yield "derivatives are tangent", (m.to_tangent(x, grad), m.to_tangent(x, of_v)), (grad, of_v)
    yield "symmetric Hessian", m.inner(x, u, of_v), m.inner(x, v, of_u)
    expected = value, m.inner(x, grad, v), m.inner(x, v, of_v)
    for name in sorted({"retract", "exp"} - set(case.lacks)):
        automatic = derivatives_of_curve(m, name, x, v, 0.0)
        differences = differences_at_zero(
            lambda t, name=name: getattr(m, name)(x, times(t, v)),
            by_precision(value.dtype, 0.1, 0.004),
        )
        yield f"{name} by differences", automatic, differences
        order = 2 if name == "exp" else case.retraction_order
        series = m.compiled("along", along)(*automatic)
        yield f"Taylor series along {name}", series[: order + 1], expected[: order + 1]
    if "dist" not in case.lacks:
        at_x = m.twice_differentiated("of_squared_dist", of_squared_dist)(x, v)
        yield "squared_dist at x = y", at_x, (m.zero_tangent(x), times(2, v))


@both_precisions
def test_laws(name, dtype):
    case, m = CASES[name], batched(name, dtype)
    point_keys, *tangent_keys = jax.vmap(lambda k: jax.random.split(k, 3), out_axes=1)(keys(LANES))
    x = m.random_point(point_keys)
    u, v = (m.random_tangent(k, x) for k in tangent_keys)
    assert {np.finfo(leaf.dtype).dtype for leaf in jax.tree.leaves((x, u))} == {dtype}
    for laws in exact_laws, derivative_laws:
        for law, actual, expected in laws(case, m, x, u, v):
            inexact = "differences" in law
            tol = by_precision(dtype, 3e-3, 1e-8) if inexact else by_precision(dtype, 5e-5, 1e-12)
            assert_close(actual, expected, tol, law)


def test_random_tangents_are_isotropic_in_dim_dimensions(name):
    m, count = batched(name, np.dtype("float32")), 3000
    dim, x = m.manifold.dim, m.random_point(jnp.stack([key(1)] * LANES))

    def with_its_dual(m, x, v):
        lowered = vectors.gradient_of(lambda w: m.inner(x, w, w) / 2)(v)
        return [vectors.real_coordinates(side)[0] for side in (v, lowered)]

    draw, pair = m.random_tangent, m.compiled("with_its_dual", with_its_dual)
    rows = [pair(x, draw(some, x)) for some in keys(count).reshape(-1, LANES)]
    v, lowered = np.concatenate(rows, axis=1).astype(float)
    # The mean of v⟨v, ·⟩ is the projector over the dimension.
    spectrum = np.sort(np.linalg.eigvals(v.T @ lowered / count).real)[::-1] * dim
    assert_close(spectrum[:dim], np.ones(dim), 0.25)
    assert np.all(np.abs(spectrum[dim:]) < 1e-3)


@every_manifold
def test_geometry_keeps_float32_and_asks_for_full_precision(case, x64):
    m = case.build()
    x = jax.eval_shape(lambda: vectors.cast_floats(m.random_point(key()), "float32"))

    def everything(x):
        v = m.random_tangent(key(), x)
        y = m.retract(x, v)
        results = [m.nearest(y), m.defect(y), m.norm(x, v), m.transport(x, y, v)]
        results += [m.acceleration(x, v), m.dual_to_tangent(x, v)]
        arguments = {"exp": v, "log": y, "dist": y}
        return results + [
            getattr(m, op)(x, a) for op, a in arguments.items() if op not in case.lacks
        ]

    jaxpr = jax.make_jaxpr(everything)(x)
    assert {np.finfo(result.dtype).dtype.name for result in jaxpr.out_avals} == {"float32"}
    for equation in equations(jaxpr):
        if equation.primitive.name == "dot_general":
            assert equation.params["precision"] == (jax.lax.Precision.HIGHEST,) * 2


@every_manifold
def test_missing_operations_name_themselves(case):
    m = case.build()
    x = jax.eval_shape(m.random_point, key())
    assert m.dim > 0
    for operation in case.lacks:
        with pytest.raises(NotImplementedError, match=f"has no {operation}"):
            jax.eval_shape(getattr(m, operation), x, x)
