"""A pickle names the module of each class and function in it. This keeps the old names loadable."""

import importlib
import sys
import types

#: Each module of an earlier release, and the modules that now hold what it defined.
_MOVED = {
    "_pytree": ["_base.pytree"],
    "certificate": ["checks.certificate"],
    "derivatives": ["objective.derivatives"],
    "optim._adam": ["optim.adam"],
    "optim._wrap": ["optim.wrap"],
    "solvers.arc": ["solvers.newton.arc", "solvers.newton.cubic_step"],
    "solvers.backtracking_tagd": [
        "solvers.nonconvex.backtracking_tagd",
        "solvers.nonconvex.printed_backtracking_tagd",
    ],
    "solvers.conjugate_gradient": ["solvers.descent.conjugate_gradient"],
    "solvers.driver": ["minimize"],
    "solvers.geodesic_map_agd": ["solvers.convex.geodesic_map_agd", "solvers.convex.mapped_ball"],
    "solvers.gradient_descent": ["solvers.descent.gradient_descent"],
    "solvers.lbfgs": ["solvers.descent.lbfgs"],
    "solvers.multistart": ["multistart"],
    "solvers.prgd": ["solvers.nonconvex.prgd"],
    "solvers.ragd": ["solvers.convex.ragd", "solvers.convex.printed_ragd"],
    "solvers.reductions": ["solvers.convex.reductions"],
    "solvers.solution": ["engine.solution"],
    "solvers.solver": ["engine.solver"],
    "solvers.state": ["engine.state"],
    "solvers.tagd": ["solvers.nonconvex.tagd"],
    "solvers.trust_regions": ["solvers.newton.trust_regions"],
}


def install() -> None:
    """Make each old module importable, with the names that moved out of it."""
    for old, homes in _MOVED.items():
        path = f"riemannjax.{old}"
        module = sys.modules.setdefault(path, types.ModuleType(path))
        for home in (importlib.import_module(f"riemannjax.{home}") for home in homes):
            for name, value in vars(home).items():
                if getattr(value, "__module__", None) == home.__name__:
                    vars(module).setdefault(name, value)
