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
