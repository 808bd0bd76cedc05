"""False and missed verdicts of the default stopping rule, on tests/verdict_cases.py."""

import argparse
import collections
import sys
from pathlib import Path

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from verdict_cases import FAMILIES, HELD_OUT
from verdict_trials import ESCAPING, SOLVERS, outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--kinds", choices=["all", "held-out", "others"], default="all")
    parser.add_argument("--repeats", type=int, default=16)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--verbose", action="store_true", help="say where the faults are")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| solver | precision | solves | right | false `CONVERGED` | missed | saddles | kept |")
    print("| --- " * 8 + "|")
    for solver in options.solvers:
        for dtype in map(np.dtype, options.dtypes):
            found = []
            for family in (FAMILIES[name] for name in options.families):
                held = {"all": (True, False), "held-out": (True,), "others": (False,)}[
                    options.kinds
                ]
                names = [name for name in family.kinds if (name in HELD_OUT) in held]
                found += outcomes(family, names, solver, dtype, options.repeats, options.seed)
            fields = "right", "false", "missed", "at_saddle", "kept"
            counts = [sum(getattr(one, field) for one in found) for field in fields]
            print(f"| {solver} | {dtype} | {len(found)} |", *(f"{n} |" for n in counts), flush=True)
            faults = collections.defaultdict(list)
            for one in found if options.verbose else ():
                if one.false or one.missed or (one.kept and solver in ESCAPING):
                    faults[*one.case[:2], one.status].append(f"{one.excess:.0e}")
            for where, excesses in faults.items():
                print("   ", *where, len(excesses), *excesses[:4])


if __name__ == "__main__":
    main()
