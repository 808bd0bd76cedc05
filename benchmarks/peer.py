"""Pymanopt at its best: hand-written NumPy derivatives, or else jitted ones of our very cost."""

import functools

import jax
import numpy as np
import pymanopt
from instances import TOL, same_cost
from pymanopt import manifolds, optimizers

import riemannjax as rj


class Affine(manifolds.Euclidean):
    """Pymanopt has no affine subspace. This is the least that its solvers need of one."""

    def __init__(self, ours):
        super().__init__(*ours.shape)
        self.normals = np.asarray(ours.normals)

    def projection(self, point, vector):
        return vector - (self.normals @ vector.ravel() @ self.normals).reshape(vector.shape)

    to_tangent_space = euclidean_to_riemannian_gradient = projection

    def euclidean_to_riemannian_hessian(self, point, gradient, hessian, tangent_vector):
        return self.projection(point, hessian)


def translate(ours):
    """The peer's manifold. Its oblique manifold has unit columns, so that one is transposed."""
    if isinstance(ours, rj.Product):
        return manifolds.Product([translate(factor) for factor in ours.tree])
    if isinstance(ours, rj.Power):
        return manifolds.SpecialOrthogonalGroup(3, k=ours.k)
    if isinstance(ours, rj.Oblique):
        return manifolds.Oblique(ours.p, ours.n)
    if isinstance(ours, rj.AffineSubspace):
        return Affine(ours)
    return getattr(manifolds, type(ours).__name__)(ours.n, ours.p)


def jitted_derivatives(problem):
    def grad(x, args):
        return jax.grad(problem.cost)(x, *args)

    functions = (
        lambda x, args: problem.cost(x, *args),
        grad,
        lambda x, v, args: jax.jvp(lambda x: grad(x, args), (x,), (v,))[1],
    )

    def with_data(function):
        return lambda *arrays: np.asarray(function(*arrays, problem.args))

    return [with_data(jax.jit(function)) for function in functions]


def transposed(function):
    """Results are in C order: with mixed orders the peer's arithmetic is a third slower."""
    return lambda *arrays: np.asarray(function(*(array.T for array in arrays)).T, order="C")


def runners(problem, x0, by_hand):
    """`solvers_of` our problem, translated."""
    manifold = translate(problem.manifold)
    functions = by_hand or jitted_derivatives(problem)
    start = list(map(np.asarray, x0)) if isinstance(x0, tuple) else np.asarray(x0)
    if isinstance(problem.manifold, rj.Oblique):
        functions = map(transposed, functions)
        start = np.ascontiguousarray(start.T)
    cost, grad, hessian = map(pymanopt.function.numpy(manifold), functions)
    theirs = pymanopt.Problem(manifold, cost, euclidean_gradient=grad, euclidean_hessian=hessian)
    return solvers_of(theirs, start)


def solvers_of(problem, start):
    """For each of the peer's two best solvers, a function that solves within a time limit."""

    def runner(optimizer):
        def run(limit):
            limits = {"max_iterations": 10**6, "max_cost_evaluations": 10**7, "max_time": limit}
            solver = optimizer(min_gradient_norm=TOL, verbosity=0, **limits)
            return solver.run(problem, initial_point=start)

        return run

    return {"CG": runner(optimizers.ConjugateGradient), "TR": runner(optimizers.TrustRegions)}


def contenders(label, runners, value, ours):
    """Calls of the solvers that reach the tolerance at our cost, in about the least time.

    The solvers race under a limit that starts from our time, so that a slow one is cut short.
    """
    for run in runners.values():
        run(0)  # compiles the derivatives
    times, limit = {}, 12 * ours + 2
    while not times and limit < 2000:
        for name, run in runners.items():
            result = run(min([limit, *(2 * took + 1 for took in times.values())]))
            counts = result.gradient_norm <= TOL and same_cost(result.cost, value)
            note = "" if counts else f"  not counted: gradient norm {result.gradient_norm:.1e}"
            title = f"{label} {name}"
            print(f"  {title:26} race {result.time:9.5f} s  {result.iterations:5} steps{note}")
            if counts:
                times[name] = result.time
        limit *= 4
    close = [name for name in times if times[name] <= 2 * min(times.values()) + 0.1]
    return {f"{label} {name}": functools.partial(runners[name], np.inf) for name in close}


def best_time(times, contenders):
    """Infinity if no solver counts."""
    return min((times[name] for name in contenders), default=np.inf)
