"""The plain subspace cost in libraries that differentiate it themselves. They are not the bar."""

import functools
import importlib.util

import jax
import numpy as np
import peer
import pymanopt
from instances import TOL, instance, same_cost
from measure import in_turns, seconds


def geojax_seconds(cost, x0, value):
    """The least time of a solver that reaches the tolerance at our cost; else infinity."""
    from geojax import geometry, optimization

    best, manifold = np.inf, geometry.Grassmann(size=x0.shape)
    for method in (optimization.TrustRegions, optimization.ConjugateGradient):
        solver = method(tolgradnorm=TOL, verbosity=0)
        problem = optimization.Minimize(M=manifold, cost=cost, x0=x0, solver=solver)
        warm, (_, found, history) = seconds(problem.solve)
        grad_norm = history[-1].gradnorm
        print(f"  GeoJAX {method.__name__}: {warm:.2f} s to gradient norm {grad_norm:.1e}")
        best = min(best, warm) if grad_norm <= TOL and same_cost(found, value) else best
    return best


def main():
    jax.config.update("jax_enable_x64", True)
    _, problem, x0, _ = instance("subspace")
    solve = functools.partial(problem.solve, x0, tol=TOL)
    ours, solution = seconds(solve)

    def cost(x):
        return problem.cost(x, *problem.args)

    manifold = peer.translate(problem.manifold)
    theirs = pymanopt.Problem(manifold, pymanopt.function.jax(manifold)(cost))
    runners = peer.solvers_of(theirs, np.asarray(x0))
    calls = peer.contenders("Pymanopt", runners, solution.value, ours)
    warm = in_turns(calls | {"ours": solve})
    ours, times = warm["ours"], {"Pymanopt's JAX back end": peer.best_time(warm, calls)}
    print(f"ours: {ours:.3f} s")
    if importlib.util.find_spec("geojax"):
        times["GeoJAX"] = geojax_seconds(cost, x0, solution.value)
    else:
        print("GeoJAX is skipped: it is not installed.")
    for name, took in times.items():
        outcome = f"{took:.3f} s, {took / ours:.0f} times as long"
        print(f"{name}: {outcome if np.isfinite(took) else 'did not reach the tolerance'}")


if __name__ == "__main__":
    main()
