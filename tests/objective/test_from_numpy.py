"""NumPy costs, SciPy matrices and Python values, as users pass them."""

import collections
import functools
import math
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCSR
from support import assert_close, key, symmetric_with, x64_context

import riemannjax as rj

A, BASIS = symmetric_with([1, 2, 3, 5, 8])
SPHERE, X0 = rj.Sphere(5), np.ones(5) / np.sqrt(5)
QUICK = {"solver": rj.GradientDescent(), "tol": 1e-3}


def form(x, a):
    return np.dot(x, a @ x)


def form_grad(x, a):
    return 2 * a @ x


@pytest.mark.parametrize("with_hvp", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_counts_are_the_calls_on_the_host(with_hvp):
    calls = collections.Counter()

    def counted(name, function):
        def call(x, *rest):
            assert type(x) is np.ndarray and x.dtype == np.float64
            calls[name] += 1
            return function(x, *rest)

        return call

    cost = rj.from_numpy(
        counted("cost", form),
        euclidean_grad=counted("grad", form_grad),
        euclidean_hvp=counted("hvp", lambda x, v, a: 2 * a @ v) if with_hvp else None,
    )
    found = jax.device_get(rj.minimize(cost, SPHERE, X0, args=(A,), tol=1e-4))
    assert found.converged and found.x.dtype == np.float32
    assert_close(found.value, 1, 1e-6)
    stats = found.stats
    assert calls == collections.Counter(
        cost=stats.cost_evals, grad=stats.grad_evals, hvp=with_hvp * stats.hvp_evals
    )


def test_the_taylor_checks_test_numpy_derivatives(dtype):
    def check(function, grad=1, hvp=None):
        cost = rj.from_numpy(
            form,
            euclidean_grad=lambda x, a: grad * form_grad(x, a),
            euclidean_hvp=hvp and (lambda x, v, a: hvp * form_grad(v, a)),
        )
        return function(cost, SPHERE, X0.astype(dtype), args=(A,), key=key()).passed

    assert check(rj.check_gradient) and not check(rj.check_gradient, grad=0.5)
    assert check(rj.check_hessian) and check(rj.check_hessian, hvp=1)
    assert not check(rj.check_hessian, hvp=0.5)


@pytest.mark.slow
def test_a_complex_product_under_vmap():
    def cost(point, target):
        z, shift = point
        return np.linalg.norm(z - target) ** 2 + (shift - 2) ** 2

    def gradient(point, target):
        point[0][:] -= target  # the arrays are the function's own
        return [2 * point[0], 2 * (point[1] - 2)]

    manifold = rj.Product((rj.Sphere(2, field=complex), rj.Euclidean()))
    cost, targets = rj.from_numpy(cost, euclidean_grad=gradient), jnp.array([[3j, 4], [1, 0]])
    solve = functools.partial(rj.minimize, cost, manifold, ([0, 1], 0), tol=1e-4)
    found = jax.vmap(lambda target: solve(args=(target,)))(targets).raise_if_failed()
    assert_close(found.x, ([[0.6j, 0.8], [1, 0]], [2, 2]), 1e-4)


def test_a_failed_factorization_rejects_the_step():
    failures = []

    def barrier(x):
        failures.append(x[0] <= 0)
        return 10 * x[0] - 2 * np.log(np.linalg.cholesky(x[None])[0, 0])

    cost = rj.from_numpy(barrier, euclidean_grad=lambda x: 10 - 1 / x)
    solver = rj.GradientDescent(step_size=0.12)
    found = rj.minimize(cost, rj.Euclidean(1), [1.0], solver=solver, max_steps=2, tol=0)
    assert_close(found.x, 1 - 0.06 * 9, 1e-6)
    assert any(failures)


def test_a_numpy_cost_is_an_ordinary_function():
    cost = pickle.loads(pickle.dumps(rj.from_numpy(form, euclidean_grad=form_grad)))
    sparse = scipy.sparse.csr_matrix(A)
    slope = jax.jit(jax.grad(lambda x: cost(2 * x, sparse) + x[0]))(X0)
    assert_close(slope, 8 * A @ X0 + np.eye(5)[0], 1e-6)
    with pytest.raises(Exception, match=r"euclidean_grad must return float32 of shape \(5,\)"):
        jax.grad(rj.from_numpy(form, euclidean_grad=lambda x, a: x[:2]))(X0, A).block_until_ready()
    with pytest.raises(TypeError, match="euclidean_grad must be a function"):
        rj.from_numpy(form, euclidean_grad=A)


def writes_into_numpy(x):
    buffer = np.zeros(1)
    buffer[0] = x[0]
    return buffer[0]


@pytest.mark.parametrize(
    ("cost", "options", "words"),
    [
        (lambda x: np.dot(x, A @ x), {}, "the cost.*rj.from_numpy"),
        (lambda x: math.exp(x[0]), {}, "rj.from_numpy"),
        (writes_into_numpy, {}, "rj.from_numpy"),
        (jnp.sum, {"euclidean_grad": np.ones_like}, "the euclidean_grad.*rj.from_numpy"),
        (lambda x: x[0] if x[0] > 0 else x[1], {}, "jnp.where"),
        (lambda x, k: x[:k].sum(), {"args": (2,)}, "functools.partial"),
        (lambda x, k: jnp.ones(k).sum(), {"args": (2,)}, "functools.partial"),
        (lambda x, k: x.sum(k), {"args": (0,)}, "functools.partial"),
        (lambda x, k: sum(x[i] for i in range(k)), {"args": (2,)}, "functools.partial"),
        (lambda x, k: x[0] if k > 1 else x[1], {"args": (2.0,)}, "functools.partial"),
    ],
)
def test_a_function_that_cannot_be_traced_gets_the_remedy(cost, options, words):
    with pytest.raises(TypeError, match=words):
        rj.minimize(cost, SPHERE, X0, **options)


def test_bools_are_static_and_numbers_are_traced():
    traces = []

    def cost(x, options):
        traces.append(options["flip"])
        return options["scale"] * (-x[0] if options["flip"] else x[0])

    def value(flip, scale):
        objective = rj.Objective(cost, SPHERE, args=({"flip": flip, "scale": scale},))
        return objective.evaluate(jnp.eye(5)[0]).value

    assert [value(True, 2), value(True, 3), value(False, 3)] == [-2, -3, 3]
    assert traces == [True, False]


def test_a_bool_serves_code_for_arrays_and_code_for_python():
    def for_arrays(x, flag):
        return jnp.where(~flag, 1, 2) * flag.astype(x.dtype) * x

    def for_python(x, flag):
        return eqx.filter_jit(lambda x, flag: 2 * x if flag else x)(x, flag)

    for cost in (for_arrays, for_python):
        assert rj.Objective(cost, rj.Euclidean(), args=(True,)).evaluate(jnp.ones(())).value == 2


def test_a_scipy_matrix_in_args_is_traced_as_bcsr():
    seen = []

    def cost(x, a):
        seen.append(a)
        return (x @ a @ x + x @ (a.T @ x) + x @ (a @ x)) / 3

    for scale, kind in [(1, scipy.sparse.csr_matrix), (2, scipy.sparse.coo_array)]:
        found = rj.minimize(cost, SPHERE, X0, args=(kind(scale * A),), **QUICK)
        assert_close(found.value, scale, 1e-5)
        assert isinstance(seen[-1], BCSR) if scale == 1 else not seen
        seen.clear()


def test_a_cost_written_for_scipy_keeps_its_matrix():
    def cost(x, a, weights):
        return x @ a.toarray() @ x * weights[jnp.argmax(x)]

    def gradient(a):
        args = scipy.sparse.csc_array(a), np.ones(5)
        return rj.Objective(cost, rj.Euclidean(5), args=args).evaluate(jnp.asarray(X0)).grad

    with pytest.raises(TypeError, match="contracting dimensions"):
        gradient(np.eye(4))
    assert_close(gradient(A), 2 * A @ X0, 1e-6)


@pytest.mark.parametrize("field", [float, pytest.param(complex, marks=pytest.mark.slow)])
def test_float64_from_a_context_reaches_the_callbacks_thread(field):
    weights = np.linspace(2, 3, 2000)
    weights[0] = 1 + 1e-12
    cost = rj.from_numpy(
        lambda x: np.sum(weights * abs(x) ** 2), euclidean_grad=lambda x: 2 * weights * x
    )
    x0 = np.ones(2000) * (1 if field is float else 1j) / 2000**0.5
    with x64_context():
        found = rj.minimize(cost, rj.Sphere(2000, field=field), x0, solver=rj.LBFGS(), tol=1e-9)
        assert found.converged and abs(float(found.value) - weights[0]) < 1e-14
