"""Compiled calls on several threads, which keep a CPU's cores busy or a call within its time.

JAX releases the interpreter's lock while it compiles or runs a program, so threads are enough.
"""

import contextlib
import contextvars
import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import TypeVar

import jax

from motes.native.machine import allowed_cores
from motes.runtime import devices

Found = TypeVar("Found")

# JAX's context managers act on one thread, so a new thread has to enter them again.
_SETTINGS = (
    "enable_x64 default_device default_matmul_precision default_prng_impl threefry_partitionable "
    "numpy_rank_promotion numpy_dtype_promotion debug_nans debug_infs"
)
# A call of a compiled program that is this many seconds long hides the cost of making it.
_LONG_CALL = 0.02

_local = threading.local()


class AbandonedError(Exception):
    """Nobody waits any longer for what this thread is computing."""


def stop_if_abandoned() -> None:
    if any(event.is_set() for event in getattr(_local, "abandoned", ())):
        raise AbandonedError


def _started(fn: Callable[[], Found], abandoned: threading.Event) -> "futures.Future[Found]":
    settings = {getattr(jax, name): getattr(jax, name).value for name in _SETTINGS.split()}
    events = (*getattr(_local, "abandoned", ()), abandoned)
    is_eager = jax.config.values["jax_disable_jit"]

    def run() -> Found:
        _local.abandoned = events
        with contextlib.ExitStack() as stack:
            stack.enter_context(jax.disable_jit(is_eager))
            for setting, value in settings.items():
                stack.enter_context(setting(value))
            return fn()

    pool = futures.ThreadPoolExecutor(1, "motes")
    future = pool.submit(contextvars.copy_context().run, run)
    pool.shutdown(wait=False)
    return future


def beside(fn: Callable[[], object]) -> Callable[[], object]:
    """Start `fn` on another thread, and give the function that waits for it."""
    return _started(fn, threading.Event()).result


def within(
    seconds: float, fn: Callable[[], Found], meanwhile: Callable[[], object]
) -> Found | None:
    """The result, or None if it takes longer.

    A compilation cannot be interrupted, so `fn` runs on another thread. That thread ends at its
    next `stop_if_abandoned`. This thread calls `meanwhile` before it waits.
    """
    deadline, abandoned = time.monotonic() + seconds, threading.Event()
    try:
        future = _started(fn, abandoned)
        meanwhile()
        left = min(max(deadline - time.monotonic(), 0), threading.TIMEOUT_MAX)
        return future.result() if futures.wait([future], left).done else None
    finally:
        abandoned.set()


def in_pieces(
    fn: Callable[[slice], Found],
    size: int,
    longest: int,
    needs_one_thread: Callable[[], bool] = bool,
) -> list[Found]:
    """`fn` of consecutive slices that cover `size` items, on every core of a CPU.

    The slices lengthen while the calls are quick, so `fn` must treat each item alike in any slice.
    It is first given an empty one, for which it should compile and do nothing.
    """
    shares = devices.pool()[0].platform == "cpu" and not devices.spans_processes()
    count = max(min(allowed_cores(), size), 1) if shares else 1
    found: dict[int, Found] = {}
    lock, taken = threading.Lock(), 0

    def work() -> None:
        nonlocal taken
        length = 1
        while True:
            stop_if_abandoned()
            with lock:
                start = taken
                end = taken = start + min(length, -(-(size - start) // count))
            if start == end:
                return
            began = time.monotonic()
            found[start] = jax.block_until_ready(fn(slice(start, end)))
            if time.monotonic() - began < _LONG_CALL:
                length = min(4 * length, longest)

    abandoned = threading.Event()
    try:
        with devices.alone() if shares else contextlib.nullcontext():
            fn(slice(0, 0))
            count = 1 if count > 1 and needs_one_thread() else count
            others = [_started(work, abandoned) for _ in range(count - 1)]
            work()
        for other in others:
            other.result()
    finally:
        abandoned.set()
    return [found[start] for start in sorted(found)]
