"""Names for the kinds of value that pass through the library."""

from collections.abc import Callable
from typing import Any, TypeAlias

from jax import Array

#: A pytree of arrays that lies on a manifold.
Point: TypeAlias = Any
#: A pytree of arrays in a tangent space. It adds and scales leaf by leaf.
Tangent: TypeAlias = Any
#: A pytree of arrays in the space around a manifold.
Ambient: TypeAlias = Any
#: A real number, concrete or traced.
Real: TypeAlias = float | Array
#: `cost(x, *args)`, which returns a real scalar.
Cost: TypeAlias = Callable[..., Any]
#: A linear map of a tangent space to itself.
Operator: TypeAlias = Callable[[Tangent], Tangent]
