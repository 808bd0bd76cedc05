"""The rules of docs/architecture.md that can be read off the source."""

import ast
import dataclasses
import graphlib

import pytest
from support import ROOT

import riemannjax as rj
from riemannjax.engine.interface import SolverInterface
from riemannjax.solvers.published import Published

PACKAGE = ROOT / "riemannjax"
#: A module may import from its own place and from the rows below it.
ORDER = [
    {"__init__"},
    {"problems", "io", "plot", "old_paths"},
    {"multistart", "least_squares"},
    {"minimize"},
    {"optim", "checks", "hyperbolic", "spd"},
    {"solvers.newton", "solvers.nonconvex", "solvers.convex", "solvers.constrained"},
    {"solvers.descent", "solvers"},
    {"engine", "theory"},
    {"objective"},
    {"manifolds"},
    {"penalties"},
    {"linalg", "losses"},
    {"_base"},
]
ROW = {place: row for row, places in enumerate(ORDER) for place in places}
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def place_of(module):
    parts = module.split(".")
    return ".".join(parts[:2]) if parts[0] == "solvers" and len(parts) > 2 else parts[0]


def imports(tree):
    """The package's modules that a module imports anywhere."""
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            for alias in node.names:
                name = f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".")
                if name.split(".")[0] == "riemannjax":
                    yield module_of(name.split(".")[1:])
        else:
            yield from imports(node)


def module_of(parts):
    names = ".".join(parts), ".".join([*parts, "__init__"])
    return next((name for name in names if name in TREES), None) or module_of(parts[:-1])


def test_imports_run_down():
    assert set(map(place_of, TREES)) == set(ROW)
    upward = [
        f"{module} imports {other}"
        for module, tree in TREES.items()
        for other in imports(tree)
        if place_of(other) != place_of(module) and ROW[place_of(other)] <= ROW[place_of(module)]
    ]
    assert upward == []


def test_no_modules_import_each_other():
    graph = {module: set(imports(tree)) for module, tree in TREES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(TREES)


def is_private(name):
    # Named tuples and `Frozen` have these two for all to use.
    return name.startswith("_") and not name.endswith("__") and name not in ("_replace", "_asdict")


def test_only_the_base_is_a_private_module():
    assert {part for module in TREES for part in module.split(".") if is_private(part)} == {"_base"}


def test_a_private_name_stays_in_its_file_or_class():
    strays = []
    for module, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
        own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        if module == "engine.method":  # it alone reads the solvers' hooks
            own |= set(vars(SolverInterface))
        for node in nodes:
            if isinstance(node, ast.ImportFrom):
                strays += [f"{module}: {a.name}" for a in node.names if is_private(a.name)]
            elif isinstance(node, ast.Attribute) and is_private(node.attr):
                owner = ast.unparse(getattr(node.value, "func", node.value))
                inherited = owner in ("self", "cls", "super")
                strays += [] if inherited or node.attr in own else [f"{module}: {node.attr}"]
    assert strays == []


@pytest.mark.parametrize(
    "public", [cls for cls in vars(rj).values() if hasattr(cls, "_Printed")], ids=repr
)
def test_a_printed_form_inherits_nothing_from_the_adaptive_one(public):
    joined, (printed, _) = public._Printed, public._Printed.__bases__
    settings = {field.name for field in dataclasses.fields(public)}
    adaptive = set(public.__mro__) - {*printed.__mro__, Published}
    for name in {name for cls in adaptive for name in vars(cls)} - settings - set(vars(joined)):
        owner = next(cls for cls in joined.__mro__ if name in vars(cls))
        assert owner not in adaptive or name.endswith("__"), f"{owner.__name__}.{name}"
