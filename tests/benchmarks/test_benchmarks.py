"""The comparison runs, and the peer reaches our answers. No time is asserted."""

import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.slow


@pytest.mark.exhaustive
def test_the_peer_counts_on_small_instances():
    problems = ["maxcut", "shapefit"]
    command = [sys.executable, ROOT / "benchmarks" / "compare.py", "--quick", "--size", "0.2"]
    printed = subprocess.run(
        [*command, "--problems", *problems], check=True, text=True, stdout=subprocess.PIPE
    ).stdout
    rows = [line.split() for line in printed.splitlines()[-3:-1]]
    assert [row[0] for row in rows] == problems
    # A peer that never reaches our cost shows as an infinite speed-up.
    assert all(0 < float(figure) < float("inf") for row in rows for figure in row[1:])
