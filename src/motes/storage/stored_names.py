"""The names under which classes and functions are stored, and what a name may lead back to."""

import collections
import dataclasses
import enum
import functools
import inspect
import itertools
import sys
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from motes.storage import format_1
from motes.storage.format_1 import Retired

_ACTIVATIONS = (
    "celu elu gelu glu hard_sigmoid hard_silu hard_tanh identity leaky_relu log_sigmoid "
    "log_softmax mish relu relu6 selu sigmoid silu soft_sign softmax softplus sparse_plus "
    "squareplus"
)
_FROM_NUMPY = (
    "abs arctan cos exp expm1 log log1p sin sqrt square tanh bfloat16 float16 float32 float64 "
    "int32 int64"
)


@functools.cache
def harmless() -> dict[str, Any]:
    """The only functions that a file can name without `like`: arithmetic, and nothing else."""
    identity = inspect.signature(eqx.nn.MLP.__init__).parameters["final_activation"].default
    return {
        "equinox.nn:identity": identity,
        **{f"jax.nn:{name}": getattr(jax.nn, name) for name in _ACTIVATIONS.split()},
        **{f"jax.numpy:{name}": getattr(jnp, name) for name in _FROM_NUMPY.split()},
    }


def name_of(value: Any) -> str:
    """`module:name` of a class or function, or of the class of anything else."""
    named = value if isinstance(getattr(value, "__qualname__", None), str) else type(value)
    module = getattr(named, "__module__", None) or type(named).__module__
    # Libraries move things among their private modules, and keep exporting them from one place.
    public = ".".join(itertools.takewhile(lambda part: part[:1] != "_", module.split(".")))
    exported = f"{public}:{named.__qualname__}"
    return exported if imported(exported) is named else f"{module}:{named.__qualname__}"


def bare(name: str) -> str:
    """Without the module, which differs between a script that is run and one that is imported."""
    return name.partition(":")[2]


def imported(name: str) -> Any:
    """What has this name in a module that is already imported, or None. No code runs to find it."""
    module, _, path = name.partition(":")
    found = sys.modules.get(module)
    for part in path.split("."):
        found = None if found is None else inspect.getattr_static(found, part, None)
    return found


def is_own(name: str) -> bool:
    return name.startswith("motes.")


def declared_fields(cls: type) -> tuple[str, ...] | None:
    """The fields of a class that is stored field by field, and None for any other."""
    if issubclass(cls, tuple):
        return getattr(cls, "_fields", None)
    if dataclasses.is_dataclass(cls):
        # What eqx.filter_jit and its kin return holds compiled code, and counts as a function.
        wraps = issubclass(cls, eqx.Module) and hasattr(cls, "__wrapped__")
        return None if wraps else tuple(field.name for field in dataclasses.fields(cls))
    if is_own(cls.__module__) and hasattr(cls, "tree_unflatten"):
        return tuple(inspect.get_annotations(cls))
    return None


def is_plain_class(found: Any) -> bool:
    """Whether a file may have instances of this made, though it is not in `like`."""
    if not issubclass(type(found), type):
        return False
    if issubclass(found, enum.Enum):
        return True
    is_known = issubclass(found, eqx.Module | tuple) or is_own(found.__module__)
    return is_known and declared_fields(found) is not None


def stored_name(cls: type) -> str:
    """The name by which files know a class: that of its row in `format_1`, if it has one."""
    name = name_of(cls)
    row = format_1.CLASSES.get(name)
    if not is_own(name) or (row is not None and not isinstance(row.now, str)):
        return name
    return next((stored for stored, row in format_1.CLASSES.items() if row.now == name), name)


def renamed_fields(cls: type, stored: str | None = None) -> dict[str, str | None]:
    """The present name of each stored field that has another, or None if it has been dropped.

    `stored` says which row is meant, where several classes have been merged into this one.
    """
    lineage = [stored_name(base) for base in cls.__mro__[:0:-1] if is_own(base.__module__)]
    renamed: dict[str, str | None] = {}
    for name in [*lineage, stored or stored_name(cls)]:
        if (row := format_1.CLASSES.get(name)) is None:
            continue
        if row.now is Retired.PLAIN_RECORD:
            renamed |= {field: field.lstrip("_") for field in row.fields.split()}
        else:
            renamed |= row.renamed
    return renamed


def stored_fields(cls: type) -> dict[str, str]:
    """The stored name of each present field or member that has been renamed."""
    return {new: old for old, new in renamed_fields(cls).items() if new is not None}


def added_zeros(cls: type) -> Mapping[str, str]:
    """The arrays that an earlier release did without, each with the field whose shape it has."""
    row = format_1.CLASSES.get(stored_name(cls)) if is_own(cls.__module__) else None
    return {} if row is None else row.zeros


def own_defaults(cls: type) -> dict[str, Any]:
    """The defaults of those fields that motes declares, in this class or in a base of it."""
    defaults: dict[str, Any] = {}
    for base in reversed(cls.__mro__):
        if not is_own(base.__module__):
            continue
        defaults |= getattr(base, "_field_defaults", {})
        if hasattr(base, "tree_unflatten") and not dataclasses.is_dataclass(base):
            names = inspect.get_annotations(base).keys() & vars(base).keys()
            defaults |= {name: vars(base)[name] for name in names}
        for field in dataclasses.fields(base) if dataclasses.is_dataclass(base) else ():
            if field.default is not dataclasses.MISSING:
                defaults[field.name] = field.default
            elif field.default_factory is not dataclasses.MISSING:
                defaults[field.name] = field.default_factory()
    return defaults


@functools.cache
def plain_record(stored: str) -> Any:
    """The named tuple, or the enum, that stands in for the retired class of this name."""
    module, _, name = stored.partition(":")
    fields = format_1.CLASSES[stored].fields.split()
    if members := [field.split("=") for field in fields if "=" in field]:
        codes = {member: int(code) for member, code in members}
        return enum.IntEnum(name, codes, module=module)
    return collections.namedtuple(name, [field.lstrip("_") for field in fields], module=module)


def stored_attributes(value: Any) -> dict[str, Any]:
    """An object's attributes by their stored names, without new fields that have their defaults."""
    cls, stored = type(value), stored_fields(type(value))
    rows = [format_1.CLASSES.get(stored_name(base)) for base in cls.__mro__]
    released = {field for row in rows if row for field in row.fields.split()}
    held = {stored.get(name) or name: item for name, item in vars(value).items()}
    for name, default in own_defaults(cls).items():
        if name in held and name not in released and eqx.tree_equal(held[name], default):
            del held[name]
    return held
