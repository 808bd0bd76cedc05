"""What every manifold must do, in both precisions, under jit and vmap.

Each law returns pairs of (actual, expected). All laws of one manifold compile as one program.
Derivatives are compared with finite differences, and with identities of Riemannian geometry.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from manifold_cases import CASES
from support import assert_close, both_precisions, by_precision, equations, key, keys

import riemannjax as rj
from riemannjax.linalg import vectors
from riemannjax.linalg.vectors import add_scaled, dot, scale

every_manifold = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
# The laws take several seconds to compile, so the quick suite has one manifold of each main family.
QUICK = ("sphere", "stiefel", "grassmann", "so3", "spd", "hyperbolic", "fixed-rank")
quick_and_slow_manifolds = pytest.mark.parametrize(
    "case",
    [pytest.param(c, id=n, marks=() if n in QUICK else pytest.mark.slow) for n, c in CASES.items()],
)


def stack(*trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def unstack(tree):
    count = len(jax.tree.leaves(tree)[0])
    return [jax.tree.map(lambda leaf, i=i: leaf[i], tree) for i in range(count)]


def smooth_cost(case):
    def cost(x):
        entries = vectors.real_coordinates(case.embed(x))[0]
        weights = jnp.cos(jnp.arange(len(entries), dtype=entries.dtype))
        return jnp.sin(jnp.sum(weights * entries)) + jnp.sum(weights * entries**2) / 4

    return cost


def derivatives_at_zero(function, like):
    """The value and two derivatives of a function of one real number, by autodiff."""
    zero = jnp.zeros((), vectors.real_dtype(like))
    (value, first), (_, second) = jax.jvp(
        lambda t: jax.jvp(function, (t,), (zero + 1,)), (zero,), (zero + 1,)
    )
    return value, first, second


def differences_at_zero(function, like):
    """The same by central differences of fourth order."""
    h = 0.1 if vectors.is_single(like) else 0.004
    samples = jax.vmap(function)(h * jnp.arange(-2, 3, dtype=vectors.real_dtype(like)))
    stencils = (
        [0, 0, 12, 0, 0],
        np.array([1, -8, 0, 8, -1]) / h,
        np.array([-1, 16, -30, 16, -1]) / h**2,
    )
    return tuple(
        jax.tree.map(lambda a, s=s: jnp.tensordot(jnp.asarray(s, a.dtype), a, 1) / 12, samples)
        for s in stencils
    )


def exact_laws(case, m, x, u, v):
    """Laws that hold to round-off."""
    step = scale(case.step, v)
    ends = jax.vmap(lambda t: m.retract(x, scale(t, v)))(
        jnp.array([0, 0.7, 3.0, 30, 1e3, 1e6, 1e12, 1e19, 1e30], m.norm(x, v).dtype)
    )
    same, y, *_ = unstack(ends)
    defects, inside, finite = jax.vmap(
        lambda end: (m.defect(end), m.contains(end), vectors.all_finite(end))
    )(ends)
    yield "points are on it", (m.defect(x), defects[:3]), (0, np.zeros(3))
    yield "long steps end on it or are not finite", jnp.sum(finite & ~inside), 0
    yield "contains", (m.contains(x), m.contains(scale(jnp.nan, x))), (1, 0)
    moving = (x,), (m.velocity(x, v),)
    kept = jax.jvp(lambda z: case.embed(m.nearest(z)), *moving)
    yield "nearest keeps points and velocities", kept, jax.jvp(case.embed, *moving)
    yield "nearest repairs", m.defect(m.nearest(jax.tree.map(lambda a: 1.2 * a + 0.01, x))), 0
    yield "zero step", same, x
    yield "unit tangents", (m.norm(x, v), m.inner(x, u, u), m.to_tangent(x, v)), (1, 1, v)
    yield "symmetric metric", m.inner(x, u, v), m.inner(x, v, u)
    yield "projection keeps tangents", m.project(x, m.velocity(x, v)), v
    covector = jax.tree.map(lambda a: jnp.cos(3 * a), u)
    yield "dual vectors", m.inner(x, m.dual_to_tangent(x, covector), v), dot(covector, v)
    zero = m.zero_tangent(x)
    yield "norm at zero", jax.value_and_grad(lambda s: m.norm(x, s))(zero), (0, zero)
    stayed, carried = unstack(jax.vmap(lambda end: m.transport(x, end, u))(stack(x, y)))
    yield "transport", (stayed, m.to_tangent(y, carried)), (u, carried)
    if case.isometric_transport:
        yield "transport is an isometry", m.norm(y, carried), 1
    if "exp" in case.lacks:
        return
    end, velocity = jax.jvp(lambda s: m.exp(x, s), (step,), (v,))
    yield "exp has constant speed", (m.defect(end), m.norm(end, m.project(end, velocity))), (0, 1)
    if "log" not in case.lacks:
        logs, dists = jax.vmap(lambda y: (m.log(x, y), m.dist(y, x)))(stack(end, x))
        yield "log undoes exp", logs, stack(step, zero)
        yield "dist", dists, np.array([case.step, 0])


def derivative_laws(case, m, x, u, v):
    """Laws on first and second derivatives, most of them at a zero step."""
    cost = smooth_cost(case)
    value, grad = rj.value_and_grad(cost, m)(x)
    of_u, of_v = unstack(jax.vmap(lambda w: rj.hvp(cost, m)(x, w))(stack(u, v)))
    yield "derivatives are tangent", (m.to_tangent(x, grad), m.to_tangent(x, of_v)), (grad, of_v)
    yield "symmetric Hessian", m.inner(x, u, of_v), m.inner(x, v, of_u)
    expected = value, m.inner(x, grad, v), m.inner(x, v, of_v)
    for name in {"retract", "exp"} - set(case.lacks):

        def curve(t, name=name):
            return getattr(m, name)(x, scale(t, v))

        automatic = derivatives_at_zero(curve, x)
        yield f"{name} by differences", automatic, differences_at_zero(curve, x)
        point, first, second = automatic

        def along(t, point=point, first=first, second=second):
            return cost(add_scaled(add_scaled(point, t, first), t**2 / 2, second))

        order = 2 if name == "exp" else case.retraction_order
        yield (
            f"Taylor series along {name}",
            derivatives_at_zero(along, x)[: order + 1],
            expected[: order + 1],
        )
    if "dist" not in case.lacks:

        def squared_dist(y):
            return m.squared_dist(y, x)

        at_x = rj.grad(squared_dist, m)(x), rj.hvp(squared_dist, m)(x, v)
        yield "squared_dist at x = y", at_x, (m.zero_tangent(x), scale(2, v))


def evaluate(laws, case, manifold, dtype):
    def at_random_point(manifold, key):
        point_key, *tangent_keys = jax.random.split(key, 3)
        x = manifold.random_point(point_key)
        u, v = unstack(jax.vmap(manifold.random_tangent, (0, None))(jnp.stack(tangent_keys), x))
        return (x, u), {name: sides for name, *sides in laws(case, manifold, x, u, v)}

    drawn, results = jax.jit(jax.vmap(at_random_point, (None, 0)))(manifold, keys(4))
    assert {np.finfo(leaf.dtype).dtype for leaf in jax.tree.leaves(drawn)} == {dtype}
    return results


@quick_and_slow_manifolds
@both_precisions
def test_laws(case, dtype):
    def laws(*arguments):
        yield from exact_laws(*arguments)
        yield from derivative_laws(*arguments)

    for name, (actual, expected) in evaluate(laws, case, case.build(), dtype).items():
        inexact = "differences" in name
        tol = by_precision(dtype, 3e-3, 1e-8) if inexact else by_precision(dtype, 5e-5, 1e-12)
        assert_close(actual, expected, tol, name)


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


@every_manifold
def test_random_tangents_are_isotropic_in_dim_dimensions(case):
    m, count = case.build(), 3000

    @jax.jit
    def gram_matrix():
        x = m.random_point(key(1))
        v = jax.vmap(m.random_tangent, (0, None))(keys(count), x)
        lowered = jax.vmap(vectors.gradient_of(lambda w: m.inner(x, w, w) / 2))(v)
        rows = (jax.vmap(lambda w: vectors.real_coordinates(w)[0])(side) for side in (v, lowered))
        return jnp.einsum("ka,kb->ab", *rows) / count

    # The mean of v⟨v, ·⟩ is the projector over the dimension.
    spectrum = np.sort(np.linalg.eigvals(np.asarray(gram_matrix(), float)).real)[::-1] * m.dim
    assert_close(spectrum[: m.dim], np.ones(m.dim), 0.25)
    assert np.all(np.abs(spectrum[m.dim :]) < 1e-3)
