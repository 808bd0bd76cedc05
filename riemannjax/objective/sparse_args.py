"""SciPy's sparse matrices in `args`."""

import contextlib
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

from riemannjax._base import Cost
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
    try:
        as_given = _takes_scipy[cost]
    except (KeyError, TypeError):
        as_given = _can_trace(cost, manifold, args)
        with contextlib.suppress(TypeError):
            _takes_scipy[cost] = as_given
    return args if as_given else jax.tree.map(_converted, args)


def _can_trace(cost: Cost, manifold: Manifold, args: Any) -> bool:
    try:
        jax.eval_shape(lambda x: cost(x, *args), point_shapes(manifold))
    except Exception:  # a fault that has nothing to do with SciPy shows again in the solve
        return False
    return True


def _converted(leaf: Any) -> Any:
    if not scipy.sparse.issparse(leaf):
        return leaf
    rows = scipy.sparse.csr_array(leaf, copy=True)
    rows.sum_duplicates()
    values = jnp.asarray(rows.data, None if rows.dtype.kind in "fc" else float)
    buffers = values, jnp.asarray(rows.indices, "int32"), jnp.asarray(rows.indptr, "int32")
    return _Matrix(buffers, shape=rows.shape, indices_sorted=True, unique_indices=True)
