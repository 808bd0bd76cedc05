"""SciPy's sparse matrices in `args`."""

import contextlib
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

from riemannjax._base import Cost, call_with, seal
from riemannjax.manifolds import Manifold, point_shapes

_takes_scipy: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


@jax.tree_util.register_pytree_node_class
class _Matrix(BCSR):
    """BCSR has JAX's fastest sparse product, but only from the left."""

    @property
    def T(self) -> BCOO:
        return self.to_bcoo().T

    def dot(self, other: Any) -> Any:
        return self @ other

    def __rmatmul__(self, other: Any) -> Any:
        return other @ self.to_bcoo()


def args_for(cost: Cost, manifold: Manifold, args: Any) -> Any:
    """`args` with BCSR matrices for SciPy's, unless the cost is written for SciPy's own."""
    if not any(map(scipy.sparse.issparse, jax.tree.leaves(args))):
        return args
    with contextlib.suppress(KeyError, TypeError):
        return args if _takes_scipy[cost] else jax.tree.map(_converted, args)
    # Solves trace the other arguments, and `rj.grad` does not.
    failure = _failure(cost, manifold, args, traces=True) and _failure(cost, manifold, args)
    chosen = args if failure is None else jax.tree.map(_converted, args)
    if failure is None or _failure(cost, manifold, chosen) is None:
        with contextlib.suppress(TypeError):
            _takes_scipy[cost] = failure is None
        return chosen
    # The cost has some other fault, which shows best with the matrix that it is written for.
    return chosen if isinstance(failure, jax.errors.TracerArrayConversionError) else args


def _failure(cost: Cost, manifold: Manifold, args: Any, traces: bool = False) -> Exception | None:
    def call(x: Any, sealed: Any) -> Any:
        return call_with(cost, (x,), sealed if traces else seal(args))

    try:
        jax.eval_shape(call, point_shapes(manifold), seal(args) if traces else None)
    except Exception as error:
        return error
    return None


def _converted(leaf: Any) -> Any:
    if not scipy.sparse.issparse(leaf):
        return leaf
    rows = scipy.sparse.csr_array(leaf, copy=True)
    rows.sum_duplicates()
    values = jnp.asarray(rows.data, None if rows.dtype.kind in "fc" else float)
    buffers = values, jnp.asarray(rows.indices, "int32"), jnp.asarray(rows.indptr, "int32")
    return _Matrix(buffers, shape=rows.shape, indices_sorted=True, unique_indices=True)
