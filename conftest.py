"""Settings for the tests and the doctests. Everything runs in float32 unless it asks otherwise."""

import gc
import os
import time
from importlib.metadata import version

# The suite's time is nearly all compilation, so it asks XLA for the quickest. One job for each
# core also keeps the workers from competing.
_flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
_passes = "while-loop-invariant-code-motion,while-loop-constant-sinking,simplify-while-loops"
_flags.append(f"--xla_disable_hlo_passes={_passes}")
if tuple(map(int, version("jaxlib").split(".")[:2])) < (0, 10):
    _flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_flags))
# Source locations in the programs take a sixth of that time.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
# Importing and tracing make many objects and few cycles.
gc.set_threshold(100_000, 50, 100)

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

# First, or the doctests would put the module `minimize` in the place of the function.
import riemannjax  # noqa: E402, F401

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def _wants_x64(item):
    parameters = getattr(getattr(item, "callspec", None), "params", {})
    return "x64" in getattr(item, "fixturenames", ()) or parameters.get("dtype") == "float64"


def pytest_itemcollected(item):
    """`dtype` marks float64 as slow. For a test that is slow already, that makes it exhaustive."""
    is_slow_twice = len(list(item.iter_markers("slow"))) > 1
    if is_slow_twice and _wants_x64(item) and "dtype" in item.fixturenames:
        item.add_marker("exhaustive")


@pytest.hookimpl(trylast=True)  # after pytest has grouped the tests by their fixtures
def pytest_collection_modifyitems(items):
    items.sort(key=_wants_x64)


@pytest.fixture(autouse=True)
def _precision(request):
    """JAX remembers how it converted a NumPy array, so a switch clears its caches. Tests are
    sorted to make switches rare."""
    if jax.config.jax_enable_x64 != _wants_x64(request.node):
        jax.clear_caches()
        gc.collect()
        jax.config.update("jax_enable_x64", _wants_x64(request.node))
    # A conversion can outlive the caches, but never applies to a copy.
    constants = vars(request.module) if request.module else {}
    constants.update({k: v.copy() for k, v in constants.items() if isinstance(v, np.ndarray)})


@pytest.fixture
def x64():
    """Asking for this fixture runs a test in float64."""


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.slow)])
def dtype(request):
    """Runs a test in each precision. float32 is the harder, and is the one in the quick suite."""
    return np.dtype(request.param)


@pytest.fixture
def pymanopt(x64):
    """Imported late, and only in float64 tests, because importing it turns on x64."""
    import pymanopt

    return pymanopt


@pytest.fixture(autouse=True)
def _release_programs():
    """Each compiled program holds memory maps, and a process may have only so many."""
    before = time.process_time()
    yield
    # Counting takes longer than a test that compiles nothing.
    if time.process_time() - before > 0.2 and os.path.exists("/proc/self/maps"):
        with open("/proc/self/maps", "rb") as maps:
            if maps.read().count(b"\n") > 45_000:  # Linux allows 65,530
                jax.clear_caches()
