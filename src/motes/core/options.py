"""Checks on the settings of strategy objects, with errors that name the setting."""

import contextlib
import inspect
import math
import numbers
import weakref
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from motes.runtime.tracing import is_traced

Kind = TypeVar("Kind")


def _plain(value: Any, name: str) -> Any:
    if is_traced(value):
        raise TypeError(f"`{name}` shapes the compiled program, so it cannot be a traced value.")
    return value.item() if hasattr(value, "item") and np.ndim(value) == 0 else value


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """An integer, by default a positive one."""
    value = _plain(value, name)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, but is {value!r}. Write it as in 1000.")
    if value < least:
        raise ValueError(f"`{name}` must be at least {least}, but is {value}.")
    return int(value)


def number(value: Any, name: str, meaning: str, high: float = math.inf, low: float = 0) -> float:
    """A number from `low` to `high`."""
    value = _plain(value, name)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a number, {meaning}, but is {value!r}.")
    if not low <= float(value) <= high:
        raise ValueError(f"`{name}` must be {meaning}, but is {value}.")
    return float(value)


def flag(value: Any, name: str) -> bool:
    """True or False."""
    value = _plain(value, name)
    if not isinstance(value, bool):
        raise TypeError(f"`{name}` must be True or False, but is {value!r:.60}.")
    return value


def level(value: Any, name: str) -> float:
    """A probability strictly between 0 and 1."""
    return number(value, name, "a probability between 0 and 1, as in 0.95", 1 - 1e-15, 1e-15)


def levels(value: Any, name: str) -> tuple[float, ...]:
    """Probabilities strictly between 0 and 1."""
    meaning = "probabilities between 0 and 1, as in (0.05, 0.5, 0.95)"
    items = value if np.ndim(value) else [value]
    found = tuple(number(item, name, meaning, high=1) for item in items)
    if 0 in found or 1 in found:
        raise ValueError(f"`{name}` must be {meaning}, and neither of those, but is {value}.")
    return found


def function(value: Any, name: str, *arguments: str) -> Callable[..., Any]:
    """A function of these arguments, as a pytree whose only leaves are any arrays it holds."""
    usage = f"`{name}` must be a function of ({', '.join(arguments)})"
    if not callable(value):
        raise TypeError(f"{usage}, but is {value!r:.60}.")
    with contextlib.suppress(ValueError):  # Some built-in functions have no signature.
        try:
            inspect.signature(value).bind(*arguments)
        except TypeError:
            raise TypeError(f"{usage}, but takes {inspect.signature(value)}.") from None
    return hide_functions(value)


def hide_functions(value: Any) -> Any:
    """Functions as pytrees with no leaves, which plain `jax.jit` and `jax.grad` accept."""

    def hidden(leaf: Any) -> Any:
        return jax.tree_util.Partial(_earliest(leaf)) if callable(leaf) else leaf

    return jax.tree.map(hidden, value)


_lambdas: "weakref.WeakValueDictionary[Any, FunctionType]" = weakref.WeakValueDictionary()


def _earliest(fn: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that is made anew in each call, the first that is alive, to compile once.

    They must share their code, their globals, their defaults and the very variables that they
    close over, so that the two can never come to differ.
    """
    if not isinstance(fn, FunctionType) or vars(fn) or fn.__kwdefaults__:
        return fn
    parts = fn.__code__, fn.__globals__, *(fn.__closure__ or ()), *(fn.__defaults__ or ())
    return _lambdas.setdefault(tuple(map(id, parts)), fn)


def instance(value: Any, kind: type[Kind], name: str, example: str) -> Kind:
    """A strategy object for this slot."""
    if isinstance(value, kind):
        return value
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(f"`{name}` is a class. Call it, as in {value.__name__}().")
    raise TypeError(f"`{name}` must be an object such as {example}, but is {value!r:.60}.")


def scalar(value: Any, name: str) -> Array:
    """What the user's function `name` returned, as one float."""
    if not (eqx.is_array_like(value) and jnp.size(value) == 1):
        got = f"shape {value.shape}" if eqx.is_array(value) else type(value).__name__
        raise TypeError(
            f"`{name}` must return one number, but returns {got}. Write it for a single value, and "
            "sum any terms."
        )
    return jnp.reshape(value, ()).astype(float)


def log_weight(value: Any, name: str) -> Array:
    """The same for a logarithm, which an indicator is not."""
    found = scalar(value, name)
    if jnp.result_type(value) == jnp.bool:
        raise TypeError(
            f"`{name}` must return a logarithm, but returns a boolean. For an indicator, write "
            "jnp.where(condition, 0.0, -jnp.inf)."
        )
    return found
