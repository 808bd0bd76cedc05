"""Our solvers beside Pymanopt on the eight problems, in one process."""

import argparse
import functools
from statistics import geometric_mean

import jax
import jax.numpy as jnp
import numpy as np
import peer
from instances import SIX, SMALL, SOLVERS, TOL, instance, same_cost
from measure import compile_for, in_turns, seconds

import riemannjax as rj

PLAIN = "TrustRegions, plain"
STARTS = 1024


def user_call(problem, x0, solver):
    """A call of `minimize` outside `jit`."""
    return lambda: rj.minimize(
        problem.cost, problem.manifold, x0, args=problem.args, solver=solver, tol=TOL
    )


def print_run(label, first, warm, stats):
    print(
        f"  {label:26} warm {warm:9.5f} s  first {first:6.2f} s  {stats.steps:5} steps "
        f"{stats.grad_evals:5} gradients {stats.hvp_evals:5} products"
    )


def floor(problem, x, products):
    """A bare loop of that many products with the cost's Euclidean Hessian."""

    def loop(problem, x, products):
        _, hessian = jax.linearize(jax.grad(lambda x: problem.cost(x, *problem.args)), x)
        # The clip keeps the iterates finite, and fuses into the product's last operation.
        return jax.lax.fori_loop(
            0,
            products,
            lambda _, v: jax.tree.map(lambda a, b: jnp.clip(a, -1, 1) + b, hessian(v), x),
            x,
        )

    return compile_for(loop, problem, x, products).call


def over_starts(problem, seed, value):
    starts = jax.vmap(problem.manifold.random_point)(jax.random.split(jax.random.key(seed), STARTS))
    solve = jax.vmap(lambda problem, x0: problem.solve(x0, tol=TOL), (None, 0))
    call = functools.partial(solve, problem, starts)
    found = call()
    assert found.converged.all() and all(same_cost(v, value) for v in np.asarray(found.value))
    return call


def compare(name, seed, size, solvers):
    print(name)
    tuned, plain, x0, by_hand = instance(name, seed, size)
    calls = {label: user_call(tuned, x0, SOLVERS[label]) for label in solvers}
    calls[PLAIN] = user_call(plain, x0, None)
    firsts = {label: seconds(call, budget=0, least=1) for label, call in calls.items()}
    solutions = {label: found.raise_if_failed() for label, (_, found) in firsts.items()}
    default = solutions["TrustRegions"]
    assert all(same_cost(s.value, default.value) for s in solutions.values()), "different answers"
    calls["floor"] = floor(tuned, default.x, default.stats.hvp_evals)
    if name == "small-subspace":
        calls["vmap"] = over_starts(tuned, seed, default.value)

    def race(label, problem, functions, ours):
        runners = peer.runners(problem, x0, functions)
        return peer.contenders(label, runners, default.value, seconds(ours, budget=0, least=1)[0])

    peers = race("Pymanopt", tuned, by_hand, calls["TrustRegions"])
    plain_peers = peers if by_hand else race("Pymanopt, plain,", plain, None, calls[PLAIN])
    times = in_turns(calls | peers | plain_peers)
    for label, (first, found) in firsts.items():
        print_run(label, first, times[label], found.stats)
    for label in peers | plain_peers:
        print(f"  {label:26} warm {times[label]:9.5f} s")
    warm, theirs = times["TrustRegions"], peer.best_time(times, peers)
    if "vmap" in times:
        each = times["vmap"] / STARTS
        print(
            f"  vmap over {STARTS} starts: {1e3 * each:.3f} ms a solve, {theirs / each:.1f}× faster"
        )
    return {
        "speed-up, tuned": theirs / warm,
        "speed-up, plain": peer.best_time(times, plain_peers) / times[PLAIN],
        "solve / floor": warm / times["floor"],
        **{f"{label} / TR": times[label] / warm for label in solvers if label.startswith("ARC")},
        "first call, s": firsts["TrustRegions"][0],
    }


def print_table(figures):
    print(f"\n{'':24}" + "".join(f"{column:>18}" for column in next(iter(figures.values()))))
    for title, group in (("six", SIX), ("small", SMALL)):
        rows = {name: list(figures[name].values()) for name in group if name in figures}
        if rows:
            columns = zip(*rows.values(), strict=True)
            rows[f"geometric mean, {title}"] = list(map(geometric_mean, columns))
        for name, row in rows.items():
            print(f"{name:24}" + "".join(f"{figure:18.2f}" for figure in row))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=SIX + SMALL, choices=SIX + SMALL)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=float, default=1, help="a factor on the numbers of rows")
    parser.add_argument("--quick", action="store_true", help="our default solver only")
    parser.add_argument("--solvers", type=int, help="so many of ours, from the first on")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    solvers = list(SOLVERS)[: 1 if options.quick else options.solvers]
    print_table({n: compare(n, options.seed, options.size, solvers) for n in options.problems})


if __name__ == "__main__":
    main()
