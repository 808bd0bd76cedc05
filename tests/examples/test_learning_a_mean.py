import learning_a_mean
import pytest
from support import assert_close


@pytest.mark.slow
def test_the_hidden_weights_are_recovered():
    hidden, learned = learning_a_mean.main()
    assert_close(learned, hidden, 1e-3)
