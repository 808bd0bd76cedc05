"""Full-precision matrix products in the user's functions."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def full_precision_products() -> Iterator[None]:
    """GPUs and TPUs round a product's inputs to 10 or 7 bits, unless told otherwise.

    A precision that the user has set stays. This must enclose differentiation too, since JAX traces
    custom derivative rules only then.
    """
    chosen = jax.config.values["jax_default_matmul_precision"]
    with jax.default_matmul_precision("highest" if chosen is None else chosen):
        yield
