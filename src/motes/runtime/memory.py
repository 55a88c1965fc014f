"""The room that a run has: refusing one that cannot fit, and freeing what compiling took."""

import ctypes
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from motes.numerics.capacity import capacity
from motes.runtime.tracing import is_traced

_SMALLER_BATCH = "Use motes.batch in place of jax.vmap, which maps over fewer at a time."


def size_of(tree: PyTree) -> int:
    """Bytes in a pytree of arrays or of their shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def release_unused() -> None:
    """Return freed memory to the system. After a compilation, glibc keeps hundreds of megabytes."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def require(num_bytes: int, what: str, remedy: str, *, arguments: PyTree) -> None:
    """Raise if `num_bytes`, times the size of any `vmap` over `arguments`, cannot fit."""
    if num_bytes > capacity():
        raise RunTooLargeError(
            f"{what} needs about {num_bytes / 1e9:,.1f} GB of memory, and this device has "
            f"{capacity() / 1e9:,.1f} GB. {remedy}"
        )
    if not is_traced(arguments):
        return

    @custom_vmap
    def watch(arrays: list[Array]) -> Array:
        return jnp.zeros(())

    @watch.def_vmap
    def _(size: int, batched: PyTree, arrays: list[Array]) -> tuple[Array, bool]:
        batch = f"{what}, in a batch of {size:,},"
        require(num_bytes * size, batch, _SMALLER_BATCH, arguments=arrays)
        return jnp.zeros(()), False

    leaves = [leaf for leaf in jax.tree.leaves(arguments) if eqx.is_array(leaf)]
    watch(jax.lax.stop_gradient(leaves))


@contextmanager
def own_batch(remedy: str) -> Iterator[None]:
    """Around a `vmap` of the library's, which the user can make smaller only by this remedy."""
    try:
        yield
    except RunTooLargeError as error:
        error.args = (str(error).replace(_SMALLER_BATCH, remedy),)
        raise


class RunTooLargeError(MemoryError, ValueError):
    """A run would not fit in memory, because of the size of its arguments."""
