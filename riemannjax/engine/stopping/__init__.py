"""When a solve ends, and with which status.

Without a `tol`, the default rule decides. Read it in this order:

- `verdict`: the rule, from the parts below it.
- `frame`, `units`: a length for each variable, in which all thresholds are measured.
- `differences`: Hessian products for solvers that have none.
- `noise`: the round-off in the cost.
- `proposals`: Newton's step, and a step along negative curvature.
- `attempts`, `line`: whether to try such a step, and the trials by which the cost decides.
- `faces`, `vanishing`: special cases, for x next to a bound and for costs that vanish at 0.
- `review`: what the rule's finding does to a solve.
- `status`, `stalls`: when the rule is due, and what ends a solve with or without it.
"""
