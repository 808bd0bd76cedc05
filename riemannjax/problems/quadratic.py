"""A symmetric quadratic form whose derivatives cost one matrix product."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.experimental.sparse import BCSR

from riemannjax.linalg import vectors
from riemannjax.problems import data


def _with_values(a: Array | BCSR, values: Array) -> Array | BCSR:
    _, *pattern = jax.tree.leaves(a)
    return jax.tree.unflatten(jax.tree.structure(a), [values, *pattern])


def _pairing(x: Array, image: Array) -> Array:
    """Summed as a tree, since line searches compare nearly equal costs."""
    return jnp.sum(jnp.conj(x) * image).real


@jax.custom_jvp
def _form(a: Array | BCSR, x: Array) -> Array:
    return _pairing(x, a @ x)


def _form_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (a, x), (a_change, x_change) = primals, tangents
    image = a @ x
    value = _pairing(x, image)
    change = jnp.zeros_like(value)
    if not isinstance(x_change, SymbolicZero):
        change += 2 * vectors.dot(image, x_change)
    values_change = jax.tree.leaves(a_change)[0]
    if not isinstance(values_change, SymbolicZero):
        change += vectors.dot(x, _with_values(a, values_change) @ x)
    return value, change


_form.defjvp(_form_jvp, symbolic_zeros=True)


def quadratic_form(a: Any, x: Array) -> Array:
    """tr(xᴴax) for a symmetric (Hermitian) matrix, dense or sparse, and a vector or matrix x.

    The value with its gradient takes one product with `a`, and so does a Hessian product. Plain
    automatic differentiation takes two, because it cannot know that `a` is symmetric. That is not
    checked here. The form can be differentiated in `a` too.

    >>> import jax, jax.numpy as jnp, riemannjax as rj
    >>> a = jnp.array([[2.0, 1.0], [1.0, 3.0]])
    >>> jax.grad(rj.problems.quadratic_form, 1)(a, jnp.ones(2)).tolist()
    [6.0, 8.0]
    """
    if not isinstance(a, BCSR):
        a = data.matrix("a", a) if data.is_sparse(a) else jnp.asarray(a)
    x = jnp.asarray(x)
    if x.ndim not in (1, 2) or a.shape != (len(x), len(x)):
        raise ValueError(f"quadratic_form needs n×n and n or n×p, got {a.shape} and {x.shape}.")
    values = jax.tree.leaves(a)[0]
    dtype = jnp.result_type(values, x, float)
    return _form(_with_values(a, values.astype(dtype)), x.astype(dtype))
