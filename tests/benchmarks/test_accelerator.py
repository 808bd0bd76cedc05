"""The parts of accelerator.py that a machine without an accelerator would never run."""

import importlib
import sys

import jax
import numpy as np
import pytest
from support import ROOT


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("accelerator")


@pytest.mark.parametrize("error", [lambda _: 1.0, lambda _: np.nan, lambda _: 1 / 0])
def test_a_wrong_answer_or_an_exception_fails_the_run(error, script, monkeypatch, capsys):
    case = importlib.import_module("accelerator_cases").Case(lambda x: x, (1.0,), error)
    cases = {"bad": lambda: case, "good": lambda: case._replace(error=lambda _: 0.0)}
    monkeypatch.setattr(script, "CASES", cases)
    monkeypatch.setattr(script, "on_the_cpu", dict)
    monkeypatch.setattr(sys, "argv", ["accelerator.py"])
    with pytest.raises(SystemExit, match=r"Failed: bad$"):
        script.main()
    assert "| good |" in capsys.readouterr().out


@pytest.mark.slow
def test_with_an_accelerator_another_process_gives_the_times_of_the_cpu(
    script, monkeypatch, capsys
):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(sys, "argv", ["accelerator.py", "--only", "adamw"])
    script.main()
    (row,) = (line for line in capsys.readouterr().out.splitlines() if "adamw" in line)
    assert len([float(cell) for cell in row.split("|")[2:-1]]) == 7
