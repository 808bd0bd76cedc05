"""Taking in users' arrays, and drawing random ones."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from jax import Array
from jax.experimental.sparse import BCOO, BCSR

from riemannjax._base import validate


def real_array(name: str, values: Any, shape: tuple[int | None, ...]) -> Array:
    """A finite floating-point array. `None` in `shape` allows any positive size."""
    array = jnp.asarray(values)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, got {array.dtype}.")
    fits = array.ndim == len(shape) and array.size > 0
    if not fits or any(n not in (None, size) for n, size in zip(shape, array.shape, strict=True)):
        wanted = ", ".join("any" if n is None else str(n) for n in shape)
        raise ValueError(f"{name} must have shape ({wanted}) and not be empty, got {array.shape}.")
    if not validate.is_traced(array) and not np.isfinite(np.asarray(array)).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def is_sparse(a: Any) -> bool:
    return scipy.sparse.issparse(a) or isinstance(a, BCOO | BCSR)


def to_scipy(a: Any) -> scipy.sparse.csr_array:
    """A copy of a SciPy or JAX sparse matrix, with repeated entries summed."""
    if isinstance(a, BCOO | BCSR):
        a = (a.to_bcoo() if isinstance(a, BCSR) else a).sum_duplicates()
        a = scipy.sparse.coo_array((a.data, tuple(np.asarray(a.indices).T)), shape=a.shape)
    compressed = scipy.sparse.csr_array(a, copy=True)
    compressed.sum_duplicates()
    return compressed


def matrix(name: str, a: Any) -> Array | BCSR:
    """A dense matrix, or BCSR for a sparse one: that has JAX's fastest sparse product."""
    if not is_sparse(a):
        return real_array(name, a, (None, None))
    a = to_scipy(a)
    if a.nnz == 0:
        a = scipy.sparse.csr_array(([0.0], ([0], [0])), shape=a.shape)
    # NumPy casts, since JAX would compile for it.
    indices, starts = (jnp.asarray(part.astype(np.int32)) for part in (a.indices, a.indptr))
    buffers = real_array(name, a.data, (None,)), indices, starts
    return BCSR(buffers, shape=a.shape, indices_sorted=True, unique_indices=True)


def symmetric_matrix(name: str, a: Any) -> Array | BCSR:
    """The same for a matrix that must be symmetric up to rounding, which is removed."""
    converted = matrix(name, a)
    if converted.shape[0] != converted.shape[1]:
        raise ValueError(f"{name} must be square, got shape {converted.shape}.")
    a = to_scipy(a).astype(converted.dtype) if is_sparse(a) else converted
    if not validate.is_traced(a) and abs(a - a.T).max() > 1e-4 * abs(a).max():
        raise ValueError(f"{name} must be symmetric. For one triangle a, pass a + a.T.")
    return matrix(name, (a + a.T) / 2)


def parts_of(ends: np.ndarray, count: int) -> np.ndarray:
    """The number of each node's connected part, counted from 0."""
    links = scipy.sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(count, count))
    return scipy.sparse.csgraph.connected_components(links, directed=False)[1]


def connected_pairs(edges: Any) -> tuple[np.ndarray, int]:
    """The k×2 index pairs of a connected graph on nodes 0 to n − 1, and n."""
    pairs = np.asarray(edges)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.size == 0 or pairs.dtype.kind not in "iu":
        raise ValueError(f"edges must be k×2 integers, got {pairs.dtype} of shape {pairs.shape}.")
    if pairs.min() < 0 or np.any(pairs[:, 0] == pairs[:, 1]):
        raise ValueError("edges must join two different nodes, counted from 0.")
    n = int(pairs.max()) + 1
    if (parts := parts_of(pairs, n).max() + 1) > 1:
        raise ValueError(f"edges must connect all the nodes 0 to {n - 1}, but leave {parts} parts.")
    return pairs.astype(np.int32), n


def generator(key: Array) -> np.random.Generator:
    """A NumPy generator seeded by a key, so that an instance is the same in both precisions."""
    return np.random.default_rng(
        np.asarray(jax.random.bits(validate.random_key(key), (4,), "uint32"))
    )


def random_pairs(rng: np.random.Generator, n: int, probability: float) -> np.ndarray:
    """Each pair i < j with the given probability."""
    validate.required_real("edge_probability", probability, above=0, most=1)
    pairs = n * (n - 1) // 2
    index = np.sort(rng.choice(pairs, rng.binomial(pairs, probability), replace=False))
    second = ((1 + np.sqrt(1 + 8 * index)) // 2).astype(int)
    return np.stack([index - second * (second - 1) // 2, second], axis=1)
