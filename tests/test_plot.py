import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import key, rayleigh

import riemannjax as rj

A, X0 = np.diag([1.0, 2, 4]), np.array([0.6, 0, 0.8])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_a_batch_draws_one_curve_for_each_lane(monkeypatch):
    def run(size):
        solver = rj.GradientDescent(step_size=size)
        return rj.minimize(
            rayleigh,
            rj.Sphere(3),
            X0,
            args=(A,),
            solver=solver,
            history=True,
            max_steps=99,
            tol=1e-3,
        )

    runs = jax.vmap(run)(np.array([0.1, 0.2]))
    ax = rj.plot.convergence({"descent": runs}, x="calls")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["descent"]
    for line, steps in zip(ax.lines, runs.stats.steps, strict=True):
        np.testing.assert_array_equal(line.get_xdata(), np.arange(steps + 1) + 1)
        assert line.get_ydata()[0] == pytest.approx(3 * 0.6 * 0.8) and line.get_ydata()[-1] <= 1e-3

    with pytest.raises(ValueError, match="history=True"):
        rj.plot.convergence([runs._replace(history=None)])
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        rj.plot.convergence(runs)


def test_the_taylor_plot_shows_the_expected_slope():
    ax = rj.plot.taylor(rj.check_gradient(rayleigh, rj.Sphere(3), X0, args=(A,), key=key()))
    assert np.polyfit(*np.log(ax.lines[1].get_data()), 1)[0] == pytest.approx(2)
