"""Find a robot's poses from noisy measurements of one pose relative to another.

Usage: python examples/pose_graph.py [FILE], for a g2o file; without one, a graph is generated.
"""

import argparse
import importlib.util
import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.spatial.transform import Rotation
from sparse_factor import sparse_factor, symmetric_lu

import riemannjax as rj


def residual(first, second, edge):
    """The weighted misfit of two poses to the measurement between them."""
    (rotation, translation), (next_rotation, next_translation) = first, second
    turn = next_rotation - rotation @ edge.rotations
    shift = next_translation - translation - rotation @ edge.translations
    return jnp.concatenate(
        [jnp.sqrt(edge.rotation_weights) * turn.ravel(), jnp.sqrt(edge.translation_weights) * shift]
    )


def all_poses(free):
    """Pose 0 is the world frame, which makes the minimizer isolated. A point holds the others."""
    dimension = free[1].shape[1]
    world = jnp.eye(dimension), jnp.zeros(dimension)
    return jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), world, free)


def poses_at_ends(free, graph):
    rotations, translations = all_poses(free)
    return [(rotations[end], translations[end]) for end in graph.ends.T]


def cost(free, graph, factor=None):
    """Σ κ‖Rⱼ − RᵢR̃ᵢⱼ‖² + τ‖tⱼ − tᵢ − Rᵢt̃ᵢⱼ‖². `factor` is for the preconditioner."""
    return jnp.sum(jax.vmap(residual)(*poses_at_ends(free, graph), graph) ** 2)


def edge_matrix(graph, blocks):
    """The sparse matrix with a row of blocks for each edge: `blocks[e, k]` is at its k-th end."""
    edges, _, height, width = blocks.shape
    layout = blocks.reshape(-1, height, width), graph.ends.ravel(), 2 * np.arange(edges + 1)
    return scipy.sparse.bsr_array(layout, shape=(edges * height, graph.poses * width)).tocsc()


def chordal_start(graph):
    """Fit matrices that need not be rotations, round them, and then fit the translations."""
    dimension = graph.dimension

    def fit(weights, maps, offsets, anchor):
        """The zᵢ that minimize Σ weight·‖zⱼ − map·zᵢ − offset‖², with z₀ = anchor."""
        size, roots = len(anchor), np.sqrt(weights)[:, None, None]
        matrix = edge_matrix(graph, np.stack([-roots * maps, roots * np.eye(size)], axis=1))
        right = (roots * offsets).reshape(-1, dimension) - matrix[:, :size] @ anchor
        free = matrix[:, size:]
        return symmetric_lu(free.T @ free).solve(free.T @ right).reshape(-1, size, dimension)

    identity, turns = np.eye(dimension), graph.rotations
    relaxed = fit(graph.rotation_weights, turns.mT, np.zeros_like(turns), identity).mT
    rotations = jax.jit(jax.vmap(rj.SpecialOrthogonal(dimension).nearest))(relaxed)
    frames = np.concatenate([identity[None], rotations])[graph.ends[:, 0]]
    shifts = graph.translations[:, None] @ frames.mT
    translations = fit(graph.translation_weights, 1.0, shifts, np.zeros((1, dimension)))
    return rotations, jnp.asarray(translations[:, 0])


def tangent(pose, coordinates):
    """A tangent vector from its coordinates in an orthonormal basis that turns with the pose."""
    rotation, translation = pose
    dimension = len(translation)
    upper = jnp.zeros_like(rotation).at[np.triu_indices(dimension, 1)].set(coordinates[dimension:])
    return rotation @ (upper - upper.T) / 2**0.5, rotation @ coordinates[:dimension]


def zero_coordinates(free):
    poses, dimension = free[1].shape
    return jnp.zeros((poses, rj.SpecialEuclidean(dimension).dim))


@jax.jit
def jacobian_blocks(free, graph):
    """For each edge, the derivatives of its residual in the coordinates at its two ends."""
    zero = zero_coordinates(free)[0]

    def blocks(first, second, edge):
        def moved(steps):
            pair = first, second
            steps = tuple(map(tangent, pair, steps))
            return residual(*jax.tree.map(jnp.add, pair, steps), edge)

        return jnp.stack(jax.jacfwd(moved)((zero, zero)), axis=0)

    return jax.vmap(blocks)(*poses_at_ends(free, graph), graph)


def gauss_newton_factor(free, graph):
    """2JᵀJ, factored. It is the Hessian but for terms that vanish with the residuals.

    In these coordinates it depends on the relative poses along edges alone. Those change little
    during a solve, however far the map bends, so one factorization serves throughout.
    """
    blocks = np.asarray(jacobian_blocks(free, graph))
    jacobian = edge_matrix(graph, blocks)[:, blocks.shape[-1] :]
    return sparse_factor(2 * jacobian.T @ jacobian)


def preconditioner(free, v, graph, factor):
    zero = zero_coordinates(free)
    _, to_coordinates = jax.vjp(lambda c: jax.vmap(tangent)(free, c), zero)
    solved = factor.solve(to_coordinates(v)[0].ravel())
    return jax.vmap(tangent)(free, solved.reshape(zero.shape))


def generated_graph(laps=12, poses_per_lap=40, turn_noise=0.03, shift_noise=0.1):
    """A spiral over a sphere, on which each pose also sees the one a lap before."""
    rng, index = np.random.default_rng(0), np.arange(laps * poses_per_lap)
    angles = np.stack([2 * np.pi * index / poses_per_lap, np.linspace(1.3, -1.3, len(index))], 1)
    frames = Rotation.from_euler("ZY", angles)
    places = frames.apply([10.0, 0, 0])
    ends = np.concatenate([np.stack([index[:-gap], index[gap:]], 1) for gap in (1, poses_per_lap)])
    (i, j), count = ends.T, len(ends)
    errors = Rotation.from_rotvec(rng.normal(0, turn_noise, (count, 3)))
    return rj.io.PoseGraph(
        ends,
        (frames[i].inv() * frames[j] * errors).as_matrix(),
        frames[i].inv().apply(places[j] - places[i]) + rng.normal(0, shift_noise, (count, 3)),
        np.full(count, 0.5 / turn_noise**2),
        np.full(count, 1 / shift_noise**2),
    )


def plot(path, graph, free, title):
    """The trajectory in the order of the ids, over the edges that close loops."""
    from matplotlib.figure import Figure

    places = np.asarray(all_poses(free)[1])
    figure = Figure(figsize=(8, 7), layout="constrained")
    axes = figure.add_subplot(projection="3d" if graph.dimension == 3 else None)
    consecutive = np.abs(graph.ends[:, 0] - graph.ends[:, 1]) == 1
    for chosen, label, style in [
        (~consecutive, "loop closures", {"color": "tab:orange", "linewidth": 0.4}),
        (consecutive, "trajectory", {"color": "tab:blue", "linewidth": 0.9}),
    ]:
        # NaN lifts the pen between edges.
        strokes = np.insert(places[graph.ends[chosen]], 2, np.nan, axis=1)
        axes.plot(*strokes.reshape(-1, graph.dimension).T, label=label, **style)
    axes.plot(*places[:1].T, "ko", label="first pose")
    axes.set(title=title, **{f"{name}label": name for name in "xyz"[: graph.dimension]})
    axes.set_aspect("equal", adjustable="datalim")
    figure.legend(loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=130)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="a 2-D or 3-D pose graph in the g2o format")
    parser.add_argument(
        "--plot", default="pose_graph.png", help="image file (default: %(default)s)"
    )
    parser.add_argument("--no-preconditioner", action="store_true", help="for comparison")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    try:
        run(options)
    except (OSError, ValueError, rj.ConvergenceError) as error:
        sys.exit(f"error: {error}")


def run(options):
    graph = generated_graph() if options.file is None else rj.io.read_g2o(options.file)
    print(f"graph      {graph.poses} poses, {len(graph.ends)} edges, {graph.dimension}-D")
    start = chordal_start(graph)
    print(f"start      {jax.jit(cost)(start, graph):.9g}  (chordal)")

    factor = None if options.no_preconditioner else gauss_newton_factor(start, graph)
    solution = rj.minimize(
        cost,
        rj.Power(rj.SpecialEuclidean(graph.dimension), graph.poses - 1),
        start,
        args=(graph, factor),
        preconditioner=None if factor is None else preconditioner,
    ).raise_if_failed()
    steps, products = solution.stats.steps, solution.stats.hvp_evals
    print(f"optimum    {solution.value:.9g}  ({steps} steps, {products} Hessian products)")
    print(f"gradient   {solution.grad_norm:.1e}")

    if importlib.util.find_spec("matplotlib") is None:
        print("plot       none: install matplotlib to get one")
        return
    plot(options.plot, graph, solution.x, f"{graph.poses} poses, cost {solution.value:.6g}")
    print(f"plot       {options.plot}")


if __name__ == "__main__":
    main()
