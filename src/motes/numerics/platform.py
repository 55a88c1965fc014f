"""The choice between a kernel's CPU form and its accelerator form."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, TypeVar

import jax
from jax.ad_checkpoint import checkpoint_name

Result = TypeVar("Result")
Form = Literal["cpu", "accelerator"]

ONLY_FOR_XLA = "xla_cpu"
"""Marks a CPU form, which works around XLA, and which the native compiler does not take."""

NATIVE = "motes_native"
"""Marks a form that only the native compiler takes."""

_forced: Form | None = None


def dispatch(
    *args: Any,
    cpu: Callable[..., Result],
    accelerator: Callable[..., Result],
    native: Callable[..., Result] | None = None,
) -> Result:
    """Call the form for whichever platform the program is later compiled for.

    The native compiler takes the accelerator's form, unless it is given one of its own.
    """
    if _forced is not None:
        return (cpu if _forced == "cpu" else accelerator)(*args)
    forms = {"cpu": cpu, ONLY_FOR_XLA: cpu} | ({} if native is None else {NATIVE: native})
    return jax.lax.platform_dependent(*args, default=accelerator, **forms)


def unless_native(
    *args: Any, usual: Callable[..., Result], native: Callable[..., Result]
) -> Result:
    """Call `usual`, unless the native compiler is given the program."""
    return jax.lax.platform_dependent(*args, default=usual, **{NATIVE: native})


def left_to_xla(array: jax.Array, what: str) -> jax.Array:
    """The same array. A function that uses it is not compiled natively, since XLA does as well."""
    return checkpoint_name(array, f"{ONLY_FOR_XLA}:{what}")


def forced_form() -> Form | None:
    return _forced


@contextmanager
def forced(form: Form) -> Iterator[None]:
    """Use one form on every platform, so that both can be tested on any machine."""
    global _forced
    previous, _forced = _forced, form
    jax.clear_caches()
    try:
        yield
    finally:
        _forced = previous
        jax.clear_caches()
