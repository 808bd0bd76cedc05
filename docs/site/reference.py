"""Writes the API reference as Markdown, from the public names alone.

Sphinx's autodoc would read the docstrings as reStructuredText, and show the internal modules.
"""

import dataclasses
import enum
import inspect
import re
import sys
import typing

from sphinx.pycode import ModuleAnalyzer

import riemannjax as rj

#: The names on each page. Subclasses of a class in `FAMILIES` follow it, and each module in
#: `riemannjax.__all__` has a page of its own.
PAGES = {
    "Solving": "minimize Solution Status Stats History StepKind ConvergenceError "
    "multistart Multistart from_numpy",
    "Least squares": "least_squares Indexed sum_of_squares covariance Covariance",
    "Solvers": "Solver",
    "Manifolds": "Manifold",
    "Derivatives and checks": "grad value_and_grad hvp pullback certify Certificate Verdict "
    "check_gradient check_hessian check_manifold Check",
    "Single steps": "Objective State Step",
}
FAMILIES = (rj.Solver, rj.Manifold)
MODULES = {name: getattr(rj, name) for name in rj.__all__ if inspect.ismodule(getattr(rj, name))}
#: Classes that users receive, but cannot import.
UNEXPORTED = {"History": typing.get_args(typing.get_type_hints(rj.Solution)["history"])[0]}

SECTION = re.compile(r"^([A-Z][a-z]+):\n((?:    .*\n?)+)", re.MULTILINE)
DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


def directive(kind, head, body="", options=()):
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", body))])
    return "\n".join(
        [f"{fence}{{py:{kind}}} {head}", *options, *(["", body] if body else []), fence]
    )


def entries(section):
    """The names and the text of each entry in a section such as `Args:`."""
    for entry in re.split(r"\n(?=[\w*][\w*, ]*: )", inspect.cleandoc("\n" + section)):
        names, text = re.fullmatch(r"(?:([\w*, ]+): )?(.*)", " ".join(entry.split())).groups()
        yield tuple(names.split(", ")) if names else (), text


def prose(docstring):
    """A docstring as Markdown, less its `Attributes:`, which become members."""

    def as_list(match):
        if match[1] == "Attributes":
            return ""
        lines = [
            "- " + ", ".join(f"**`{name}`**" for name in names) + ": " * bool(names) + text
            for names, text in entries(match[2])
        ]
        title = "Arguments" if match[1] == "Args" else match[1]
        return "\n".join([f"```{{rubric}} {title}\n```", *lines, ""])

    text = SECTION.sub(as_list, inspect.cleandoc(docstring or ""))
    return DOCTEST.sub(r"```pycon\n\g<0>\n```", text)


def signature(function):
    """Names and defaults. Most annotations are aliases of `Any`, and would only be in the way."""
    full = inspect.signature(function)
    plain = [p.replace(annotation=p.empty) for p in full.parameters.values() if p.name != "self"]
    text = re.sub(r"<class '(\w+)'>", r"\1", str(inspect.Signature(plain)))
    text = re.sub(r"<function .*?>|<factory>", "...", text)
    result = getattr(full.return_annotation, "__name__", full.return_annotation)
    is_public = any(result in module.__all__ for module in (rj, *MODULES.values()))
    return f"{text} -> {result}" if is_public else text


def head_of(cls):
    return next((head for head in FAMILIES if head in cls.__mro__[1:]), None)


def own_bases(cls):
    """The class and its bases in the package, less those that its family's head describes."""
    head = head_of(cls)
    ours = [base for base in cls.__mro__ if base.__module__.partition(".")[0] == rj.__name__]
    return [base for base in ours if head is None or base not in head.__mro__]


def descriptions(cls):
    """What `Attributes:` sections and `#:` comments say, by the names that share each text."""
    found = {}
    for base in reversed(own_bases(cls)):
        comments = ModuleAnalyzer.for_module(base.__module__).find_attr_docs()
        for (owner, name), lines in comments.items():
            if owner == base.__qualname__:
                found[name,] = "\n".join(lines)
        for title, section in SECTION.findall(inspect.cleandoc(base.__doc__ or "")):
            if title == "Attributes":
                found.update(entries(section))
    return found


def fields(cls, texts):
    """Plain data: members of an enum, fields, and constants of the class."""
    if issubclass(cls, enum.Enum):
        names = list(cls.__members__)
    else:
        declared = (inspect.get_annotations(base) for base in reversed(own_bases(cls)))
        names = [*dict.fromkeys(name for annotations in declared for name in annotations)]
    stored = getattr(cls, "_fields", ())
    if dataclasses.is_dataclass(cls):
        stored = [field.name for field in dataclasses.fields(cls)]
    # The constructor of a manifold or a solver has described these.
    settings = inspect.signature(cls).parameters if issubclass(cls, FAMILIES) else ()
    for name in names:
        group = next((group for group in texts if name in group), (name,))
        internal = cls is rj.State and f"`{name}`" not in cls.__doc__
        internal |= cls is rj.Objective and name == "functions"
        if name.startswith("_") or name != group[0]:
            continue
        if group not in texts and (name in settings or internal):
            continue
        value = None if name in stored else getattr(cls, name, None)
        options = [f":value: {value}"] if isinstance(value, int | float) else []
        yield directive("attribute", ", ".join(group), texts.get(group, ""), options)


def methods(cls):
    """Methods and properties. An override appears only if its docstring has something to add."""
    members = {}
    for base in reversed(own_bases(cls)):
        members.update(vars(base))
    head = head_of(cls)
    for name, member in members.items():
        is_property = inspect.isdatadescriptor(member) and hasattr(member, "fget")
        if name.startswith("_") or not (is_property or inspect.isroutine(member)):
            continue
        if head is not None and hasattr(head, name):
            repeated = member.__doc__ in (None, inspect.getattr_static(head, name).__doc__)
            # A solver's overrides are called by the driver, not by users.
            if repeated or head is rj.Solver:
                continue
        text = prose(inspect.getdoc(getattr(cls, name)))
        options = [":abstractmethod:"] if getattr(member, "__isabstractmethod__", False) else []
        if is_property:
            yield directive("property", name, text, options)
        else:
            options += [":classmethod:"] if isinstance(member, classmethod) else []
            yield directive("method", name + signature(getattr(cls, name)), text, options)


def describe(name, value):
    options = [":module:"] if name in UNEXPORTED else []
    if not inspect.isclass(value):
        return directive("function", name + signature(value), prose(value.__doc__))
    if issubclass(value, Exception):
        return directive("exception", name, prose(value.__doc__))
    made_for_you = issubclass(value, enum.Enum) or value in (rj.Solution, rj.State, *FAMILIES)
    head = name if made_for_you or options else name + signature(value).partition(" -> ")[0]
    body = [prose(value.__doc__), *fields(value, descriptions(value)), *methods(value)]
    return directive("class", head, "\n\n".join(body), options)


def summary(value):
    return " ".join(inspect.cleandoc(value.__doc__).split("\n\n")[0].split())


def page(title, module, names):
    values = {name: UNEXPORTED.get(name) or getattr(module, name) for name in names}
    if bare := [name for name, value in values.items() if not value.__doc__]:
        sys.exit(f"These names of {module.__name__} have no docstring: {', '.join(bare)}.")
    blocks = [f"# {title}"]
    if module is rj:
        blocks.append(directive("currentmodule", rj.__name__))
    else:
        blocks += [directive("module", module.__name__), prose(module.__doc__)]
    rows = [
        f"| {{py:obj}}`{name}` | " + summary(value).replace("|", r"\|") + " |"
        for name, value in values.items()
    ]
    blocks.append("\n".join(["| name | what it is |", "| --- | --- |", *rows]))
    return "\n\n".join(blocks + [describe(name, value) for name, value in values.items()])


def pages():
    """The text of each page, by its file's stem."""
    exported = {name: getattr(rj, name) for name in sorted(rj.__all__, key=str.lower)}
    classes = {name: value for name, value in exported.items() if inspect.isclass(value)}
    written, placed = {}, set(MODULES)
    for title, listed in PAGES.items():
        names = listed.split()
        heads = tuple(head for head in FAMILIES if head.__name__ in names)
        names += [name for name, cls in classes.items() if issubclass(cls, heads)]
        written[title.lower().replace(" ", "-")] = page(title, rj, dict.fromkeys(names))
        placed.update(names)
    if missing := sorted(set(exported) - placed):
        sys.exit(f"Give these names a page, in PAGES of {__file__}: {', '.join(missing)}.")
    for name, module in MODULES.items():
        written[name] = page(module.__name__, module, module.__all__)
    return written
