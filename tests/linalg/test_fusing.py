import jax
import jax.numpy as jnp
import numpy as np

from riemannjax.linalg import together


def test_every_value_passes_bit_for_bit(dtype):
    limits = np.finfo(dtype)
    reals = [np.nan, np.inf, -np.inf, 0.0, -0.0, limits.min, limits.max, limits.tiny, -1 / 3]
    given = [*np.array(reals, dtype), *np.int32([-(2**31), -1, 2**31 - 1]), np.True_, np.False_]
    for ours, theirs in zip(jax.jit(together)(given), given, strict=True):
        assert ours.dtype == theirs.dtype
        assert (
            np.isnan(ours) if np.isnan(theirs) else np.asarray(ours).tobytes() == theirs.tobytes()
        )


def test_derivatives_pass():
    def function(a):
        square, _, cube = together((a**2, a > 0, a**3))
        return square + cube

    assert jax.jit(jax.grad(function))(jnp.float32(2)) == 16


def test_scalars_share_one_kernel():
    def many(a):
        return [a * k + 1 for k in range(2, 12)]

    program = jax.jit(lambda a: together(many(a))).lower(np.float32(1)).compile().as_text()
    assert program.count(" fusion(") == 1


def test_precisions_may_be_mixed(x64):
    given = [np.float32(0.1), np.float64(0.1), np.float32(2), np.int32(3)]
    assert jax.jit(together)(given) == given
