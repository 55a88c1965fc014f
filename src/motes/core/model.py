"""The base class of state-space models, and the mark for a parameter."""

import abc
import dataclasses
import inspect
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from motes.core.constraints import Constraint, Real
from motes.core.timeline import Step

CONSTRAINT = "motes.constraint"


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(map(_is_numeric, value))
    return isinstance(value, int | float) or hasattr(value, "__array__") or eqx.is_array(value)


def as_parameter(value: Any) -> Any:
    """Numbers, and lists of them, as float arrays. Modules are left as they are."""
    if isinstance(value, dict):
        return {name: as_parameter(item) for name, item in value.items()}
    if not _is_numeric(value):
        return value
    if isinstance(value, list | tuple) and len({np.shape(item) for item in value}) > 1:
        return type(value)(map(as_parameter, value))
    if eqx.is_inexact_array(value) and isinstance(value, jax.Array):
        # A weakly typed array would compile everything a second time.
        return jnp.asarray(value, value.dtype) if value.weak_type else value
    return jnp.asarray(np.asarray(value) if hasattr(value, "to_numpy") else value, float)


def param(constraint: Constraint | None = None, *, default: Any = dataclasses.MISSING) -> Any:
    """Mark a field as a parameter to estimate.

    The field holds the natural value: a number, an array, or a module such as `eqx.nn.MLP`, all of
    whose float arrays are then estimated. It may belong to a module nested in the model.
    """
    if not isinstance(constraint, Constraint | None):
        raise TypeError(
            f"`constraint` must be an instance such as motes.Positive(), but got {constraint!r}. "
            "To give the field a default value, pass `default=`."
        )
    options: dict[str, Any] = {}
    if default is not dataclasses.MISSING:
        options["default_factory"] = lambda: default
    return eqx.field(converter=as_parameter, metadata={CONSTRAINT: constraint or Real()}, **options)


class Model(eqx.Module):
    """A state-space model. Each method describes one particle and returns a distribution.

    A state is any pytree of float and integer arrays. Fields made with `motes.param` are
    parameters, and the others are constants. Fields annotated `int`, `bool` or `str` are static,
    so they may set shapes and choose branches under any JAX transformation.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, annotation in inspect.get_annotations(cls).items():
            default = cls.__dict__.get(name, dataclasses.MISSING)
            plain = getattr(annotation, "__name__", annotation) in ("int", "bool", "str")
            if plain and not isinstance(default, dataclasses.Field):
                setattr(cls, name, eqx.field(static=True, default=default))

    @abc.abstractmethod
    def initial(self, step: Step) -> Any:
        """The law of the state at the first observation, or at `Data(start=)` if that is given."""

    @abc.abstractmethod
    def transition(self, x: PyTree, step: Step) -> Any:
        """The law of the state at observation `step.index`, given the state `x` before it."""

    @abc.abstractmethod
    def observation(self, x: PyTree, step: Step) -> Any:
        """The law of observation `step.index`, given the state `x` there."""
