"""Warnings that point at the user's own line, and that one call of a verb gives once."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator
from pathlib import Path

import equinox as eqx
import jax

_given: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar("given", default=None)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in motes or JAX this is."""
    files = (Path(__file__).parent, jax.__file__, eqx.__file__)
    libraries = (*(str(Path(file).parent) for file in files), contextlib.__file__)
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(libraries):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def one_call() -> Iterator[None]:
    """A context within which `warn_once` says nothing twice."""
    token = _given.set(set() if (given := _given.get()) is None else given)
    try:
        yield
    finally:
        _given.reset(token)


def warn_once(topic: str, message: str) -> None:
    """Give a `RuntimeWarning`, unless this call has given one on the same topic."""
    if (given := _given.get()) is not None:
        if topic in given:
            return
        given.add(topic)
    warn(message, RuntimeWarning)
