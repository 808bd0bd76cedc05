"""Checks on the settings that the optimizers share."""

from typing import Any

from riemannjax import _validate


def number(name: str, value: Any, **limits: float) -> Any:
    """A real number within the limits. It may be traced, as under `optax.inject_hyperparams`."""
    if value is None:
        raise TypeError(f"{name} must be a real scalar, got None.")
    return _validate.real(name, value, **limits)


def rate(name: str, value: Any) -> Any:
    """A learning rate or a schedule of them."""
    return value if callable(value) else number(name, value, least=0)
