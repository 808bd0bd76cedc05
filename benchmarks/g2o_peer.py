"""g2o itself, through the package g2opy: the judge of a file's χ², and a peer."""

import os

import g2opy


def loaded(path, method="GaussNewton", blocks="X", held=()):
    """An optimizer for the file. `blocks` may be "SE2" or "SE3" if it has only such vertices."""
    linear = getattr(g2opy, f"LinearSolverEigen{blocks}")()
    algorithm = getattr(g2opy, f"OptimizationAlgorithm{method}")
    optimizer = g2opy.SparseOptimizer()
    optimizer.set_algorithm(algorithm(getattr(g2opy, f"BlockSolver{blocks}")(linear)))
    assert optimizer.load(os.fspath(path))
    for vertex in held:
        optimizer.vertex(vertex).set_fixed(True)
    return optimizer


def chi2(optimizer):
    """Over all edges, those between fixed vertices too."""
    for edge in optimizer.edges():
        edge.compute_error()
    return sum(edge.chi2() for edge in optimizer.edges())


def optimum(path, held=(), steps=50):
    optimizer = loaded(path, "Levenberg", held=held)
    optimizer.initialize_optimization()
    optimizer.optimize(steps)
    return chi2(optimizer)


def gauss_newton(path, blocks):
    """A function that solves from the file's vertices, to a relative decrease of 1e-9.

    g2o has no such stopping rule of its own, so the steps are counted beforehand.
    """
    optimizer = loaded(path, blocks=blocks, held=[0])
    optimizer.initialize_optimization()

    def solve(steps):
        optimizer.push()
        optimizer.optimize(steps)
        optimizer.compute_active_errors()
        value = optimizer.active_chi2()
        optimizer.pop()
        return value, steps

    values = [chi2(optimizer)]
    for steps in range(1, 50):
        values.append(solve(steps)[0])
        if abs(values[-1] / values[-2] - 1) < 1e-9:
            return lambda steps=steps: solve(steps)
    raise RuntimeError("g2o did not converge")
