"""The public names and signatures are a promise. To pin additions, run this file as a script."""

import dataclasses
import enum
import inspect
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import riemannjax as rj

PINNED = Path(__file__).with_name("public_interface.txt")
FOR_SOLVERS = {"iterate", "memory", "key", "running"}


def signature(function):
    """Names, kinds and defaults. Annotations print differently from one version to the next."""
    parameters = inspect.signature(function).parameters.values()
    plain = str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))
    return re.sub(r"<function .*?>", "<function>", plain)


def members(cls, described):
    """Those that no exported base class already has in the same form."""
    if issubclass(cls, enum.Enum):
        return [f"{member.name} = {member.value}" for member in cls]
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    names = {
        *fields,
        *(name for base in cls.__mro__ if "riemannjax" in base.__module__ for name in vars(base)),
    }
    lines = {
        name + signature(getattr(cls, name))
        if inspect.isroutine(getattr(cls, name, None))
        else name
        for name in names
        if not name.startswith("_")
    }
    if cls is rj.State:  # the rest is pinned as a stored format, not as an interface
        lines &= {"x", "value", "grad_norm", "tol", "status", "stats", "format"} | FOR_SOLVERS
    if cls is rj.Objective:
        lines.remove("functions")  # internal
    bases = [base for base in described if base is not cls and issubclass(cls, base)]
    return sorted(lines.difference(*(members(base, []) for base in bases)))


def interface(module=rj, prefix="rj"):
    for name in sorted(module.__all__):
        value, path = getattr(module, name), f"{prefix}.{name}"
        if inspect.ismodule(value):
            yield from interface(value, path)
        elif inspect.isclass(value):
            constructible = not issubclass(value, enum.Enum | Exception | rj.State | rj.Solution)
            yield path + (signature(value) if constructible else "")
            yield from (f"{path}.{member}" for member in members(value, [rj.Manifold, rj.Solver]))
        else:
            yield path + signature(value)


def test_the_interface_is_as_pinned():
    assert list(interface()) == PINNED.read_text().splitlines()


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
@pytest.mark.parametrize("names", [rj.Status, rj.StepKind, rj.Verdict])
def test_an_array_names_its_member(names, array):
    assert [names(array(member.value)) for member in names] == list(names)
    with pytest.raises(ValueError, match=f"not a valid {names.__name__}"):
        names(array(99))


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n")
