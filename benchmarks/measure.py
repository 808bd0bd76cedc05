"""Timing and memory of one compiled call."""

import resource
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax


def seconds(function, *args, budget=2.0, least=2, most=2000):
    """The least time of repeated calls, and the last result."""
    times = []
    while len(times) < least or (sum(times) < budget and len(times) < most):
        began = time.perf_counter()
        result = jax.block_until_ready(function(*args))
        times.append(time.perf_counter() - began)
    return min(times), result


def in_turns(calls, rounds=3):
    """The least time of each call. Taking turns spreads the machine's slow spells over all."""
    times = [
        {k: seconds(c, budget=0.6, least=1)[0] for k, c in calls.items()} for _ in range(rounds)
    ]
    return {name: min(one_round[name] for one_round in times) for name in calls}


class Compiled(NamedTuple):
    #: Runs the program on the arguments that it was compiled for.
    call: Callable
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
    return Compiled(lambda: compiled(*args), traced - began, took, sum(parts) / 1e6)


def peak_bytes():
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
