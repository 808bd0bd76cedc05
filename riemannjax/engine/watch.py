"""The user's `record`, `stop` and `min_decrease`, which look on from inside the loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Point, Real, Traced, call_with, seal, unseal, validate
from riemannjax.engine.state import State, StepKind
from riemannjax.manifolds import Manifold, unpack
from riemannjax.objective.errors import explained


class Watch(NamedTuple):
    """Each is `None` unless given."""

    record: Any = None
    stop: Any = None
    min_decrease: Real | None = None

    @classmethod
    def checked(cls, min_decrease: Real | None, **functions: Any) -> "Watch":
        """From a user's arguments, as a tree that `jit` accepts."""
        for name, function in functions.items():
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function, got {function!r}.")
        return cls(
            **seal(functions), min_decrease=validate.real("min_decrease", min_decrease, least=0)
        )

    def traced(
        self, manifold: Manifold, args: tuple[Any, ...], x: Point, state: Callable[[], State]
    ) -> "Watch":
        """With `record` traced for points like x, and `stop` for states like `state()`."""

        def record(x: Point) -> Any:
            with explained("record function", args):
                return call_with(unseal(self.record), (unpack(manifold, x),), args)

        def stop(state: State) -> Array:
            with explained("stop function", ()):
                verdict = unseal(self.stop)(unpack(manifold, state))
            is_array = isinstance(verdict, bool) or hasattr(verdict, "dtype")
            if not is_array or jnp.shape(verdict) != () or jnp.result_type(verdict) != jnp.bool_:
                found = jax.typeof(verdict).str_short() if is_array else repr(verdict)
                raise TypeError(f"stop must return one bool, got {found}.")
            return jnp.asarray(verdict)

        return Watch(
            None if self.record is None else Traced.of(record, x),
            None if self.stop is None else Traced.of(stop, jax.eval_shape(state)),
            self.min_decrease,
        )

    @property
    def can_stop(self) -> bool:
        return self.stop is not None or self.min_decrease is not None

    @property
    def is_valid(self) -> Array | bool:
        """The check of a traced `min_decrease`."""
        return self.min_decrease is None or validate.in_range(self.min_decrease, least=0)

    def stops(self, old: State, new: State) -> Array:
        """Whether the solve ends at `new`, which is `old` or follows it. Call it once `traced`."""
        ends = jnp.bool_(False) if self.stop is None else self.stop(new)
        if self.min_decrease is None:
            return ends
        moved = (new.kind != StepKind.REJECTED) & (new.kind != StepKind.NONE)
        least = jnp.asarray(self.min_decrease, old.value.dtype) * jnp.abs(old.value)
        slow = jnp.abs(old.value - new.value) < least
        return ends | ((new.stats.steps > old.stats.steps) & moved & slow)
