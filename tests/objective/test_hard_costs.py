"""Costs that JAX differentiates in one mode, once, or not at all."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.experimental.ode import odeint
from manifold_cases import CASES
from support import assert_close, both_precisions, by_precision, covering, key, message, names

import riemannjax as rj

SPHERE, X0 = rj.Sphere(3), np.array([0.6, 0.64, 0.48])
#: Each cost below is |exp(−0.3·A)x|², whose least value is e^−1.8.
RATES = np.diag([1.0, 2.0, 3.0])
SKEW = np.array([[0, 0, 1.0], [0, 0, 0.5], [1, 0.5, 2]])


def flow(a):
    return jax.scipy.linalg.expm(-0.3 * a)


def by_ode(x, a):
    accuracy = 1e-7 if x.dtype == np.float32 else 1e-12
    times = jnp.array([0, 0.3], x.dtype)
    path = odeint(lambda y, t, a: -a @ y, x, times, a, rtol=accuracy, atol=accuracy)
    return jnp.sum(path[-1] ** 2)


def by_while_loop(x, a):
    def add_term(carry):
        k, term, total = carry
        term = -0.3 * a @ term / k
        return k + 1, term, total + term

    end = jax.lax.while_loop(lambda c: jnp.abs(c[1]).max() > 1e-17, add_term, (1.0, x, x))[2]
    return jnp.sum(end**2)


def numpy_cost(x, a):
    return np.sum((scipy.linalg.expm(-0.3 * a) @ x) ** 2)


def numpy_hvp(x, v, a):
    matrix = scipy.linalg.expm(-0.3 * a)
    return 2 * matrix.T @ matrix @ v


def numpy_grad(x, a):
    return numpy_hvp(x, x, a)


def on_host(function, like, *inputs):
    dtype, shape = like.dtype, jax.ShapeDtypeStruct(like.shape, like.dtype)
    run = lambda *arrays: np.asarray(function(*map(np.asarray, arrays)), dtype)  # noqa: E731
    return jax.pure_callback(run, shape, *inputs, vmap_method="sequential")


def opaque(x, a):
    return on_host(numpy_cost, x[0], x, a)


def opaque_grad(x, a):
    return on_host(numpy_grad, x, x, a)


by_callback = jax.custom_vjp(opaque)
by_callback.defvjp(
    lambda x, a: (opaque(x, a), (x, a)), lambda kept, scale: (scale * opaque_grad(*kept), None)
)

#: Each cost with its further keywords, and whether its products are differences.
COSTS = {
    "from-numpy": (rj.from_numpy(numpy_cost, euclidean_grad=numpy_grad), {}, True),
    "ode": (by_ode, {}, False),
    "while-loop": (by_while_loop, {}, False),
    "custom-vjp-callback": (by_callback, {}, True),
    "euclidean-grad": (opaque, {"euclidean_grad": opaque_grad}, True),
    "riemannian-grad": (opaque, {"grad": lambda x, a: SPHERE.project(x, opaque_grad(x, a))}, True),
    "from-numpy-hvp": (
        rj.from_numpy(numpy_cost, euclidean_grad=numpy_grad, euclidean_hvp=numpy_hvp),
        {},
        False,
    ),
}


@covering("case", COSTS)
def test_the_default_solver_and_certify(case, dtype):
    cost, options, by_differences = case
    options = options | {"args": (RATES.astype(dtype),)}
    found = rj.minimize(cost, SPHERE, X0.astype(dtype), **options).raise_if_failed()
    assert_close(found.value, np.exp(-1.8), by_precision(dtype, 1e-6, 1e-11))
    assert (
        found.stats.grad_evals > found.stats.cost_evals + found.stats.hvp_evals
    ) == by_differences
    # The Hessian at axis i has the eigenvalues 2(μⱼ − μᵢ), for μ = e^−0.6, e^−1.2 and e^−1.8.
    for x, verdict, least in [
        (found.x, "MINIMUM", np.exp(-1.2) - np.exp(-1.8)),
        (jnp.eye(3, dtype=dtype)[1], "SADDLE", np.exp(-1.8) - np.exp(-1.2)),
    ]:
        certificate = rj.certify(cost, SPHERE, x, key=key(), **options)
        assert rj.Verdict(certificate.verdict).name == verdict
        assert_close(certificate.min_eigenvalue, 2 * least, by_precision(dtype, 1e-4, 1e-9))


@covering("case", {name: COSTS[name] for name in COSTS if name != "euclidean-grad"})
def test_derivatives_of_a_solve(case, dtype):
    cost, options, _ = case
    a, tol = (RATES + SKEW / 4).astype(dtype), by_precision(dtype, 1e-6, 1e-11)

    def solved(a):
        found = rj.minimize(cost, SPHERE, X0.astype(dtype), args=(a,), tol=tol, **options)
        return found.x[0] * found.x[2] + found.value

    def exact(a):
        values, vectors = jnp.linalg.eigh(flow(a).T @ flow(a))
        return vectors[0, 0] * vectors[2, 0] + values[0]

    expected, allowed = jax.jit(jax.grad(exact))(a), by_precision(dtype, 1e-3, 1e-8)
    assert_close(jax.jit(jax.grad(solved))(a), expected, allowed)
    assert_close(jax.jit(jax.jacfwd(solved))(a), expected, allowed)


@pytest.mark.parametrize("name", ["from-numpy", "while-loop"])
def test_a_second_derivative_that_would_be_wrong_is_refused(name):
    def solved(scale):
        return rj.minimize(COSTS[name][0], SPHERE, X0, args=(scale * RATES,), tol=1e-4).x[0]

    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(jax.grad(jax.grad(solved)), 1.0)


@pytest.mark.parametrize(
    ("cost", "manifold"),
    [
        (lambda x: opaque(x, RATES), SPHERE),
        (lambda x: by_while_loop(x[:3], RATES), rj.Sphere(1001)),
        (rj.from_numpy(np.sum), SPHERE),
    ],
)
def test_a_cost_with_no_gradient_gets_the_remedy(cost, manifold):
    with pytest.raises(TypeError, match=r"(?s)cannot take the gradient.*euclidean_grad.*lax.scan"):
        rj.minimize(cost, manifold, np.eye(manifold.n)[0])


def without_second_derivative(cost):
    """The same cost, with a gradient that JAX cannot differentiate."""

    @jax.custom_jvp
    def gradient(x):
        return jax.grad(cost)(x)

    @gradient.defjvp
    def refuse(primals, tangents):
        raise NotImplementedError

    hidden = jax.custom_vjp(lambda x: cost(x))
    hidden.defvjp(
        lambda x: (cost(x), x), lambda x, c: (jax.tree.map(lambda g: c * g, gradient(x)),)
    )
    return hidden


@covering(
    "name",
    {
        name: name
        for name in ("stiefel-qr", "spd", "fixed-rank", "complex-grassmann", "product", "simplex")
    },
)
def test_differences_agree_with_autodiff(name, dtype):
    manifold, embed = CASES[name].build(), CASES[name].embed

    def cost(x):
        return sum(jnp.sum(jnp.sin(1 + a.real + 2 * a.imag)) for a in jax.tree.leaves(embed(x)))

    @jax.jit
    def products():
        x = manifold.random_point(key(1))
        v = manifold.random_tangent(key(2), x)
        return [rj.hvp(f, manifold)(x, v) for f in (without_second_derivative(cost), cost)]

    assert_close(*products(), by_precision(dtype, 2e-3, 1e-8))


@both_precisions
def test_differences_suit_any_units_and_offsets(dtype):
    """Σ cosh(zᵢ), for z = (x − centre)/unit, has the Hessian cosh(z)/unit²."""

    @jax.jit
    def hessian(x, centre, unit):
        cost = without_second_derivative(lambda x: jnp.sum(jnp.cosh((x - centre) / unit)))
        product = rj.Objective(cost, rj.Euclidean(2)).hessian(x)
        return jax.vmap(product)(jnp.diag(unit)) * unit

    for z, centre, unit in [
        ([1, -0.5], [0, 0], [500, 1e-4]),
        ([1, -0.5], [0, 0], [1e-7, 1e-7]),
        ([1, 0], [0, 0], [1e6, 1e6]),
        ([0, 0], [0, 0], [1e-3, 1]),
        ([1, -0.5], [1000, 700], [1, 1]),
        ([1e-12, 0], [0, 0], [1, 1]),
    ]:
        z, centre, unit = np.array([z, centre, unit], dtype)
        found = hessian(centre + z * unit, centre, unit)
        assert_close(found, np.diag(np.cosh(z)), by_precision(dtype, 1e-2, 1e-7), str(unit))


def hidden_well(x, centre, width):
    """At (0, centre) its curvatures are 1000 and −1, and the second changes within `width`."""
    return 500 * x[0] ** 2 + ((x[1] - centre) ** 2 - width**2) ** 2 / (4 * width**2)


def hidden_well_grad(x, centre, width):
    return np.array([1000 * x[0], (x[1] - centre) * (((x[1] - centre) / width) ** 2 - 1)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [
        None,
        pytest.param(rj.TrustRegions(second_order=True), marks=pytest.mark.slow),
        pytest.param(rj.ARC(second_order=True), marks=pytest.mark.slow),
    ],
)
def test_a_stiff_direction_does_not_hide_a_saddle_from_differences(solver):
    cost, plane = rj.from_numpy(hidden_well, euclidean_grad=hidden_well_grad), rj.Euclidean(2)
    for centre, width in itertools.product([0.0, 10.0, 50.0, 1000.0], [1.0, 0.1, 0.01, 0.002]):
        options = {"args": (centre, width), "key": key(), "tol": 1e-5}
        saddle, clear = np.array([0, centre]), centre <= 1000 * width
        if solver is None:
            verdict = rj.Verdict(rj.certify(cost, plane, saddle, **options).verdict).name
            assert verdict in (["SADDLE"] if clear else ["SADDLE", "INCONCLUSIVE"]), options
        else:
            found = rj.minimize(cost, plane, saddle, solver=solver, **options)
            assert found.value < width**2 / 8 or not (clear or found.converged), options


def test_a_gradient_that_is_nan_is_named():
    def energy(x):
        return jnp.sum(jnp.triu(1 / jnp.linalg.norm(x[:, None] - x[None], axis=-1), 1))

    found = rj.minimize(energy, rj.Oblique(3, 3), np.eye(3), solver=rj.GradientDescent(), tol=1e-3)
    assert names(found.status) == ["NON_FINITE"]
    assert "its gradient is NaN" in message(found) and "norm or sqrt at 0" in message(found)
