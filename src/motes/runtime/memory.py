"""The room that a run has: refusing one that cannot fit, and freeing what compiling took."""

import ctypes
import functools
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from motes.runtime.tracing import is_traced

_SMALLER_BATCH = "Use motes.batch in place of jax.vmap, which maps over fewer at a time."


def size_of(tree: PyTree) -> int:
    """Bytes in a pytree of arrays or of their shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def capacity() -> float:
    """Bytes on the default device; for a CPU, the machine's or the least of its control groups'."""
    chosen = jax.default_device.value
    is_device = chosen is not None and not isinstance(chosen, str)
    return _capacity_of(chosen if is_device else jax.local_devices(backend=chosen)[0])


@functools.cache
def _capacity_of(device: Any) -> float:
    statistics = device.memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    limits = [math.inf, *group_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


def group_limits(membership: Path, mount: Path) -> Iterator[int]:
    """The limits of the process's control group and of all above it, as Slurm nests them."""
    lines = membership.read_text().splitlines() if os.access(membership, os.R_OK) else []
    for line in [*lines, "0::/", "0:memory:/"]:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        top = mount / "memory" if controllers else mount
        name, own = (
            "memory.limit_in_bytes" if controllers else "memory.max",
            Path(group.lstrip("/")),
        )
        for path in (top / folder / name for folder in (own, *own.parents)):
            if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
                yield int(text)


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
