"""Products whose points are models, have many leaves, or come in other containers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from solver_cases import SOLVERS
from support import assert_close, by_precision, covering, equations, key, names

import riemannjax as rj

AXIS = np.eye(3, dtype="float32")[0]
TARGET = np.array([[3.0, 0, 4], [0, 2, 0]])


def choose(leaf):
    return rj.Oblique(*leaf.shape) if leaf.ndim == 2 else rj.Euclidean(*leaf.shape)


def equinox_layer():
    return eqx.nn.Linear(3, 2, key=key()), lambda layer: (layer.weight, layer.bias)


def nnx_layer():
    from flax import nnx

    graph, state = nnx.split(nnx.Linear(2, 2, rngs=nnx.Rngs(0)))
    state["kernel"] = nnx.Param(jnp.ones((2, 3)))
    return state, lambda state: (nnx.merge(graph, state).kernel[...], state["bias"][...])


@pytest.mark.slow
@pytest.mark.parametrize("build", [equinox_layer, nnx_layer])
def test_a_model_is_a_point(build):
    model, arrays = build()
    manifold = rj.Product(jax.tree.map(choose, model))

    def cost(model, target):
        weight, bias = arrays(model)
        return jnp.sum((weight - target) ** 2) + jnp.sum((bias - 1) ** 2)

    def solved(target):
        found = rj.minimize(cost, manifold, manifold.nearest(model), args=(target,), tol=1e-5)
        return arrays(found.x)[0][0, 0], found

    slope, found = jax.grad(solved, has_aux=True)(jnp.asarray(TARGET))
    assert found.converged and type(found.x) is type(model)
    assert_close(arrays(found.x), ([[0.6, 0, 0.8], [0, 1, 0]], [1, 1]), 1e-5)
    assert_close(slope, [[16 / 125, 0, -12 / 125], [0, 0, 0]], 1e-5)
    certificate = rj.certify(cost, manifold, found.x, args=(TARGET,), key=key(), tol=1e-4)
    assert certificate.is_minimum and type(certificate.eigenvector) is type(model)
    assert_close(certificate.min_eigenvalue, 2, 1e-4)


def test_a_model_in_inference_mode_is_data():
    model = eqx.nn.inference_mode(eqx.nn.Sequential([eqx.nn.Dropout(), eqx.nn.Lambda(jnp.square)]))
    objective = rj.Objective(lambda x, model: model(x).sum(), rj.Euclidean(2), args=(model,))
    assert_close(objective.evaluate(jnp.array([1.0, 2.0])).grad, [2, 4], 0)


def test_tuples_and_lists_stand_for_each_other():
    manifold, x0 = rj.Product([rj.Sphere(2), rj.Euclidean()]), (np.array([0.6, 0.8]), 1.0)
    found = rj.minimize(
        lambda x: x[1] ** 2 - x[0][0],
        manifold,
        x0,
        euclidean_grad=lambda x: (-jnp.eye(2)[0], 2 * x[1]),
        solver=rj.GradientDescent(),
        tol=1e-4,
    )
    assert_close(found.x, [[1, 0], 0], 1e-4)
    assert_close(manifold.squared_dist(x0, found.x), np.arccos(0.6) ** 2 + 1, 1e-3)


PAIR = rj.Product({"a": rj.Sphere(2), "b": {"c": rj.Euclidean()}})


@pytest.mark.parametrize(
    ("manifold", "x0", "words"),
    [
        (rj.FixedRank(3, 3, 1), np.ones((3, 3)), r"an array of shape \(3, 3\).*`nearest`"),
        (rj.Product([rj.FixedRank(3, 3, 1)]), [np.ones((3, 3))], r"x0\[0\] to be.*`nearest`"),
        (PAIR, {"a": [1, 0], "b": {}}, r"x0\['b'\]\['c'\] is missing"),
        (PAIR, {"a": [1, 0], "b": {"c": 0, "d": 0}}, r"x0\['b'\]\['d'\] is not in the manifold"),
        (PAIR, ([1, 0], 0), r"a dict with \['a'\], \['b'\], got a tuple.*jax.tree.map"),
        (rj.Product([rj.Sphere(2), None]), [[1, 0], np.ones(2)], "a free array is Euclidean"),
    ],
)
def test_a_start_that_does_not_fit_is_described(manifold, x0, words):
    with pytest.raises(TypeError, match=words) as raised:
        rj.minimize(lambda x: 0.0, manifold, x0)
    assert "PyTreeDef" not in str(raised.value)


def test_a_model_with_more_than_arrays_is_described():
    model = eqx.nn.MLP(2, 2, 2, 1, key=key())
    with pytest.raises(TypeError, match=r"tree.activation is .*Map over arrays only"):
        rj.Product(jax.tree.map(lambda a: choose(a) if eqx.is_array(a) else a, model))


def mixed(copies):
    """Stacks with and without parameters, free arrays of several shapes, and a lone factor."""
    layers = [
        rj.Product({"axis": rj.Sphere(3), "place": rj.Hyperbolic(2, -1.0 - i)})
        for i in range(copies)
    ]
    free = [rj.Euclidean(*range(1, 1 + i % 3)) for i in range(copies)]
    return rj.Product({"layers": layers, "free": free, "scale": rj.Positive(2)})


def near_points(manifold, dtype):
    @jax.jit
    def draw():
        x = manifold.random_point(key())
        return x, manifold.exp(x, manifold.random_tangent(key(1), x))

    return jax.tree.map(lambda a: np.asarray(a, dtype), draw())


@covering(
    "solver",
    {name: SOLVERS[name] for name in ("lbfgs", "trust-regions-second-order", "ragd", "ptagd")},
)
def test_a_stacked_solve_keeps_the_users_tree_and_goes_on(solver, dtype):
    manifold, tol = mixed(3), by_precision(dtype, 1e-4, 1e-9)
    x0, target = near_points(manifold, dtype)

    def cost(x):
        squares = jax.tree.map(lambda a, b: (a - b) ** 2, x, target)
        return sum((1 + i / 4) * jnp.sum(a) for i, a in enumerate(jax.tree.leaves(squares)))

    objective = rj.Objective(cost, manifold)
    first = solver.init(objective, x0, key=key(), tol=tol)
    unstacked = jax.eval_shape(solver.init_memory, objective, first.iterate)
    assert jax.tree.map(np.shape, first.memory) == jax.tree.map(np.shape, unstacked)
    assert_close(first.iterate.grad, jax.jit(rj.grad(cost, manifold))(x0), tol)

    def solve(state, steps):
        return rj.minimize(cost, manifold, state, solver=solver, max_steps=steps)

    whole, rest = solve(first, 1000), solve(solve(first, 2).state, 1000)
    assert names([whole.status, rest.status]) == ["CONVERGED"] * 2
    assert jax.tree.structure(whole.x) == jax.tree.structure(x0)
    assert rest.stats.steps == whole.stats.steps
    assert_close(whole.x, target, 10 * tol)


@pytest.mark.slow
def test_every_user_function_sees_the_users_tree():
    manifold, centres = rj.Product({k: rj.Euclidean(2) for k in "abc"}), {"a": 1, "b": 2, "c": 3}
    weights = {"a": 1.0, "b": 10.0, "c": 100.0}

    def each(function, *trees):
        return {k: function(k, *(tree[k] for tree in trees)) for k in "abc"}

    def solved(shift):
        def cost(x):
            terms = each(lambda k, a: weights[k] * jnp.sum((a - centres[k] * shift) ** 2) / 2, x)
            return sum(terms.values()), x["b"]

        found = rj.minimize(
            cost,
            manifold,
            each(lambda k: jnp.ones(2)),
            euclidean_grad=lambda x: each(lambda k, a: weights[k] * (a - centres[k] * shift), x),
            euclidean_hvp=lambda x, v: each(lambda k, a: weights[k] * a, v),
            preconditioner=lambda x, v: each(lambda k, a: a / weights[k], v),
            record=lambda x: x["c"],
            stop=lambda state: state.x["a"][0] > 5,
            has_aux=True,
            max_steps=10,
            tol=1e-3,
        )
        return found.x["c"][0] + found.aux[1], found

    slope, found = jax.grad(solved, has_aux=True)(1.0)
    assert found.converged and found.stats.hvp_evals == found.stats.steps
    assert_close((slope, found.history.records[found.stats.steps]), (5, [3, 3]), 1e-5)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_stacked_solves_under_vmap_with_leaves_in_unlike_units(dtype):
    """Each axis ends along its target, and each free leaf at its own unit."""
    units, manifold = np.logspace(-3, 3, 8), rj.Product([(rj.Sphere(3), rj.Euclidean())] * 8)

    def cost(x, targets):
        rows = zip(x, targets, units.tolist(), strict=True)
        return sum((size / unit - 1) ** 2 - axis @ target for (axis, size), target, unit in rows)

    def solve(targets):
        return rj.minimize(cost, manifold, [(AXIS.astype(dtype), 0.0)] * 8, args=(targets,))

    targets = np.random.default_rng(0).standard_normal((3, 8, 3)).astype(dtype)
    found = jax.vmap(solve)(targets)
    # The condition number is 1e12, at which a float32 lane may stall, and must then say so.
    done = np.asarray(found.converged)
    assert done.all() if dtype == np.float64 else done.any()
    assert set(names(found.status)) <= {"CONVERGED", "STALLED"}
    axes, sizes = (np.stack(column, 1) for column in zip(*found.x, strict=True))
    directions = targets / np.linalg.norm(targets, axis=2, keepdims=True)
    assert_close(axes[done], directions[done], by_precision(dtype, 1e-2, 1e-6))
    assert_close(sizes[done] / units, np.ones((done.sum(), 8)), by_precision(dtype, 1e-2, 1e-6))


def test_a_users_solver_sees_the_users_tree():
    class Coordinate(rj.Solver):
        def init_memory(self, objective, start):
            return ()

        def advance(self, objective, state):
            trial = objective.evaluate(state.x | {"b": jnp.zeros(())})
            return rj.Step(trial, (), rj.Stats(), rj.StepKind.GRADIENT)

    manifold, x0 = rj.Product({k: rj.Euclidean() for k in "abc"}), {"a": 1, "b": 2, "c": 3}
    found = rj.minimize(lambda x: x["b"] ** 2, manifold, x0, solver=Coordinate(), tol=0)
    assert found.converged and found.x == {"a": 1, "b": 0, "c": 3}


def test_like_leaves_that_are_sliced_at_different_places():
    def cost(x):
        return sum(
            jnp.sum((jax.lax.dynamic_slice(a, (i,), (3,)) - 1) ** 2) for i, a in enumerate(x)
        )

    manifold, x0 = rj.Product([rj.Euclidean(6)] * 8), [np.zeros(6, "float32")] * 8
    found = rj.minimize(cost, manifold, x0, solver=rj.GradientDescent(step_size=0.5), tol=1e-5)
    assert found.converged and found.value == 0


doubled_on_the_host = jax.custom_vjp(lambda a: 2 * a)
doubled_on_the_host.defvjp(
    lambda a: (2 * a, None), lambda _, c: (jax.pure_callback(lambda c: 2 * np.asarray(c), c, c),)
)
STEPS = [
    lambda a, b, c: jnp.sin(a) * c,
    lambda a, b, c: a - b[::-1],
    lambda a, b, c: jax.nn.softplus(a @ b) * a,
    lambda a, b, c: jnp.where(a > 0, a, c * b),
    lambda a, b, c: jnp.sort(a) + a[jnp.argmax(b)],
    lambda a, b, c: jax.lax.cond(a[0] > 0, jnp.sqrt, jnp.cos, a[0]) + b,
    # Square roots at 0, of which no derivative is asked, beside ones that need it.
    lambda a, b, c: jnp.sqrt(a * a + 1.0) + jax.lax.stop_gradient(jnp.sqrt(a * 0.0 + 0.0)),
    lambda a, b, c: jnp.sqrt(jnp.exp(a)) + jnp.sqrt(jax.lax.stop_gradient(a - a)),
    lambda a, b, c: jnp.sqrt(a**2 * b**2 + 1) + jnp.sqrt(jnp.floor(a**2 / 1e4) + 0),
    lambda a, b, c: jnp.sqrt(a * a + 2.0) + jnp.round(jnp.sqrt(a * 0.0 + 0.0)),
    lambda a, b, c: jax.jit(doubled_on_the_host)(a),
]


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2, 3))])
def test_a_random_cost_keeps_its_derivatives_on_packed_leaves(seed):
    rng, count = np.random.default_rng(seed), 20
    manifold = rj.Product(
        [rj.Euclidean(3), rj.Euclidean(1)] * (count // 2) + [rj.Euclidean(3)] * 10
    )
    x0 = [rng.standard_normal(factor.shape).astype("float32") for factor in manifold.tree]
    # Over the seeds, every kind of step comes up.
    plans = [
        (np.take(STEPS, [3 * seed + i, rng.integers(3)], mode="wrap"), order)
        for i, order in enumerate([range(count), rng.permutation(count), rng.permutation(count)])
    ]

    def cost(x, scales):
        rows = [leaf for leaf in x if len(leaf) == 3]
        for steps, others in plans:
            rows = [
                steps[i % 2](a, rows[j], scales[i])
                for i, (a, j) in enumerate(zip(rows, others, strict=True))
            ]
        return sum(jnp.sum(row) * (i + 1) for i, row in enumerate(rows)) + x[1][0] ** 2

    scales = list(rng.random(count))
    objective = rj.Objective(cost, manifold, args=(scales,))
    found = rj.GradientDescent().init(objective, x0, tol=0).iterate
    assert_close((found.value, found.grad), jax.jit(jax.value_and_grad(cost))(x0, scales), 1e-5)


@pytest.mark.slow
def test_a_derivative_in_one_leafs_data_leaves_the_others_alone():
    """xᵖ has no derivative in p at x < 0. The least of xᵖ − x has the slope x²·log x at p = 2."""

    def cost(x, p):
        powers = [*jnp.full(7, 2.0), p]
        return sum(a**q for a, q in zip(x, powers, strict=True)) + sum(x[:7]) - x[7]

    def solved(p):
        manifold, x0 = rj.Product([rj.Euclidean()] * 8), [-1.0] * 7 + [1.0]
        return rj.minimize(
            cost, manifold, x0, args=(p,), solver=rj.GradientDescent(), tol=1e-5
        ).value

    assert_close(jax.jacfwd(solved)(2.0), np.log(0.5) / 4, 1e-4)


def test_like_factors_are_traced_once_and_give_their_own_results():
    def products(function, count):
        manifold = rj.Product([rj.Stiefel(4, 2), rj.Euclidean(4)] * count)
        x = [np.eye(4, 2, dtype="float32"), np.ones(4, "float32")] * count
        program = jax.make_jaxpr(lambda x: function(manifold, x))(x)
        return sum(equation.primitive.name == "mul" for equation in equations(program))

    def solve(manifold, x):
        return rj.minimize(lambda x: x[0][0, 1] + x[1][0] ** 2, manifold, x, tol=1e-3)

    for function in (solve, lambda manifold, x: manifold.retract(x, x)):
        assert products(function, 3) == products(function, 12) > 0

    factors = [rj.Hyperbolic(2, jnp.float32(-c)) for c in (1, 2, 3)]
    points = [np.array([1, 2, 0], "float32") * c for c in (1, 2, 3)]
    expected = [[np.sqrt(1 / c + 4 * c**2), 2 * c, 0] for c in (1, 2, 3)]
    assert_close(jax.jit(rj.Product(factors).nearest)(points), expected, 1e-6)
