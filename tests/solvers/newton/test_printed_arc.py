"""ARC as printed: its promise at saddles, and its thresholds."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, keys, names, one_by_one, rayleigh

import riemannjax as rj


@pytest.mark.slow
def test_arc_finds_curvature_below_the_root_of_the_tolerance(x64):
    a, solver = np.diag([0, -5e-3, 1, 1e4]), rj.ARC.from_theory(second_order=True)

    def solve(key):
        options = {"args": (a,), "solver": solver, "key": key, "tol": 1e-9}
        return rj.minimize(rayleigh, rj.Sphere(4), np.eye(4)[0], **options)

    found = one_by_one(solve)(keys(20))
    assert names(found.status) == ["CONVERGED"] * 20
    assert_close(found.value, np.full(20, -2.5e-3), 1e-12)


def test_arcs_thresholds_and_factors(x64):
    """On √(1 + x²) from 1, the cubic model's minimizer and ρ have closed forms."""
    objective = rj.Objective(lambda x: jnp.sum(jnp.sqrt(1 + x**2)), rj.Euclidean(1))
    slope, curvature = 2**-0.5, 2**-1.5
    step = (curvature - np.sqrt(curvature**2 + 4 * 0.1 * slope)) / 0.2
    ratio = (np.hypot(1, 1 + step) - 2**0.5) / (slope * step + curvature * step**2 / 2)
    for low, high, x, factor in (-2, -1, 1 + step, 0.3), (-1, 1, 1 + step, 1), (1, 2, 1, 7):
        thresholds = {"acceptance": ratio + low / 100, "great_success": ratio + high / 100}
        solver = rj.ARC.from_theory(
            initial_regularization=0.1, shrinkage=0.3, growth=7, **thresholds
        )
        state = solver.step(objective, solver.init(objective, np.ones(1), tol=1e-9))
        assert_close((state.x, state.memory.regularization), (x, 0.1 * factor), 1e-9)
    with pytest.raises(ValueError, match="great_success"):
        rj.ARC.from_theory(acceptance=0.5, great_success=0.4)
