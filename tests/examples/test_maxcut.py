import re

import maxcut
import pytest
from support import run_example, shared_data


def run(*arguments):
    lines = run_example("maxcut", *arguments).splitlines()[1:4]
    return [float(re.search(r"  (-?[\d.]+)", line)[1]) for line in lines]


@pytest.mark.slow
def test_generated_graph():
    bound, dual, cut = run()
    assert dual == pytest.approx(bound, rel=1e-5)
    assert 0.878 * bound <= cut <= bound  # Goemans and Williamson's guarantee


@pytest.mark.slow
def test_published_bound():
    bound, dual, cut = run(str(shared_data("gset/G14")))
    assert bound == pytest.approx(3191.5675, rel=1e-6) and dual == pytest.approx(bound, rel=1e-5)
    assert 0.878 * bound <= cut <= 3064


@pytest.mark.slow
def test_the_dual_bound_holds_at_too_low_a_rank():
    bound, dual, _ = run(str(shared_data("gset/G22")), "--rank", "3")
    assert bound < 14135.9450 - 10 and dual > 14135.9450


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_large_graph():
    bound, dual, cut = run(str(shared_data("gset/G55")))
    assert bound == pytest.approx(11039.4600, rel=1e-6) and 0 <= dual - bound < 2.5e-4
    assert 0.878 * bound <= cut <= 10299


def test_a_missing_file_is_a_message(tmp_path, x64):
    with pytest.raises(SystemExit, match=r"error: .*No such file"):
        maxcut.main([str(tmp_path / "absent")])
