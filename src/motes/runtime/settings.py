"""The checks of JAX's that motes turns off within its own calls."""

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
    """A context with JAX's default rules of promotion, in which NaN is an ordinary value."""
    with contextlib.ExitStack() as stack:
        for setting, value in _USUAL:
            if setting.value != value:
                stack.enter_context(setting(value))
        yield
