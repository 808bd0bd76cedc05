import re

import maxcut
import pytest
from support import run_example, shared_data


def run(*arguments):
    lines = run_example("maxcut", *arguments).splitlines()[1:4]
    return [float(re.search(r"  (-?[\d.]+)", line)[1]) for line in lines]


def test_generated_graph():
    bound, dual, cut = run()
    assert dual == pytest.approx(bound, rel=1e-5)
    assert 0.878 * bound <= cut <= bound  # Goemans and Williamson's guarantee


def test_published_bound():
    bound, dual, cut = run(str(shared_data("gset/G14")))
    assert bound == pytest.approx(3191.5675, rel=1e-6) and dual == pytest.approx(bound, rel=1e-5)
    assert 0.878 * bound <= cut <= 3064


def test_a_missing_file_is_a_message(tmp_path, x64):
    with pytest.raises(SystemExit, match=r"error: .*No such file"):
        maxcut.main([str(tmp_path / "absent")])
