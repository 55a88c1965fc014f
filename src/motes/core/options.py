"""Checks on the settings of strategy objects, with errors that name the setting."""

import math
import numbers
from typing import Any, TypeVar

import numpy as np

from motes.runtime.tracing import is_traced

Kind = TypeVar("Kind")


def _plain(value: Any, name: str) -> Any:
    if is_traced(value):
        raise TypeError(f"`{name}` shapes the compiled program, so it cannot be a traced value.")
    return value.item() if hasattr(value, "item") and np.ndim(value) == 0 else value


def whole_number(value: Any, name: str) -> int:
    """A positive integer."""
    value = _plain(value, name)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, but is {value!r}. Write it as in 1000.")
    if value < 1:
        raise ValueError(f"`{name}` must be at least 1, but is {value}.")
    return int(value)


def number(value: Any, name: str, meaning: str, high: float = math.inf) -> float:
    """A number from 0 to `high`."""
    value = _plain(value, name)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a number, {meaning}, but is {value!r}.")
    if not 0 <= float(value) <= high:
        raise ValueError(f"`{name}` must be {meaning}, but is {value}.")
    return float(value)


def instance(value: Any, kind: type[Kind], name: str, example: str) -> Kind:
    """A strategy object for this slot."""
    if isinstance(value, kind):
        return value
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(f"`{name}` is a class. Call it, as in {value.__name__}().")
    raise TypeError(f"`{name}` must be an object such as {example}, but is {value!r:.60}.")
