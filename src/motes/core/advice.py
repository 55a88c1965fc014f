"""Calling a model's method, and adding the likely remedy to whatever error JAX raises in it."""

import inspect
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from motes.core.timeline import Step

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def describe(tree: PyTree) -> str:
    return str(jax.tree.map(lambda leaf: "any" if leaf is None else f"array{np.shape(leaf)}", tree))


def called(model: Any, name: str, *arguments: PyTree) -> Any:
    """The method's result. Its arguments are the state, if it takes one, and the step."""
    method = getattr(model, name)
    try:
        return method(*arguments)
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        error.add_note(_remedy(error, name, method, arguments))
        raise


def _remedy(error: Exception, name: str, method: Callable, arguments: tuple) -> str:
    try:
        inspect.signature(method).bind(*arguments)
    except TypeError:
        return f"Write it as `def {name}(self, {'x, ' * (len(arguments) - 1)}step)`."
    if isinstance(error, _NEEDS_A_VALUE):
        return (
            f"`{name}` is compiled, so Python, NumPy and `math` cannot see the values in it. Use "
            "jax.numpy: jnp.exp for np.exp, jnp.where for `if`, jnp.maximum for `max`, and "
            "jnp.asarray(table)[step.index] to look up a row."
        )
    *state, step = arguments
    facts = [f"`x` is one particle, like {describe(x)}" for x in state]
    return f"In `{name}`, {'; '.join([*facts, *_of_step(step, str(error))])}."


def _of_step(step: Step, message: str) -> list[str]:
    facts = ["`step` has the fields `index`, `time`, `dt` and `inputs`"]
    if step.inputs is None:
        remedy = ", so pass motes.Data(y, inputs=...) as the data" * ("NoneType" in message)
        return [*facts, f"and `step.inputs` is None{remedy}"]
    remedy = ". To read columns by name, give Data a dict as `inputs`"
    remedy *= bool(re.search("string|attribute", message)) and not isinstance(step.inputs, dict)
    return [*facts, f"and `step.inputs` is like {describe(step.inputs)}{remedy}"]
