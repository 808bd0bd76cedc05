"""The user's `record` and `stop`, which look on from inside the loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Point, Traced, call_with, seal, unseal
from riemannjax.engine.state import State, without_linearization
from riemannjax.manifolds import Manifold, unpack
from riemannjax.objective.errors import explained


class Watch(NamedTuple):
    """Each is `None` unless given."""

    record: Any = None
    stop: Any = None

    @classmethod
    def checked(cls, **functions: Any) -> "Watch":
        """From a user's arguments, as a tree that `jit` accepts."""
        for name, function in functions.items():
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function, got {function!r}.")
        return cls(**seal(functions))

    def traced(self, manifold: Manifold, args: tuple[Any, ...], state: State) -> "Watch":
        """Each traced once and cut off from derivatives: `record` of x alone, `stop` of a state."""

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

        return lax.stop_gradient(
            Watch(
                None if self.record is None else Traced.of(record, state.x),
                None if self.stop is None else Traced.of(stop, without_linearization(state)),
            )
        )
