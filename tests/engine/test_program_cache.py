"""A solve compiles when its cost does other operations, and never reuses a stale program."""

import array
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import assert_close, compilations, equations, key

import riemannjax as rj
from riemannjax._base.tracing import keys

LINE, X0 = rj.Euclidean(1), np.zeros(1, "float32")
#: One step of this size reaches the least point of a squared distance.
QUICK = {"solver": rj.GradientDescent(step_size=0.5), "tol": 1e-4}


def least(cost, *args, **options):
    solution = rj.minimize(cost, LINE, X0, args=args, **QUICK | options)
    return np.asarray(solution.raise_if_failed().x)[0]


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def around_a_jit(target):
    return lambda x: 1 + jax.jit(lambda y: distance(y, target))(x)


CELLS = {
    "float": lambda t: least(lambda x: distance(x, t)),
    "numpy": lambda t: least(functools.partial(distance, target=np.full(1, t))),
    "jitted": lambda t: least(jax.jit(lambda x: distance(x, t))),
    "jitted closure": lambda t: least(around_a_jit(jax.device_put(np.float32([t])))),
    "custom_jvp": lambda t: least(lambda x: distance(x, t) + jax.nn.relu(-x[0] - 9)),
    "watched": lambda t: least(
        lambda x: distance(x, t), record=lambda x: t * x, stop=lambda s: s.value < -t, max_steps=3
    ),
    "least_squares": lambda t: rj.least_squares(lambda x: x - t, LINE, X0, tol=1e-5).x,
    "stages": lambda t: (
        rj.least_squares(lambda x: x - t, LINE, X0, loss=rj.losses.Huber(t), stages=[4], tol=1e-5).x
    ),
    "constrained": lambda t: least(jnp.sum, inequalities=lambda x: t - x, solver=None),
    "multistart": lambda t: rj.multistart(lambda x: distance(x, t), LINE, X0[None], **QUICK).best.x,
    "certify": lambda t: rj.certify(lambda x: t * x @ x / 2, LINE, X0, key=key()).min_eigenvalue,
    "init": lambda t: (
        QUICK["solver"].init(rj.Objective(lambda x: x[0] + t, LINE), X0, tol=1e-4).value
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.slow if i > 4 else ()) for i, n in enumerate(CELLS)]
)
def test_a_cell_that_is_run_again_or_edited_does_not_compile(name):
    assert_close(CELLS[name](1.0), 1, 2e-4)
    with compilations() as compiled:
        found = jax.device_get([CELLS[name](target) for target in (1.0, 2.5)])
    assert_close(found, [1, 2.5], 2e-4)
    assert compiled == []


def test_a_cost_with_other_operations_does_compile():
    """This also shows that `compilations` sees them."""
    least(lambda x: distance(x, 1.0))
    with compilations() as compiled:
        found = least(lambda x: distance(x, 2.0) + jnp.arcsinh(jax.lax.stop_gradient(x[0])) * 0)
    assert found == 2 and len(compiled) == 1


def test_a_method_whose_object_changes_compiles_once():
    class Model:
        x, offset = X0, 0.0

        def cost(self, x, y):
            return distance(x, y + self.offset)

    model = Model()
    with compilations() as compiled:
        for model.offset in (1.0, 2.0, 3.0):
            model.x = rj.minimize(model.cost, LINE, model.x, args=(0.5,), **QUICK).x
            assert_close(model.x, model.offset + 0.5, 1e-6)
    assert len(compiled) <= 1


def test_trees_that_hold_one_object_are_alike_until_it_changes():
    class Circle:
        def __init__(self):
            self.centre, self.squared, self.scale = np.zeros(2), lambda v: v @ v, jnp.ones(())

        def equation(self, x, radius):
            return self.scale * self.squared(x - self.centre) - radius**2

    circle, x, traces = Circle(), jnp.array([3.0, 4.0]), []
    circles = [rj.Submanifold(circle.equation, 2, args=(r,)) for r in (1.0, 10.0)]
    stacked = jax.tree.map(lambda *radii: jnp.array(radii), *circles)
    assert_close(jax.vmap(lambda m: m.nearest(x))(stacked), [[0.6, 0.8], [6, 8]], 1e-5)

    @jax.jit
    def value(objective):
        traces.append(None)
        return objective.value(x)

    def solved():
        return value(rj.Objective(circle.equation, rj.Euclidean(2), args=(1.0,)))

    assert (solved(), solved(), len(traces)) == (24, 24, 1)
    circle.centre = np.array([3.0, 0.0])
    assert solved() == 15


def test_a_known_function_is_traced_again_only_for_other_static_args_or_settings():
    traces = []

    def cost(x, target, name):
        traces.append(name)
        return distance(x, target)

    assert [least(cost, t, name) for t, name in [(1.0, "a"), (2.0, "a"), (3.0, "b")]] == [1, 2, 3]
    assert traces == ["a", "b"]
    with jax.default_matmul_precision("float32"):
        least(cost, 1.0, "a")
    assert traces == ["a", "b", "a"]


def test_objects_in_args_are_read_at_each_call():
    class Settings:
        target = 1.0

    frame, numbers, settings = pd.DataFrame({"y": [1.0]}), array.array("d", [1.0]), Settings()
    cases = [
        (lambda x, frame: distance(x, frame["y"].to_numpy()), frame),
        (lambda x, numbers: distance(x, numbers[0]), numbers),
        (lambda x, settings: distance(x, settings.target), settings),
        (lambda x, kind: distance(x, kind.target), Settings),
    ]
    assert [least(*case) for case in cases] == [1] * 4
    frame["y"], numbers[0], Settings.target = 5, 5, 5.0
    assert [least(*case) for case in cases] == [5] * 4


def test_a_float64_array_that_is_changed_in_place():
    target = np.array([1.0])

    def live(x):
        return distance(x, target)

    assert least(live) == 1
    target[0] = 5
    assert least(distance, target) == least(lambda x: distance(x, target)) == 5
    # The user's own program holds JAX's 32-bit version of the array too.
    own = jax.jit(lambda x: x - target)
    own(X0)
    target[0] = 7
    assert least(distance, target) == 7


def test_bools_in_args_are_numpy_bools():
    """As under `jax.jit`, they add as truth values, and none is `True`."""
    assert least(lambda x, a, b: distance(x, a + b), True, True) == 1
    assert least(lambda x, flag: distance(x, 1.0 if flag is True else 5.0), True) == 5


def with_jvp(slope):
    function = jax.custom_jvp(lambda x: jnp.sum(x**2))
    function.defjvp(lambda xs, vs: (function(*xs), jnp.sum(slope(*xs) * vs[0])))
    return function


def with_vjp(slope):
    function = jax.custom_vjp(lambda x: jnp.sum(x**2))
    function.defvjp(lambda x: (function(x), x), lambda x, c: (c * slope(x),))
    return function


@pytest.mark.parametrize("with_rule", [with_jvp, with_vjp])
@pytest.mark.parametrize("kind", [float, functools.partial(np.full, 1)], ids=["float", "array"])
def test_an_edited_derivative_rule_is_seen(with_rule, kind):
    for offset in (1.0, 3.0):
        inner = with_rule(lambda x, offset=offset: 2 * x + kind(offset))
        objective = rj.Objective(lambda x, inner=inner: inner(x), LINE)
        assert QUICK["solver"].init(objective, X0, tol=0).grad_norm == offset


@pytest.mark.slow
def test_an_edited_rule_inside_a_rule_is_seen():
    for curvature in (2.0, 3.0):
        slope = jax.custom_jvp(lambda x: 2 * x)
        slope.defjvp(lambda xs, vs, c=curvature: (2 * xs[0], c * vs[0]))
        found = rj.certify(with_jvp(slope), LINE, X0, key=key(), tol=1e-3, curvature_tol=1e-3)
        assert_close(found.min_eigenvalue, curvature, 1e-6)


def on_the_host(target):
    return rj.from_numpy(
        lambda x, *_: np.sum((x - target) ** 2), euclidean_grad=lambda x, *_: 2 * (x - target)
    )


def test_each_callback_has_a_program_and_keeps_it():
    first, second, settings = on_the_host(1), on_the_host(2), object()
    assert (least(first, settings), least(second, settings)) == (1, 2)
    with compilations() as compiled:
        assert least(first, settings) == 1
    assert compiled == []


@pytest.mark.parametrize("power", [2.0, 4.0])
def test_an_exponent_is_part_of_the_program(power):
    objective = rj.Objective(lambda x: jnp.sum((x + 2) ** power), LINE)
    assert QUICK["solver"].init(objective, X0, tol=0).value == 2**power


@pytest.mark.parametrize("with_rule", [with_jvp, with_vjp])
def test_a_rule_may_close_over_args(with_rule):
    def cost(x, target):
        return with_rule(lambda x: 2 * (x - target))(x) - 2 * jax.lax.stop_gradient(x[0]) * target

    assert least(cost, 1.0) == 1
    with compilations() as compiled:
        assert least(cost, 3.0) == 3
    assert compiled == []


def test_products_in_a_rule_have_full_precision():
    cost = with_jvp(lambda x: np.eye(1, dtype="float32") @ x)
    program = jax.make_jaxpr(lambda x: rj.minimize(cost, LINE, x, **QUICK))(X0)
    products = [e for e in equations(program) if e.primitive.name == "dot_general"]
    assert products and all("HIGHEST" in str(e.params["precision"]) for e in products)


def test_an_object_with_the_attributes_of_a_jitted_function_is_not_fixed():
    class Cost:
        lower, trace = 1.0, ()

        def __call__(self, x):
            return distance(x, self.lower)

    cost = Cost()
    for cost.lower in (1.0, 2.0):
        assert least(cost) == cost.lower


def test_a_setting_that_changes_random_numbers_is_seen():
    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            found = least(lambda x: distance(x, jax.random.normal(key(), (4,))[1]))
            assert_close(found, jax.random.normal(key(), (4,))[1], 1e-6)


def test_the_packages_own_rules_are_not_traced_for_a_key(monkeypatch):
    traced = []
    monkeypatch.setattr(keys, "_derivative", lambda *given: traced.append(given))
    spd, eye = rj.SPD(2), np.eye(2, dtype="float32")
    objective = rj.Objective(lambda x: spd.squared_dist(x, 2 * eye), spd)
    jax.eval_shape(lambda: QUICK["solver"].init(objective, eye, tol=0))
    assert traced == []
