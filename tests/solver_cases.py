"""The solvers over which the contract suite runs. A new solver joins by a line here."""

import riemannjax as rj

SOLVERS = {
    "trust-regions": rj.TrustRegions(),
    "trust-regions-second-order": rj.TrustRegions(second_order=True),
    "arc-lanczos": rj.ARC(),
    "arc-cg-second-order": rj.ARC("cg", second_order=True),
    "gradient-descent": rj.GradientDescent(),
    "conjugate-gradient": rj.ConjugateGradient(),
    "lbfgs": rj.LBFGS(),
    "ragd": rj.RAGD(),
    "geodesic-map": rj.GeodesicMapAGD(),
    "tagd": rj.TAGD(),
    "backtracking-tagd": rj.BacktrackingTAGD(),
    "ptagd": rj.PTAGD(),
    "prgd": rj.PRGD(),
}

#: These take only a cost made by `rj.sum_of_squares`.
LEAST_SQUARES_SOLVERS = {
    "levenberg-marquardt": rj.LevenbergMarquardt(),
    "levenberg-marquardt-cg": rj.LevenbergMarquardt("cg"),
}
