"""Helpers that several test files share."""

import contextlib
import os
import subprocess
import sys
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


def alternating_precision(label, cases):
    """float32 for the first of the cases, float64 for the second, and so on."""
    return ("float32", "float64")[list(cases).index(label) % 2]


def covering(name, cases):
    """Parametrize over `name` and `dtype`, in place of their whole product.

    `cases` maps labels to values. The first runs in both precisions, and the others take float32
    and float64 in turn. Only the very first run is in the quick suite.
    """
    first, *others = cases
    runs = [(first, "float32"), (first, "float64")]
    runs += [(label, alternating_precision(label, others)) for label in others]
    parameters = [
        pytest.param(
            cases[label],
            np.dtype(dtype),
            id=f"{label}-{dtype}",
            marks=pytest.mark.slow if i else (),
        )
        for i, (label, dtype) in enumerate(runs)
    ]
    return pytest.mark.parametrize((name, "dtype"), parameters)


def shared_data(name):
    """A public data set from beside the checkout. The test is skipped if it is not there."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"needs ../shared/data/{name}, which is not part of the project")
    return path


def user_environment():
    """For a process that compiles as a user's does, without the shortcuts of conftest.py."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("XLA_FLAGS", "JAX_"))
    }


def run_example(name, *arguments):
    """What `python examples/NAME.py ARGUMENTS` prints for a user. The library may not warn."""
    script = ROOT / "examples" / f"{name}.py"
    done = subprocess.run(
        [sys.executable, "-W", "default", script, *arguments],
        env=user_environment(),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert f"{Path(rj.__file__).parent}{os.sep}" not in done.stderr, done.stderr
    return done.stdout


def key(seed=0):
    return jax.random.key(seed)


def keys(count, seed=0):
    return jax.random.split(key(seed), count)


def by_precision(dtype, single, double):
    return single if dtype == np.float32 else double


def flat(tree):
    """All entries of a pytree in one NumPy vector."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def stack(trees):
    """A list of like pytrees as one, of NumPy arrays with a row for each."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def unstack(tree):
    """The rows of a pytree of arrays, as a list of pytrees."""
    leaves, structure = jax.tree.flatten(tree)
    return [structure.unflatten(row) for row in zip(*leaves, strict=True)]


def one_by_one(function):
    """Gives what `jax.vmap` gives, by a call for each lane.

    A batched solve takes twice as long or more to compile, so use this where batching is not the
    point.
    """
    compiled = jax.jit(function)
    return lambda *batches: stack([compiled(*lane) for lane in unstack(batches)])


def batched_if(wanted, function):
    """For a test with several cases, of which some check `jax.vmap` too."""
    return jax.jit(jax.vmap(function)) if wanted else one_by_one(function)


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


@contextlib.contextmanager
def compilations():
    """Gives a list that gains an item for each program that XLA compiles meanwhile."""
    compiled = []

    def note(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield compiled
    finally:
        compiled = []  # old versions of JAX cannot remove a listener


def x64_context():
    """float64 for this thread alone."""
    return jax.enable_x64(True) if hasattr(jax, "enable_x64") else jax.experimental.enable_x64()
