import re

import bundle_adjustment
import numpy as np
import pytest
from support import run_example, shared_data

import riemannjax as rj


def run(tmp_path, *arguments):
    """The cost at the start and at the end."""
    output = run_example("bundle_adjustment", *arguments, "--plot", tmp_path / "plot.png")
    return [float(re.search(rf"{word} +(\S+)", output)[1]) for word in ("start", "optimum")]


def test_a_point_that_no_camera_saw_is_a_message(tmp_path, x64):
    path = tmp_path / "scene.txt"
    path.write_text("1 2 1\n0 0 1.0 2.0\n0 0 0 0 0 -5 500 0 0\n1 1 1\n2 2 2\n")
    with pytest.raises(SystemExit, match=r"error: No residual touches variable 1 of x\['points'\]"):
        bundle_adjustment.main([str(path)])


@pytest.mark.slow
def test_the_generated_scene_is_fitted_down_to_its_noise(tmp_path):
    pytest.importorskip("matplotlib")
    _, optimum = run(tmp_path)
    freedom = 2 * 3000 - (9 * 12 + 3 * 600 - 7)  # measurements less unknowns, the gauge aside
    assert abs(2 * optimum / 0.5**2 - freedom) < 3 * np.sqrt(2 * freedom)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_ladybug(tmp_path):
    start, optimum = run(tmp_path, shared_data("bal/problem-49-7776-pre.txt"))
    assert start == pytest.approx(850_912.46, abs=0.01)
    assert optimum == pytest.approx(13_344.3, abs=0.5)


@pytest.mark.slow
def test_the_stopping_rule_spends_few_products_on_receding_points(x64):
    scene = rj.io.read_bal(shared_data("bal/problem-49-7776-pre.txt"))
    found = bundle_adjustment.solve(scene)
    assert found.value == pytest.approx(13_344.3, abs=0.5) and found.stats.hvp_evals < 1000
