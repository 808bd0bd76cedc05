"""JAX's errors in a user's function, put so that they name the remedy."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax


class UntraceableError(TypeError):
    """A user's function asked for the value of a traced array."""


_NUMPY = (
    "It hands a traced array to NumPy, SciPy or `math`. Write it with jax.numpy, or run it on the "
    "host as it is: rj.from_numpy(cost, euclidean_grad=gradient)."
)
_NUMPY_RESIDUAL = (
    "It hands a traced array to NumPy, SciPy or `math`. Write it with jax.numpy, or call it by "
    "jax.pure_callback with a jax.custom_jvp."
)
_BRANCH = "It branches on a traced value. Use jnp.where or lax.cond."
_NUMBER = (
    "Python numbers in args are traced, so that a new one does not compile again. Where one is a "
    "size, a slice or a condition, bind it instead, as in functools.partial(cost, k=2)."
)
# JAX reports a traced slice or shape by a plain IndexError or TypeError.
_STATIC_NEEDED = ("static start/stop/step", "must be static", "concrete values of integer type")


def _remedy(error: BaseException | None) -> str | None:
    """The remedy for this error or one behind it: empty if only args can be at fault."""
    while error is not None:
        if isinstance(error, jax.errors.TracerBoolConversionError):
            return _BRANCH
        if isinstance(error, jax.errors.TracerArrayConversionError):
            return _NUMPY
        if isinstance(error, jax.errors.ConcretizationTypeError):
            return _NUMPY if "`float`" in str(error) else ""
        if isinstance(error, jax.errors.TracerIntegerConversionError):
            return ""
        if any(words in str(error) for words in _STATIC_NEEDED):
            return ""
        error = error.__cause__
    return None


@contextlib.contextmanager
def explained(name: str, args: Any) -> Iterator[None]:
    """Around a call of the user's function `name`."""
    try:
        yield
    except UntraceableError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        remedy = _remedy(error)
        if name == "residual" and remedy == _NUMPY:
            remedy = _NUMPY_RESIDUAL
        if remedy is not None and any(map(_was_python_number, jax.tree.leaves(args))):
            remedy = f"{remedy} {_NUMBER}".lstrip()
        if not remedy:
            raise
        raise UntraceableError(f"JAX cannot trace the {name}. {remedy}") from error


def _was_python_number(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and leaf.ndim == 0 and jax.typeof(leaf).weak_type


def no_gradient(refusal: Exception, forward_limit: int) -> TypeError:
    """The error for a cost that neither mode differentiates."""
    reason = str(refusal).strip().partition("\n")[0]
    return TypeError(
        "JAX cannot take the gradient of the cost. Pass euclidean_grad=, or give the step at fault "
        "a jax.custom_vjp. For NumPy code, use rj.from_numpy(cost, euclidean_grad=gradient). With "
        f"more than {forward_limit} entries in x, a lax.while_loop must become a lax.scan. "
        f"Reverse mode said: {reason}"
    )
