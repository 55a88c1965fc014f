"""Which back end runs a marked function."""

import contextlib
import os
from collections.abc import Iterator

import jax

from motes.native import machine

_BACKENDS = ("auto", "xla", "native")
_forced: dict[str, str] = {}


def backend() -> str:
    name = _forced.get("backend") or os.environ.get("MOTES_BACKEND", "").strip().lower() or "auto"
    if name not in _BACKENDS:
        raise ValueError(f"MOTES_BACKEND is {name!r}. Set it to auto, xla or native, or unset it.")
    return name


def processor() -> machine.Processor:
    return machine.LEVELS[_forced["level"]] if "level" in _forced else machine.host()


@contextlib.contextmanager
def forced(**settings: str) -> Iterator[None]:
    """Use this `backend`, or this `level` of processor, so that one process can test them all."""
    before = dict(_forced)
    _forced.update(settings)
    jax.clear_caches()
    try:
        yield
    finally:
        _forced.clear()
        _forced.update(before)
        jax.clear_caches()
