"""Our solvers beside Pymanopt on the eight problems, in one process. `make bench` runs this."""

import argparse
from pathlib import Path
from statistics import geometric_mean

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import peer
from instances import SIX, SMALL, instance
from measure import compile_for, seconds

import riemannjax as rj

TOL = 1e-6
SOLVERS = {
    "TrustRegions": rj.TrustRegions(),
    "ARC lanczos": rj.ARC(),
    "ARC cg": rj.ARC("cg"),
    "ConjugateGradient": rj.ConjugateGradient(),
    "LBFGS": rj.LBFGS(),
    "TAGD": rj.TAGD(),
}


def same_cost(a, b):
    return abs(a - b) <= 1e-8 * max(1, abs(b))


def run_ours(label, problem, x0, solver):
    compiled = compile_for(
        lambda problem, x0: problem.solve(x0, solver=solver, tol=TOL), problem, x0
    )
    warm, solution = seconds(compiled.function, problem, x0)
    stats = solution.raise_if_failed().stats
    print(
        f"  {label:26} first {compiled.seconds + warm:7.2f} s (compile {compiled.seconds:4.2f})  "
        f"warm {warm:9.5f} s  {stats.steps:5} steps {stats.grad_evals:5} gradients "
        f"{stats.hvp_evals:5} products {compiled.megabytes:7.1f} MB"
    )
    return warm, solution


def run_peer(label, problem, x0, by_hand, value):
    """The faster of the peer's solvers, among those that reach the tolerance at our cost."""
    best = np.inf
    for name, run in peer.runners(problem, x0, by_hand, TOL).items():
        warm, result = seconds(run, min(600, 2 * best + 2))
        reached = result.gradient_norm <= TOL and same_cost(result.cost, value)
        note = "" if reached else f"  not counted: gradient norm {result.gradient_norm:.1e}"
        print(
            f"  {f'{label} {name}':26} {'':31}warm {warm:9.5f} s  {result.iterations:5} steps{note}"
        )
        best = min(best, warm) if reached else best
    return best


def floor(problem, x, products):
    """The time of a bare loop of that many products with the cost's Euclidean Hessian."""

    def loop(problem, x, products):
        _, hessian = jax.linearize(jax.grad(lambda x: problem.cost(x, *problem.args)), x)
        # The clip keeps the iterates finite, and fuses into the product's last operation.
        return jax.lax.fori_loop(
            0,
            products,
            lambda _, v: jax.tree.map(lambda a, b: jnp.clip(a, -1, 1) + b, hessian(v), x),
            x,
        )

    return seconds(jax.jit(loop), problem, x, products)[0]


def compare(name, seed, solvers):
    print(name)
    tuned, plain, x0, by_hand = instance(name, seed)
    runs = {label: run_ours(label, tuned, x0, SOLVERS[label]) for label in solvers}
    warm, solution = runs["TrustRegions"]
    plain_warm, plain_solution = run_ours("TrustRegions, plain cost", plain, x0, rj.TrustRegions())
    others = [plain_solution, *(other for _, other in runs.values())]
    assert all(same_cost(other.value, solution.value) for other in others), "different answers"
    theirs = run_peer("Pymanopt", tuned, x0, by_hand, solution.value)
    theirs_plain = (
        theirs if by_hand else run_peer("Pymanopt, plain cost,", plain, x0, None, solution.value)
    )
    ratios = {
        "speed-up, plain": theirs_plain / plain_warm,
        "speed-up, tuned": theirs / warm,
        "solve / floor": warm / floor(tuned, solution.x, solution.stats.hvp_evals),
    } | {f"{label} / TR": runs[label][0] / warm for label in solvers if label.startswith("ARC")}
    if name == "small-subspace":
        starts = jax.vmap(tuned.manifold.random_point)(jax.random.split(jax.random.key(seed), 1024))
        batch, found = seconds(jax.jit(jax.vmap(lambda x0: tuned.solve(x0, tol=TOL))), starts)
        assert found.converged.all() and all(
            same_cost(v, solution.value) for v in np.asarray(found.value)
        )
        each = batch / len(starts)
        print(f"  vmap over 1024 starts: {1e3 * each:.3f} ms a solve, {theirs / each:.1f}× faster")
    return ratios


def convergence(problem, x0, solver):
    """The gradient norm, and the time, calls and steps up to each iterate, to 1e-9."""
    objective = rj.Objective(problem.cost, problem.manifold, args=problem.args)
    state, elapsed = solver.init(objective, x0, tol=1e-9), 0.0
    rows = [(state.grad_norm, elapsed, 1, 0)]
    while state.running and state.stats.steps < 3000:
        took, state = seconds(solver.step, objective, state, budget=0)
        elapsed += took
        calls = state.stats.grad_evals + state.stats.hvp_evals
        rows.append((state.grad_norm, elapsed, calls, state.stats.steps))
    return np.array(rows, float).T


def draw(names, seed, folder):
    """The three figures of Section 9 of the ARC paper."""
    axes_names = {
        "time": "seconds",
        "calls": "gradient and Hessian calls",
        "steps": "outer iterations",
    }
    figures = {
        name: plt.subplots(2, 3, figsize=(12, 6.5), layout="constrained") for name in axes_names
    }
    for place, name in enumerate(names):
        tuned, _, x0, _ = instance(name, seed)
        calls = []
        for label in list(SOLVERS)[:4]:
            grad_norm, *columns = convergence(tuned, x0, SOLVERS[label])
            calls.append(f"{label} {columns[1][-1]:.0f} ({grad_norm[-1]:.0e})")
            for (axis_name, (_, axes)), column in zip(figures.items(), columns, strict=True):
                if axis_name != "steps" or label != "ConjugateGradient":
                    axes.flat[place].semilogy(column, grad_norm, ".-", markersize=3, label=label)
                    axes.flat[place].set(
                        title=name, xlabel=axes_names[axis_name], ylabel="gradient norm"
                    )
        print(f"{name}: calls to 1e-9: {', '.join(calls)}")
    folder.mkdir(parents=True, exist_ok=True)
    for name, (figure, axes) in figures.items():
        axes.flat[0].legend()
        figure.savefig(folder / f"gradient-norm-by-{name}.png", dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=SIX + SMALL, choices=SIX + SMALL)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--quick", action="store_true", help="the default solver only, and no figures"
    )
    parser.add_argument("--figures", type=Path, default=Path("build/figures"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    solvers = list(SOLVERS)[: 1 if options.quick else None]
    ratios = {name: compare(name, options.seed, solvers) for name in options.problems}

    columns = list(next(iter(ratios.values())))
    print(f"\n{'':24}" + "".join(f"{column:>18}" for column in columns))
    for title, group in (("six", SIX), ("small", SMALL)):
        rows = {name: list(ratios[name].values()) for name in group if name in ratios}
        if rows:
            rows[f"geometric mean, {title}"] = list(
                map(geometric_mean, zip(*rows.values(), strict=True))
            )
        for name, row in rows.items():
            print(f"{name:24}" + "".join(f"{ratio:18.2f}" for ratio in row))
    if not options.quick:
        draw([name for name in options.problems if name in SIX], options.seed, options.figures)


if __name__ == "__main__":
    main()
