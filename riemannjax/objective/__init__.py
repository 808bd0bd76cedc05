"""A cost on a manifold, with its derivatives."""

from riemannjax.objective.hessian import Hessian
from riemannjax.objective.iterate import Iterate, Pulled
from riemannjax.objective.objective import (
    Objective,
    given_preconditioner,
    hessian_at,
    iterate_at,
    on_face,
    preconditioner_at,
    prepared,
)
