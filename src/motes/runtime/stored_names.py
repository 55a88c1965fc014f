"""The names under which classes and functions are stored, and what a name may lead back to."""

import dataclasses
import enum
import functools
import inspect
import itertools
import sys
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

RENAMED: dict[str, str] = {}
"""From what older files call a class or field of motes to what it is called now.

Moving or renaming one takes a row here. A class is `"motes.old:Name": "motes.new:Name"`. A field
goes under its class's present name: `"motes.new:Name.old_field": "new_field"`.
"""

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
