"""JAX and NumPy arrays as plain `.npy` arrays, with a note of what that format cannot say."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer

from motes.numerics.keys import is_key
from motes.storage.archive import StoredFileError


def split(value: jax.Array | np.ndarray | np.generic) -> tuple[dict[str, Any], np.ndarray]:
    """The note and the plain array."""
    if isinstance(value, Tracer):
        raise TypeError(
            "A traced array has no values to save. Return it from the function under jax.jit, "
            "jax.vmap or jax.grad, and save it outside."
        )
    note: dict[str, Any]
    if not isinstance(value, jax.Array):
        note = {"type": "numpy" if isinstance(value, np.ndarray) else "numpy_scalar"}
    elif is_key(value):
        note = {"type": "key", "impl": str(jax.random.key_impl(value))}
        value = jax.random.key_data(value)
    else:
        note = {"type": "jax", "weak": True} if value.weak_type else {"type": "jax"}
    array = np.asarray(value)
    if array.dtype.type.__module__ == "ml_dtypes":  # Such as bfloat16, which NumPy saves as bytes.
        return note | {"dtype": array.dtype.name}, array.view(f"u{array.itemsize}")
    return note, array


def join(note: dict[str, Any], array: np.ndarray) -> Any:
    """The inverse of `split`."""
    if "dtype" in note:
        array = array.view(jnp.dtype(note["dtype"]))
    match note["type"]:
        case "numpy":
            return np.array(array)
        case "numpy_scalar":
            return array[()]
        case "key":
            return jax.random.wrap_key_data(jnp.asarray(array), impl=note["impl"])
    if (narrow := jax.dtypes.canonicalize_dtype(array.dtype)) != array.dtype:
        raise StoredFileError(
            f"The file holds {array.dtype} arrays, which JAX would now cut to {narrow}. Call "
            'jax.config.update("jax_enable_x64", True) first.'
        )
    return _weakly_typed(array) if note.get("weak") else jnp.asarray(array)


def _weakly_typed(array: np.ndarray) -> jax.Array:
    example = jnp.asarray(array.dtype.type(0).item())
    if example.dtype != array.dtype:  # Saved in float32 and loaded in float64: keep the width.
        return jnp.asarray(array)
    # Only `full_like` passes a weak type on, and it takes one number at a time.
    numbers = jnp.asarray(array.ravel())
    return jax.vmap(lambda x: lax.full_like(example, x))(numbers).reshape(array.shape)
