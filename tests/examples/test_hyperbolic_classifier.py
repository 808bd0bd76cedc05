import pytest
from support import run_example


@pytest.mark.slow
def test_the_digits_are_classified():
    pytest.importorskip("sklearn")
    assert float(run_example("hyperbolic_classifier").split()[-1]) > 0.9
