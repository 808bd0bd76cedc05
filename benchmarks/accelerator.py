"""Check the library on JAX's first device, and print its times beside the CPU's.

The exit status is 1 if any answer is wrong.
"""

import argparse
import json
import os
import subprocess
import sys
import traceback

import jax
import jax.numpy as jnp
from accelerator_cases import CASES, LARGE_CASES
from measure import seconds


def measured(build):
    """The times of the first call and of a warm one, and the verdict on the answer."""
    try:
        case = build()
        inputs, run = jax.tree.map(jnp.asarray, case.inputs), jax.jit(case.run)
        first, _ = seconds(run, *inputs, budget=0, least=1)
        warm, result = seconds(run, *inputs, budget=0.5, least=1)
        error = float(case.error(result))
    except Exception as fault:  # a device may lack an operation, and the other cases should run
        traceback.print_exc()
        return {"cells": ["", "", f"FAILED: {type(fault).__name__}"], "passed": False}
    passed = error <= case.most_error
    verdict = f"{error:.0e}" if passed else f"FAILED: {error:.0e}"
    return {"cells": [f"{first:.1f}", f"{1e3 * warm:.1f}", verdict], "passed": passed, "warm": warm}


def on_the_cpu():
    """The rows from a process that sees no accelerator, as the library's fastest CPU code needs."""
    command = [sys.executable, __file__, *sys.argv[1:], "--json"]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=False)
    if done.returncode:
        print(f"That process ended with status {done.returncode}, so there are no CPU times.\n")
        return {}
    return json.loads(done.stdout.splitlines()[-1])


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--float64", action="store_true", help="in place of float32")
    parser.add_argument("--large", action="store_true", help="the benchmark problems, in float64")
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    parser.add_argument("--json", action="store_true", help="print the rows as JSON")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.float64 or options.large)
    cases = LARGE_CASES if options.large else CASES
    if not (names := [name for name in cases if options.only in name]):
        parser.error(f"--only must be part of one of these: {'; '.join(cases)}")
    if options.json:
        print(json.dumps({name: measured(cases[name]) for name in names}))
        return

    print(f"{jax.devices()[0].device_kind}, jax {jax.__version__}, {jnp.zeros(()).dtype}")
    has_accelerator = jax.default_backend() != "cpu"
    print(
        "Timing the CPU first.\n" if has_accelerator else "JAX found no accelerator.\n", flush=True
    )
    cpu_rows = on_the_cpu() if has_accelerator else {}
    titles = ["case", "first call, s", "warm, ms", "error"]
    titles += ["CPU: first call, s", "warm, ms", "error", "speed-up"] if cpu_rows else []
    print_row(*titles)
    print_row(*["---"] * len(titles))
    failed = []
    for name in names:
        rows = [measured(cases[name]), *([cpu_rows[name]] if cpu_rows else [])]
        cells, passed = [c for row in rows for c in row["cells"]], all(r["passed"] for r in rows)
        if cpu_rows:
            cells.append(f"{rows[1]['warm'] / rows[0]['warm']:.1f}" if passed else "")
        print_row(name, *cells)
        failed += [] if passed else [name]
    if failed:
        sys.exit(f"\nFailed: {'; '.join(failed)}")
    print(f"\nAll answers are right on the {jax.default_backend().upper()}.")


if __name__ == "__main__":
    main()
