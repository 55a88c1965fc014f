"""The settings of JAX's that hold within a call of motes."""

import contextlib
from collections.abc import Iterator

import jax

# A gap in the data is NaN and an impossible state is -inf, and the code relies on broadcasting.
_USUAL = (
    (jax.numpy_dtype_promotion, "standard"),
    (jax.numpy_rank_promotion, "allow"),
    (jax.debug_nans, False),
    (jax.debug_infs, False),
)


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """A context with JAX's default rules of promotion, in which NaN is an ordinary value.

    Matrix products have full precision, unless the user has chosen one. A GPU would take those of
    float32 in TF32, whose 11 bits cannot tell a metre from 5 km away.
    """
    with contextlib.ExitStack() as stack:
        if jax.default_matmul_precision.value is None:
            stack.enter_context(jax.default_matmul_precision("highest"))
        for setting, value in _USUAL:
            if setting.value != value:
                stack.enter_context(setting(value))
        yield
