"""The base class of state-space models, and the mark for a parameter."""

import abc
import dataclasses
import inspect
import re
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from motes.core.constraints import Constraint, Real
from motes.core.options import hide_functions
from motes.core.timeline import Step

CONSTRAINT = "motes.constraint"
_PLAIN = {"int", "bool", "str"}


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(map(_is_numeric, value))
    return isinstance(value, int | float) or hasattr(value, "__array__") or eqx.is_array(value)


def as_parameter(value: Any) -> Any:
    """Numbers, and lists of them, as float arrays. Modules keep their structure."""
    if isinstance(value, dict):
        return {name: as_parameter(item) for name, item in value.items()}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*map(as_parameter, value))  # pyright: ignore[reportCallIssue]
    if not _is_numeric(value):
        return hide_functions(value)
    if isinstance(value, list | tuple) and len({np.shape(item) for item in value}) > 1:
        return type(value)(map(as_parameter, value))
    if eqx.is_inexact_array(value) and isinstance(value, jax.Array):
        # A weakly typed array would compile everything a second time.
        return jnp.asarray(value, value.dtype) if value.weak_type else value
    return jnp.asarray(np.asarray(value) if hasattr(value, "to_numpy") else value, float)


def param(constraint: Constraint | None = None, *, default: Any = dataclasses.MISSING) -> Any:
    """Mark a field as a parameter to estimate.

    The field holds the natural value: a number, an array, or a module such as `eqx.nn.MLP`, all of
    whose float arrays are then estimated. Its Python floats, such as a rate of dropout, and its
    running statistics stay constants. A field may belong to a module nested in the model.
    """
    if not isinstance(constraint, Constraint | None):
        raise TypeError(
            f"`constraint` must be an instance such as motes.Positive(), but got {constraint!r}. "
            "To give the field a default value, pass `default=`."
        )
    return _parameter_field(constraint or Real(), default)


def _parameter_field(constraint: Constraint, default: Any) -> Any:
    options: dict[str, Any] = {}
    if default is not dataclasses.MISSING:
        options["default_factory"] = lambda: default
    return eqx.field(converter=as_parameter, metadata={CONSTRAINT: constraint}, **options)


def _constant_field(annotation: Any, default: Any) -> Any:
    """A field for a constant that plain JAX would stumble on, or None for any other."""
    text = inspect.formatannotation(annotation) if not isinstance(annotation, str) else annotation
    words = set(re.findall(r"(\w+)(?![\w.])", re.sub(r"Literal\[.*?\]", "str", text)))
    if words & _PLAIN and words <= _PLAIN | {"None", "Optional", "tuple"}:
        return eqx.field(static=True, default=default)
    if words == {"float"}:
        return eqx.field(converter=lambda x: float(x) if type(x) is int else x, default=default)
    if "Callable" in words and "ClassVar" not in words:
        return eqx.field(converter=hide_functions, default=default)
    return None


def declare_fields(cls: type) -> None:
    """Keep inherited parameters as parameters, and give constants the fields they need."""
    for base in cls.__mro__[1:]:
        if strays := [
            name for name, item in vars(base).items() if isinstance(item, dataclasses.Field)
        ]:
            raise TypeError(
                f"{base.__name__} declares the fields {strays}, which would be ignored. Make it a "
                "subclass of equinox.Module."
            )
    inherited = {
        name: field.metadata.get(CONSTRAINT)
        for base in reversed(cls.__mro__[1:])
        for name, field in getattr(base, "__dataclass_fields__", {}).items()
    }
    annotations = inspect.get_annotations(cls)
    for name in inherited.keys() & vars(cls).keys() - annotations.keys():
        if inherited[name] and _is_numeric(vars(cls)[name]):
            raise TypeError(
                f"To give `{name}` a new default, annotate it: `{name}: jax.Array = ...`."
            )
    for name, annotation in annotations.items():
        default = vars(cls).get(name, dataclasses.MISSING)
        if isinstance(default, dataclasses.Field):
            continue
        if constraint := inherited.get(name):
            setattr(cls, name, _parameter_field(constraint, default))
        elif field := _constant_field(annotation, default):
            setattr(cls, name, field)


class Model(eqx.Module):
    """A state-space model. Each method describes one particle and returns a distribution.

    A state is any pytree of float and integer arrays. Fields made with `motes.param` are
    parameters, and the others are constants. Fields annotated `int`, `bool` or `str` are static,
    so they may set shapes and choose branches under any JAX transformation.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        declare_fields(cls)

    def __repr__(self) -> str:
        size = sum(leaf.size for leaf in jax.tree.leaves(self) if eqx.is_array(leaf))
        return eqx.tree_pformat(self, short_arrays=size > 100)

    @abc.abstractmethod
    def initial(self, step: Step) -> Any:
        """The law of the state at the first observation, or at `Data(start=)` if that is given."""

    @abc.abstractmethod
    def transition(self, x: PyTree, step: Step) -> Any:
        """The law of the state at observation `step.index`, given the state `x` before it."""

    @abc.abstractmethod
    def observation(self, x: PyTree, step: Step) -> Any:
        """The law of observation `step.index`, given the state `x` there."""
