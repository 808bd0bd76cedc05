"""Keeping `optax.inject_hyperparams` from taking a module or an optimizer for a schedule.

It takes whatever is callable, or has `init` and `update`, for one. It sorts the arguments after
`inspect.signature(factory).bind`, so that is where they can be hidden.
"""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

_Factory = TypeVar("_Factory", bound=Callable[..., Any])


@dataclasses.dataclass(frozen=True)
class _Hidden:
    value: Any


class _HidingSignature(inspect.Signature):
    def bind(self, /, *args: Any, **kwargs: Any) -> inspect.BoundArguments:
        bound = super().bind(*args, **kwargs)
        for name in self.parameters.keys() & {"manifold", "optimizer"}:
            # `functools.partial` turns a keyword into a default.
            value = bound.arguments.get(name, self.parameters[name].default)
            if callable(value) or (hasattr(value, "init") and hasattr(value, "update")):
                bound.arguments[name] = _Hidden(value)
        return bound


def injectable(factory: _Factory) -> _Factory:
    """Hide the arguments `manifold` and `optimizer`. The factory must call `revealed` on them."""
    factory.__signature__ = _HidingSignature.from_callable(factory)  # type: ignore[attr-defined]
    return factory


def revealed(argument: Any) -> Any:
    """The argument as the user gave it."""
    return argument.value if isinstance(argument, _Hidden) else argument
