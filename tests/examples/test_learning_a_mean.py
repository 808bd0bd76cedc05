import pytest
from support import run_example


@pytest.mark.slow
def test_the_hidden_weights_are_recovered():
    hidden, learned = run_example("learning_a_mean").splitlines()[1:]
    assert hidden.split()[2:] == learned.split()[2:] == ["0.100", "0.200", "0.300", "0.400"]
