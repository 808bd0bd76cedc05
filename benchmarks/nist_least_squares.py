"""`least_squares` and `covariance` on NIST's 27 certified regressions, with default settings."""

import argparse
import collections

import jax
import nist
import numpy as np

import riemannjax as rj


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dtypes", nargs="+", default=["float64", "float32"])
    options = parser.parse_args()
    if not nist.FOLDER.exists():
        parser.error("this needs NIST's files in ../shared/data/nist")
    jax.config.update("jax_enable_x64", True)
    for dtype in options.dtypes:
        counts = collections.Counter()
        for name in nist.MODELS:
            fit = nist.read(name)
            for number, start in enumerate(fit.starts, 1):
                found = jax.device_get(fit.least_squares(start, dtype))
                status, digits = rj.Status(found.status).name, fit.digits(found.x)
                error = np.max(np.abs(fit.deviations_at(found.x) / fit.deviations - 1))
                false = found.converged and nist.excess(fit, found.x, dtype) > 1
                counts.update({status: 1, "false": int(false), "deviations": int(error < 1e-4)})
                counts.update({f"{n} digits": int(digits >= n) for n in (4, 6)})
                print(
                    f"{name:9} start {number} {dtype} {status:10} {found.stats.steps:4} steps, "
                    f"{digits:4.1f} digits, deviations to {error:.0e}{', FALSE' * bool(false)}"
                )
            jax.clear_caches()
        print(dtype, dict(counts))


if __name__ == "__main__":
    main()
