"""What every verb does around its own work."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from motes.core.results import Result
from motes.runtime import compiling, devices, fingerprints, warning
from motes.runtime.settings import usual_settings
from motes.runtime.tracing import is_traced

Arguments = ParamSpec("Arguments")
Found = TypeVar("Found")


def entry_point(fn: Callable[Arguments, Found]) -> Callable[Arguments, Found]:
    """Run the user's code as it is now, under JAX's usual rules, and give each warning once."""

    @functools.wraps(fn)
    def entered(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Found:
        with usual_settings(), compiling.one_version(), warning.one_call():
            return fn(*arguments, **keywords)

    return entered


def verb(fn: Callable[Arguments, Found]) -> Callable[Arguments, Found]:
    """An entry point that runs where the arguments were put, and returns ordinary arrays."""

    @entry_point
    @functools.wraps(fn)
    def placed(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Found:
        if len(devices.pool()) == 1:
            return fn(*arguments, **keywords)
        with devices.following((arguments, keywords)):
            found = fn(*arguments, **keywords)
            # A filter decides as it is traced whether to spread, so only its result can tell.
            spread = filter(devices.is_placed, jax.tree.leaves(found))
            is_shared = not all(leaf.is_fully_addressable for leaf in spread)
            if is_shared and not is_traced((arguments, keywords)):
                given = inspect.signature(fn).bind(*arguments, **keywords).arguments
                given.pop("progress", None)
                fingerprints.require_agreement(given)
            gathered = devices.gathered(found)
        if isinstance(gathered, Result) and isinstance(found, Result):
            return gathered.labelled(found._labels)
        return gathered

    return placed
