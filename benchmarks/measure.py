"""Timing and memory of one compiled call."""

import resource
import sys
import time
from typing import NamedTuple

import jax


def seconds(function, *args, budget=2.0, least=2, most=200):
    """The least time of repeated calls, and the last result."""
    times = []
    while len(times) < least or (sum(times) < budget and len(times) < most):
        began = time.perf_counter()
        result = jax.block_until_ready(function(*args))
        times.append(time.perf_counter() - began)
    return min(times), result


class Compiled(NamedTuple):
    function: object
    #: Seconds in Python, and in the compiler.
    tracing: float
    xla: float
    #: Inputs, outputs and temporaries, as XLA plans them.
    megabytes: float


def compile_for(function, *args):
    jax.clear_caches()  # so that no run profits from the tracing of an earlier one
    began = time.perf_counter()
    lowered = jax.jit(function).lower(*args)
    traced = time.perf_counter()
    compiled = lowered.compile()
    took, memory = time.perf_counter() - traced, compiled.memory_analysis()
    parts = memory.argument_size_in_bytes, memory.output_size_in_bytes, memory.temp_size_in_bytes
    return Compiled(compiled, traced - began, took, sum(parts) / 1e6)


def peak_bytes():
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
