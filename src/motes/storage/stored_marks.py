"""Telling apart functions and other objects that cannot be stored, and that share a name."""

import bisect
import dis
import functools
import hashlib
import re
import sys
import types
from typing import Any

import jax
import numpy as np

from motes.numerics.keys import is_key
from motes.storage.stored_names import bare, imported, name_of, stored_attributes, stored_name

PYTHON = sys.implementation.cache_tag
"""Marks are made from bytecode, and so compare only within one version of Python."""

# Enough for a closure within a closure within a model; an object may reach a whole program.
_MAX_DEPTH = 12
# These depend on the code around a function, such as whether `jnp` is an import of the same file.
_INCIDENTAL = {"PUSH_NULL", "EXTENDED_ARG", "NOP", "RESUME", "COPY_FREE_VARS"}


def mark(value: Any) -> str | None:
    """A digest of its code and the values it holds, or None if its name says which it is."""
    return None if _is_named(value) else digest(value)


def digest(value: Any) -> str:
    return hashlib.sha256(repr(_outline(value, ())).encode()).hexdigest()[:16]


def _is_named(value: Any) -> bool:
    name = name_of(value)
    if isinstance(value, type) or imported(name) is value:
        return True
    # A function at the top of a notebook is the same one when its cell has been run again.
    is_function = isinstance(value, types.FunctionType) and "<" not in name
    return is_function and not (value.__closure__ or value.__defaults__ or value.__kwdefaults__)


def _outline(value: Any, above: tuple[int, ...]) -> Any:
    """Plain values that are the same in every process that builds this object the same way."""
    if value is None or isinstance(value, int | float | complex | str | bytes):
        return repr(value)
    if isinstance(value, types.ModuleType):
        return value.__name__
    name = name_of(value)
    if name == name_of(cls := value if isinstance(value, type) else type(value)):
        name = stored_name(cls)
    name = bare(name)
    if _is_named(value) or id(value) in above or len(above) > _MAX_DEPTH:
        return name
    inner = functools.partial(_outline, above=(*above, id(value)))
    match value:
        case list() | tuple():
            return [name, *map(inner, value)]
        case set() | frozenset():
            return sorted(repr(inner(item)) for item in value)
        case dict():
            return sorted(repr((inner(key), inner(item))) for key, item in value.items())
        case types.CodeType():
            return [(operation, inner(operand)) for operation, operand in _instructions(value)]
        case types.FunctionType():
            held = [value.__code__, value.__defaults__, value.__kwdefaults__]
            cells = [cell for cell in value.__closure__ or () if cell != types.CellType()]
            return [*map(inner, held), *(inner(cell.cell_contents) for cell in cells)]
        case types.MethodType():
            return inner(value.__func__), inner(value.__self__)
        case functools.partial():
            return inner(value.func), inner(value.args), inner(value.keywords)
    if hasattr(value, "__array__"):
        return _outline_array(value)
    if hasattr(value, "__wrapped__"):
        return type(value).__name__, inner(value.__wrapped__)
    if getattr(value, "__dict__", None):
        return name, inner(stored_attributes(value))
    return name, re.sub(r"0x[0-9a-f]+", "", repr(value))


def _outline_array(value: Any) -> Any:
    if isinstance(value, jax.Array) and is_key(value):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    contents = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return array.dtype.name, array.shape, hashlib.sha256(contents).hexdigest()


def _instructions(code: types.CodeType) -> list[tuple[str, Any]]:
    kept = [one for one in dis.get_instructions(code) if one.opname not in _INCIDENTAL]
    offsets = [one.offset for one in kept]
    return [
        (
            one.opname.replace("LOAD_METHOD", "LOAD_ATTR"),
            bisect.bisect_left(offsets, one.argval)
            if one.opcode in dis.hasjrel
            # Python 3.11 does not look up the names of keyword arguments.
            else code.co_consts[one.arg or 0]
            if one.opcode in dis.hasconst
            else one.argval,
        )
        for one in kept
    ]
