"""The plain subspace cost in libraries that differentiate it themselves. They are not the bar."""

import importlib.util

import jax
import numpy as np
import peer
import pymanopt
from instances import TOL, instance, same_cost
from measure import seconds


def geojax_seconds(cost, x0, value):
    from geojax import geometry, optimization

    solver = optimization.TrustRegions(tolgradnorm=TOL, verbosity=0)
    manifold = geometry.Grassmann(size=x0.shape)
    problem = optimization.Minimize(M=manifold, cost=cost, x0=x0, solver=solver)
    warm, (_, found, history) = seconds(problem.solve)
    if not (history[-1].gradnorm <= TOL and same_cost(found, value)):
        print(f"  GeoJAX stopped at gradient norm {history[-1].gradnorm:.1e} and cost {found}")
    return warm


def main():
    jax.config.update("jax_enable_x64", True)
    _, problem, x0, _ = instance("subspace")
    ours, solution = seconds(lambda: problem.solve(x0, tol=TOL))
    print(f"ours: {ours:.3f} s")

    def cost(x):
        return problem.cost(x, *problem.args)

    manifold = peer.translate(problem.manifold)
    theirs = pymanopt.Problem(manifold, pymanopt.function.jax(manifold)(cost))
    runners = peer.solvers_of(theirs, np.asarray(x0))
    times = {"Pymanopt's JAX back end": peer.best_time("Pymanopt", runners, solution.value, ours)}
    if importlib.util.find_spec("geojax"):
        times["GeoJAX"] = geojax_seconds(cost, x0, solution.value)
    else:
        print("GeoJAX is skipped: it is not installed.")
    for name, took in times.items():
        print(f"{name}: {took:.3f} s, {took / ours:.0f} times as long")


if __name__ == "__main__":
    main()
