"""Pymanopt at its best: hand-written NumPy derivatives, or else jitted ones of our very cost."""

import jax
import numpy as np
import pymanopt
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
    return lambda *arrays: np.transpose(function(*(array.T for array in arrays)))


def runners(problem, x0, by_hand, tol):
    """For each of the peer's two best solvers, a function that solves within a time limit."""
    manifold = translate(problem.manifold)
    functions = by_hand or jitted_derivatives(problem)
    start = list(map(np.asarray, x0)) if isinstance(x0, tuple) else np.asarray(x0)
    if isinstance(problem.manifold, rj.Oblique):
        functions = map(transposed, functions)
        start = start.T
    cost, grad, hessian = map(pymanopt.function.numpy(manifold), functions)
    theirs = pymanopt.Problem(manifold, cost, euclidean_gradient=grad, euclidean_hessian=hessian)

    def runner(optimizer):
        def run(seconds):
            limits = {"max_iterations": 10**6, "max_cost_evaluations": 10**7, "max_time": seconds}
            solver = optimizer(min_gradient_norm=tol, verbosity=0, **limits)
            return solver.run(theirs, initial_point=start)

        return run

    return {"TR": runner(optimizers.TrustRegions), "CG": runner(optimizers.ConjugateGradient)}
