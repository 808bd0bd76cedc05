"""Helpers that several test files share."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riemannjax as rj

ROOT = Path(__file__).resolve().parents[1]

#: In place of the `dtype` fixture, this puts both precisions in the quick suite.
both_precisions = pytest.mark.parametrize(
    "dtype", [np.dtype("float32"), np.dtype("float64")], ids=str
)


def shared_data(name):
    """A public data set from beside the checkout. The test is skipped if it is not there."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"needs ../shared/data/{name}, which is not part of the project")
    return path


def key(seed=0):
    return jax.random.key(seed)


def keys(count, seed=0):
    return jax.random.split(key(seed), count)


def by_precision(dtype, single, double):
    return single if dtype == np.float32 else double


def flat(tree):
    """All entries of a pytree in one NumPy vector."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def assert_close(actual, expected, tol, message=""):
    """Equal within `tol`, relative to the largest expected entry or 1, and not NaN."""
    actual, expected = flat(actual), flat(expected)
    bound = tol * max(1, np.abs(expected).max())
    np.testing.assert_allclose(actual, expected, 0, bound, equal_nan=False, err_msg=message)


def names(status):
    return [rj.Status(int(code)).name for code in np.ravel(status)]


def message(solution):
    with pytest.raises(rj.ConvergenceError) as raised:
        solution.raise_if_failed()
    return str(raised.value)


def symmetric_with(eigenvalues, seed=0):
    """A matrix with these eigenvalues, and its eigenvectors."""
    n = len(eigenvalues)
    basis, _ = np.linalg.qr(np.random.default_rng(seed).standard_normal((n, n)))
    return (basis * np.asarray(eigenvalues, float)) @ basis.T, basis


def rayleigh(x, a):
    return jnp.vdot(x, a @ x).real / 2


def equations(jaxpr):
    """Every equation of a jaxpr, nested ones included."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield equation
        for value in jax.tree.leaves(equation.params):
            if hasattr(getattr(value, "jaxpr", value), "eqns"):
                yield from equations(value)
