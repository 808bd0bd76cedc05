import conditioning
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from convex_references import Space, geodesic_map_agd, line_search, map_constants
from convex_support import double_is_slow, mean_problem, path_of
from support import assert_close, batched_if, by_precision, key, names

import riemannjax as rj
from riemannjax.solvers.convex.coupling import Ball, Located, binary_search

POLE, PLACES = np.eye(3)[0], ([0.3, 0.1], [0.1, -0.3], [0.35, 0.3])


@pytest.mark.parametrize(
    ("sign", "unit", "dtype"),
    [(-1, 3.0, "float64"), pytest.param(1, 1.0, "float32", marks=pytest.mark.slow)],
    indirect=["dtype"],
)
def test_iterates_and_the_bound_of_theorem_a5(sign, unit, dtype):
    """With lengths in another unit the iterates are the same (Remark C.1)."""
    space, smoothness, radius, accuracy = Space(sign), 2.0, 0.8, 1e-3
    problem, cost, grad = mean_problem(space, PLACES, unit)
    solver = rj.GeodesicMapAGD.from_theory(
        smoothness=smoothness, radius=unit * radius, accuracy=unit**2 * accuracy
    )
    gamma_n, gamma_p, flat, t = map_constants(space, smoothness, radius, accuracy)
    assert solver.guaranteed_steps(problem.manifold) == t

    path = path_of(solver, problem, unit * POLE, t)
    expected, trials = geodesic_map_agd(
        space, cost, grad, 2, smoothness=smoothness, radius=radius, accuracy=accuracy, count=100
    )
    assert_close(path.x[:100] / unit, expected, by_precision(dtype, 1e-5, 1e-12))
    assert path.stats.grad_evals[99] == 2 * trials.sum()

    f, flat_grad = space.flattened(cost, grad)
    best = scipy.optimize.minimize(f, [0, 0], jac=flat_grad, tol=1e-12)
    i, gaps = np.arange(1, t + 1), path.value / unit**2 - best.fun
    errors = (i - 1) / (t - 1) * t * (t + 1) * accuracy / 2
    assert np.all(
        gaps <= (2 * flat * best.x @ best.x / (gamma_n**2 * gamma_p) + errors) / (i**2 + i)
    )
    assert gaps[-1] < accuracy


@pytest.mark.slow
def test_a_small_accuracy_makes_the_search_try_both_ends(x64):
    space, constants = Space(-1), {"smoothness": 2.0, "radius": 1.0, "accuracy": 1e-12}
    problem, cost, grad = mean_problem(space, PLACES)
    path = path_of(rj.GeodesicMapAGD.from_theory(**constants), problem, POLE, 200)
    expected, trials = geodesic_map_agd(space, cost, grad, 2, count=200, **constants)
    assert set(trials) == {1, 2} and path.stats.grad_evals[-1] == 2 * trials.sum()
    assert_close(path.x, expected, 1e-12)


@double_is_slow
def test_bisection_moves_the_end_that_the_proof_says(dtype):
    """x is just short of a parabola's minimum and z far beyond, so both ends of the search fail."""
    objective, one = rj.Objective(lambda x: x @ x / 2, rj.Euclidean(1)), jnp.ones((), dtype)

    def locate(place):
        iterate = objective.evaluate(place)
        return Located(iterate, place, iterate.grad)

    def search(x, gamma_p):
        settings = {"rate": 0.01 * one, "weight": one, "tilts": (gamma_p, 10.0), "slack": 0.0}
        ball = Ball(locate, jnp.vdot, 2 * one, one)
        return binary_search(ball, locate(x), one[None], active=jnp.bool_(True), **settings)

    def reference(x, gamma_p, misprint):
        settings = {"a": 0.001, "total": 1, "gamma_n": 0.1, "gamma_p": gamma_p, "slack": 0}
        cost, grad = (lambda x: x @ x / 2), (lambda x: x)
        return line_search(cost, grad, x, np.ones(1), ball=2, misprint=misprint, **settings)

    starts, tilts = np.array([[-0.02], [-0.03], [-0.05]]), np.array([0.05, 0.02, 0.02])
    coupled, found = jax.device_get(jax.jit(jax.vmap(search))(starts, tilts))
    assert found.all()
    for lane, (x, gamma_p) in enumerate(zip(starts, tilts, strict=True)):
        expected, trials = reference(x, gamma_p, misprint=False)
        assert trials >= 4 and coupled.evaluations[lane] == 2 * trials
        assert_close(coupled.new.place[lane], expected, by_precision(dtype, 1e-6, 1e-14))
        assert reference(x, gamma_p, misprint=True) is None


@pytest.mark.slow
@double_is_slow
def test_minimizers_in_a_ball(dtype):
    """The reference is a search along the circle, or the free minimizer where that is inside."""
    space, radii = Space(1), np.array([0.01, 0.3, 0.6, 1.5])
    target, weights = space.lift(np.array([0.9, 0.7])), np.array([1.0, 30.0, 3.0])

    def cost(x):
        return weights.astype(x.dtype) @ (x - target.astype(x.dtype)) ** 2

    def solve(radius):
        return rj.minimize(cost, rj.Sphere(3), POLE, solver=rj.GeodesicMapAGD(radius=radius))

    found = jax.device_get(batched_if(dtype == "float32", solve)(radii))
    assert names(found.status) == ["CONVERGED"] * 4 and np.all(found.grad_norm <= found.tol)
    tol = by_precision(dtype, 1e-4, 1e-8)
    assert_close(found.x[3], target, tol)
    for x, radius in zip(found.x[:3], radii, strict=False):

        def on_circle(turn, radius=radius):
            return space.exp(POLE, radius * np.array([0, np.cos(turn), np.sin(turn)]))

        def slope(turn, on_circle=on_circle):
            return (weights * (on_circle(turn) - target))[1:] @ [-np.sin(turn), np.cos(turn)]

        assert_close(x, on_circle(scipy.optimize.brentq(slope, 0, 1.5)), tol)
        assert space.dist(POLE, x.astype(float)) <= radius + 10 * np.finfo(dtype).eps


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.slow
def test_printed_form_with_the_minimizer_outside(constrained):
    """A radius that is merely wrong must not pass for convergence."""
    solver = rj.GeodesicMapAGD.from_theory(
        smoothness=3, radius=1, accuracy=1e-4, constrained=constrained
    )
    found = rj.minimize(
        lambda x: (x - 3) ** 2 / 2,
        rj.Euclidean(),
        0.0,
        solver=solver,
        tol=1e-4,
        max_steps=2 * solver.guaranteed_steps(rj.Euclidean()),
    )
    assert 0 <= found.value - 2 < 1e-4 and bool(found.converged) == constrained
    assert constrained or found.grad_norm == pytest.approx(2, rel=1e-3)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize(
    "manifold", [rj.SpecialOrthogonal(3), rj.Grassmann(4, 1), rj.Sphere(3, field=complex)], ids=repr
)
def test_other_spaces_of_constant_curvature(manifold):
    solver = rj.GeodesicMapAGD()

    @jax.jit
    def solve():
        target = manifold.random_point(key())
        x0 = manifold.exp(target, 1.4 * manifold.random_tangent(key(1), target))
        found = rj.minimize(lambda x: manifold.squared_dist(x, target), manifold, x0, solver=solver)
        return found.converged, manifold.dist(found.x, target)

    converged, error = solve()
    assert converged and error < 1e-4


@pytest.mark.parametrize("name", ["RAGD()", "GeodesicMapAGD()"])
@pytest.mark.slow
def test_gradient_evaluations_grow_like_the_root_of_the_condition_number(name, x64):
    counts = conditioning.gradient_evaluations(conditioning.SOLVERS[name])
    assert conditioning.exponent(counts) <= 0.65
    assert np.log(counts[-1] / counts[0]) / np.log(100) <= 0.65


@pytest.mark.parametrize(
    "manifold", [rj.SPD(2), rj.Oblique(2, 2), rj.Power(rj.Hyperbolic(2), 2)], ids=repr
)
def test_varying_curvature_is_refused(manifold):
    with pytest.raises(ValueError, match=r"needs constant curvature.*has curvatures from"):
        rj.minimize(jnp.sum, manifold, np.eye(2), solver=rj.GeodesicMapAGD())


def test_bad_settings():
    printed = rj.GeodesicMapAGD.from_theory(smoothness=1, radius=np.pi / 2, accuracy=1)
    for solver in printed, rj.GeodesicMapAGD(radius=2):
        with pytest.raises(ValueError, match="within a hemisphere"):
            rj.minimize(jnp.sum, rj.Sphere(3), POLE, solver=solver)
    with pytest.raises(ValueError, match="within a hemisphere"):
        printed.guaranteed_steps(rj.Sphere(3))
    with pytest.raises(ValueError, match="from_theory"):
        rj.GeodesicMapAGD().guaranteed_steps(rj.Sphere(3))
    with pytest.raises(ValueError, match="accuracy must be finite and > 0"):
        rj.GeodesicMapAGD.from_theory(smoothness=1, radius=1, accuracy=0)

    def status(radius):
        objective = rj.Objective(jnp.sum, rj.Sphere(3))
        return rj.GeodesicMapAGD(radius=radius).init(objective, POLE, tol=0).status

    found = jax.jit(jax.vmap(status))(np.array([1.0, 2.0, -1.0]))
    assert names(found) == ["RUNNING", "INVALID_SETTING", "INVALID_SETTING"]


@pytest.mark.exhaustive
@pytest.mark.slow
def test_no_stall_ends_a_method_before_its_promised_steps():
    manifold = rj.Hyperbolic(2)
    x0, target = np.array([1.0, 0, 0]), np.array([np.cosh(0.5), np.sinh(0.5), 0])
    solver = rj.GeodesicMapAGD.from_theory(smoothness=6, radius=2.9, accuracy=0.1)
    found = rj.minimize(
        lambda x: 100 + manifold.squared_dist(x, target) / 2,
        manifold,
        x0,
        solver=solver,
        max_steps=solver.guaranteed_steps(manifold),
    )
    assert found.value - 100 <= 0.1
