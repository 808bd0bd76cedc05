"""GTSAM 4.3's Levenberg–Marquardt at its best, on pose graphs and bundle adjustments.

Each function reads a file and orders the variables. It returns a function that
only solves, always from that start, and gives the final error and the number of steps. The error is
GTSAM's own: half the sum of squares of the whitened residuals.

GTSAM is no dependency of the project. Install it with `pip install gtsam`.
"""

import os
from collections.abc import Callable
from pathlib import Path

import gtsam

Solve = Callable[[], tuple[float, int]]


def solver(graph, start, settings, ordering, decrease) -> Solve:
    # MULTIFRONTAL_SOLVER and SEQUENTIAL_CHOLESKY were no faster, and the wheel has no CHOLMOD.
    settings.setLinearSolverType("MULTIFRONTAL_CHOLESKY")
    settings.setOrdering(ordering)
    settings.setRelativeErrorTol(decrease)
    settings.setAbsoluteErrorTol(0)
    settings.setMaxIterations(200)

    def solve():
        optimizer = gtsam.LevenbergMarquardtOptimizer(graph, start, settings)
        optimizer.optimize()
        if optimizer.iterations() >= settings.getMaxIterations():
            raise RuntimeError(f"GTSAM did not converge in {optimizer.iterations()} steps")
        return optimizer.error(), optimizer.iterations()

    return solve


def pose_graph(path: str | os.PathLike[str]) -> Solve:
    """A g2o file without landmarks, solved from its vertices to a relative decrease of 1e-9.

    The errors are the group's logarithms, which agree with g2o's to first order. Good starts need
    next to no damping: GTSAM's default of 1e-5 doubles the steps on parking-garage.
    """
    spatial = b"EDGE_SE3" in Path(path).read_bytes()
    graph, start = gtsam.readG2o(os.fspath(path), spatial)
    first = min(graph.keyVector())
    # The prior only chooses the world frame, and is zero at the optimum.
    if spatial:
        graph.addPriorPose3(first, start.atPose3(first), gtsam.noiseModel.Unit.Create(6))
    else:
        graph.addPriorPose2(first, start.atPose2(first), gtsam.noiseModel.Unit.Create(3))
    settings = gtsam.LevenbergMarquardtParams()
    settings.setlambdaInitial(1e-10)
    return solver(graph, start, settings, gtsam.Ordering.ColamdNonlinearFactorGraph(graph), 1e-9)


def bundle_adjustment(path: str | os.PathLike[str]) -> Solve:
    """A plain BAL file, solved from its own estimates to a relative decrease of 1e-6.

    GTSAM gives a point behind its camera no residual. Ladybug has 31 such observations, so its
    error starts at 850,802.09 and not at 850,912.46, and ends lower than the full cost does.
    """
    scene = gtsam.SfmData.FromBalFile(os.fspath(path))
    # Points come first, which leaves the Schur complement on the cameras.
    start, ordering = gtsam.Values(), gtsam.Ordering()
    for index in range(scene.numberTracks()):
        key = gtsam.symbol("p", index)
        start.insertPoint3(key, scene.track(index).point3())
        ordering.push_back(key)
    for index in range(scene.numberCameras()):
        start.insert(index, scene.camera(index))
        ordering.push_back(index)

    # These damp by the diagonal, which also takes care of the free frame and scale.
    settings = gtsam.LevenbergMarquardtParams.CeresDefaults()
    return solver(scene.generalSfmFactors(), start, settings, ordering, 1e-6)
