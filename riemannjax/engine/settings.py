"""A solver's real-valued settings, each declared with its range."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from riemannjax._base import validate


def setting(default: Any = dataclasses.MISSING, **limits: float) -> Any:
    """A keyword field with the limits of `validate.real`. It may be None if its default is."""
    return dataclasses.field(default=default, kw_only=True, metadata={"limits": limits})


def _settings(solver: Any) -> list[dataclasses.Field]:
    return [field for field in dataclasses.fields(solver) if "limits" in field.metadata]


def checked_settings(solver: Any) -> dict[str, Any]:
    """Each setting as a Python float, unless it is traced. Raises if one is out of range."""
    checked = {}
    for field in _settings(solver):
        check = validate.real if field.default is None else validate.required_real
        label = f"{type(solver).__name__}: {field.name.lstrip('_')}"
        checked[field.name] = check(label, getattr(solver, field.name), **field.metadata["limits"])
    return checked


def settings_in_range(solver: Any) -> Array:
    """Whether all settings are in range. This checks traced ones too, at run time."""
    valid = jnp.bool_(True)
    for field in _settings(solver):
        if (value := getattr(solver, field.name)) is not None:
            valid &= validate.in_range(value, **field.metadata["limits"])
    return valid
