import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, key, names

import riemannjax as rj


def wells(x):
    return jnp.sum((x**2 - 1) ** 2 + x / 4)


@pytest.mark.slow
def test_multistart_keeps_the_best_of_uneven_chunks():
    starts = np.array([[1.1], [0.9], [np.nan], [1.3], [-1.2], [0.5], [2.0]])
    roots = np.sort(np.roots([4, 0, -4, 0.25]))
    low, high = (wells(root) for root in roots[[0, 2]])
    found = rj.multistart(wells, rj.Euclidean(1), starts, chunk_size=3, history=True, max_steps=30)
    assert found.index == 4 and names(found.statuses).count("INVALID_START") == 1
    assert_close(found.best.x, roots[0], 1e-5)
    assert_close(np.delete(found.values, 2), [high, high, high, low, high, high], 1e-6)
    assert found.best.history.value.shape == (31,) and "6 CONVERGED" in repr(found)


@pytest.mark.slow
def test_multistart_over_keys_from_one_saddle():
    found = rj.multistart(
        lambda x: (x[0] ** 2 - 1) ** 2 * (2 + x[0]) + x[0] ** 3 / 2 - x[0],
        rj.Euclidean(1),
        [0.0],
        runs=20,
        key=key(),
        solver=rj.PRGD(),
    )
    assert len(np.unique(np.round(found.values, 3))) == 2 and found.best.value == found.values.min()


def test_multistart_memory_does_not_grow_with_the_runs():
    def temporary_bytes(runs):
        def best(key):
            return rj.multistart(
                wells,
                rj.Euclidean(500),
                runs=runs,
                key=key,
                chunk_size=8,
                solver=rj.GradientDescent(step_size=0.01),
                tol=1e-3,
            )

        return jax.jit(best).lower(key()).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(800) < 1.2 * temporary_bytes(16)
    with pytest.raises(ValueError, match="both runs and key"):
        rj.multistart(wells, rj.Euclidean(1), runs=3)
