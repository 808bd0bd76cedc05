"""Timing and memory of one compiled call."""

import time
from typing import NamedTuple

import jax


def seconds(function, *args, budget=2.0, most=200):
    """The least time of repeated calls, and the last result."""
    times = []
    while len(times) < 2 or (sum(times) < budget and len(times) < most):
        began = time.perf_counter()
        result = jax.block_until_ready(function(*args))
        times.append(time.perf_counter() - began)
    return min(times), result


class Compiled(NamedTuple):
    function: object
    #: Tracing and compiling together.
    seconds: float
    #: Inputs, outputs and temporaries, as XLA plans them.
    megabytes: float


def compile_for(function, *args):
    began = time.perf_counter()
    compiled = jax.jit(function).lower(*args).compile()
    took, memory = time.perf_counter() - began, compiled.memory_analysis()
    parts = memory.argument_size_in_bytes, memory.output_size_in_bytes, memory.temp_size_in_bytes
    return Compiled(compiled, took, sum(parts) / 1e6)
