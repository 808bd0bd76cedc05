"""The parts of the default stopping rule, each against a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, symmetric_with

import riemannjax as rj
from riemannjax.engine.state import AutoTolerance, Finding, RuleMemory
from riemannjax.engine.stopping import noise, units, vanishing
from riemannjax.engine.stopping.differences import Differences
from riemannjax.engine.stopping.frame import Frame
from riemannjax.engine.stopping.line import Line
from riemannjax.engine.stopping.proposals import propose

N = 8
TRUE = np.bool_(True)
SCALES = 10.0 ** np.linspace(-9, 9, N)


def frame_of(cost, x):
    objective = rj.Objective(cost, rj.Euclidean(len(x)))
    at = objective.evaluate(jnp.asarray(x))
    return Frame(objective, at, at.value_scale), objective.hessian(at.x)


def quadratic(a, b):
    return lambda x: (x / SCALES) @ (a @ (x / SCALES) / 2 + b) + 1


@pytest.mark.parametrize("exact", [True, False], ids=["products", "differences"])
def test_units_undo_eighteen_decades(exact):
    a, _ = symmetric_with(np.linspace(1, 3, N))

    @jax.jit
    def lengths():
        frame, hessian = frame_of(quadratic(a, np.ones(N)), SCALES)
        return units.find_units(frame, hessian if exact else None, TRUE).lengths

    d = np.asarray(lengths()) / SCALES
    rows = np.linalg.norm(d[:, None] * a * d, axis=1)
    assert rows.min() > 1 / 8 and rows.max() < 8


def test_an_entry_whose_square_underflows_gets_its_unit_by_differences():
    @jax.jit
    def lengths(x):
        return units.find_units(frame_of(lambda x: x @ x / 2 + 1, x)[0], None, TRUE).lengths

    d = lengths(np.float32([1e-18, 1e-22, 1e-30, 1e-35]))
    assert d.min() > 1 / 8 and d.max() < 8


def test_a_variable_that_the_cost_ignores_has_no_unit():
    frame, hessian = frame_of(lambda x: (x[0] - 1) ** 2 + x[1], np.ones(3))
    found = jax.jit(lambda: units.find_units(frame, hessian, TRUE).lengths)()
    assert found[0] > 0 and found[1] > 0 and found[2] == 0


def test_a_large_variable_spoils_no_difference_of_the_others():
    @jax.jit
    def product(x):
        frame, _ = frame_of(lambda x: (x[0] - 1e6) ** 2 + jnp.cosh(x[1]), x)
        differences = Differences(frame, units.find_units(frame, None, TRUE))
        return differences(jnp.ones(2)), differences.evaluations

    found, evaluations = product(np.float32([1e6, 1]))
    assert_close(found, [2, np.cosh(1)], 0.02)
    assert evaluations == 2


def test_proposals_are_newtons_step_and_a_way_down():
    @jax.jit
    def proposal(a, b, searches):
        frame, hessian = frame_of(quadratic(a, b), np.zeros(N))
        found = units.find_units(frame, hessian, TRUE)
        terms = {"searches": searches, "shift": jnp.float32(0), "noise": jnp.float32(1e-7)}
        return propose(frame, found, hessian, None, active=TRUE, **terms)

    a, b = symmetric_with(np.geomspace(1, 100, N))[0], np.ones(N)
    newton = proposal(a, b, False)
    assert newton.settled and not newton.is_concave and proposal(a, b, True).curvature > 0
    assert_close(newton.step / SCALES, -np.linalg.solve(a, b), 1e-4)
    assert_close(newton.gain, b @ np.linalg.solve(a, b) / 2, 1e-4)

    a = symmetric_with(np.r_[-1, np.geomspace(1, 1e4, N - 1)])[0]
    way = np.asarray(proposal(a, 0 * b, True).direction) / SCALES
    assert way @ a @ way < 0


def test_probes_find_the_data_s_round_off_but_not_a_coarse_variable_s():
    def measured(cost, x):
        frame, hessian = frame_of(cost, x)
        found, probes = units.find_units(frame, hessian, TRUE), noise.Probes.start(frame, 0.0)
        for index in range(noise.PROBES):
            trial = frame.objective.evaluate(
                frame.at.x + probes.sizes(frame, found) * frame.random(index)
            )
            probes = probes.after(frame, found, noise.change_at(frame, trial), ~TRUE)
        return probes.noise

    # Adding and removing 1,000 rounds the cost to a multiple of 6e-5.
    offset = jax.lax.optimization_barrier
    cancels = jax.jit(
        lambda: measured(lambda x: offset(jnp.sum((x - 3) ** 2) + 1e3) - 1e3, np.ones(4))
    )
    assert 6e-6 < cancels() < 6e-4
    # An ulp of the first variable costs 1.
    coarse = jax.jit(
        lambda: measured(lambda x: (x[0] - 1e7) ** 2 + x[1] ** 2, np.array([1e7, 1e-3]))
    )
    assert coarse() < 1e-11


@pytest.mark.parametrize(
    ("function", "slope", "bend", "least_gain"),
    [
        (lambda t: t**2 / 2 - t, -1, 0, 0.5),
        (lambda t: 100 * t**2 - t, -1, 0, 1e-4),
        (lambda t: 1e-8 * t**4 - t**2, 0, -1, 1e5),
        (lambda t: jnp.where(t > 0, jnp.inf, 1e-8 * t**4 - t**2), 0, -1, 1e4),
        (lambda t: jnp.abs(t), -1, 0, None),
    ],
    ids=["newton", "overshoot", "far", "one-sided", "kink"],
)
def test_a_line_search_ends_on_its_best_trial(function, slope, bend, least_gain):
    line, ended, rises = Line.start(jnp.float32(slope), jnp.float32(bend)), False, []
    after, least = jax.jit(Line.after), jnp.float32(1e-6)
    while not ended:
        rise, end_slope = jax.value_and_grad(function)(line.length)
        by_slopes = line.length * (slope + end_slope) / 2
        rises.append(rise)
        line, ended = after(line, noise.Change(rise, by_slopes, None, None, TRUE), least, least)
    assert len(rises) <= 40 and line.gains(least) == (least_gain is not None)
    assert least_gain is None or rises[-1] == min(rises) <= -least_gain


def test_only_tiny_entries_are_snapped():
    point, changed = vanishing.snapped(jnp.array([1e-11, 1e-9, 1]), 1.0)
    assert changed and point.tolist() == pytest.approx([0, 1e-9, 1], rel=1e-6, abs=0)
    assert not vanishing.snapped(jnp.array([1e-11, 0]), 1e-6)[1]


def test_a_finding_survives_being_stored():
    one = jnp.ones(())
    for finding in Finding:
        assert RuleMemory(one, one, jnp.int32(finding)).stored().working().finding == finding
    # Release 9a84e0e set `relaxed` for a start that it refused.
    assert AutoTolerance(one, -one, TRUE).working().finding == Finding.SLOPE
