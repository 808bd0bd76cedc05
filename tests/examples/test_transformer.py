import numpy as np
import pytest
from support import run_example

pytest.importorskip("flax")
pytestmark = pytest.mark.slow


def test_a_constrained_transformer_nears_the_entropy_of_its_text(tmp_path):
    """Each second letter is one of two at random, and decides the next: half a bit per byte."""
    text = tmp_path / "text"
    text.write_text("".join(np.random.default_rng(0).choice(["ab", "cd"], 5000)))
    options = "--steps", "60", "--rates", "0.01", "--optimizers", "rj.optim.muon"
    _, bits, gap = run_example("transformer", "--text", text, *options).splitlines()[-1].split()
    assert 0.49 < float(bits) < 0.6 and float(gap) < 1e-5
