"""Methods that minimize a model built on the Hessian, and their subproblem solvers."""
