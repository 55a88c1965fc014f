"""All that a user's code can read from outside its arguments, as a value that can be compared.

JAX traces a function once, and keeps whatever globals, helpers and settings it read then. A
snapshot follows each name in the user's code to its present value, so that a change shows.
"""

import contextlib
import dis
import enum
import functools
import sys
import sysconfig
import types
import zlib
from collections import deque
from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np

_PLAIN = frozenset({type(None), bool, int, str, bytes, range})
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("purelib", "platlib")})
_PACKAGE_FOLDERS = ("site-packages", "dist-packages")
_WRAPPERS = ("__func__", "fget", "func", "__wrapped__", "fun", "jvp", "fwd", "bwd")
# Of a class, these are neither settings nor code that runs in a traced method.
_BOOKKEEPING = frozenset({"__init__", "__repr__", "__eq__", "__hash__", "_abc_impl"})


class _Same:
    """Equal only to a reference to the very same object, which it keeps alive."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


@functools.cache
def _is_library(module: str) -> bool:
    package = module.partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    if package == "__main__":
        return False
    is_installed = file.startswith(_INSTALLED) or any(one in file for one in _PACKAGE_FOLDERS)
    is_standard = package in sys.stdlib_module_names and (
        not file or file.startswith(sysconfig.get_path("stdlib"))
    )
    return package == "motes" or is_installed or is_standard


def _module_of(value: Any) -> str:
    if isinstance(value, types.FunctionType):
        return str(value.__globals__.get("__name__", "__main__"))
    if isinstance(value, types.ModuleType):
        return value.__name__
    cls = value if isinstance(value, type) else type(value)
    # A class that `type(...)` makes takes its module from the frame of the metaclass.
    name = getattr(cls, "__module__", None) or "__main__"
    is_there = getattr(sys.modules.get(name), cls.__name__, None) is cls
    return name if is_there or not name.startswith(("abc", "equinox")) else "__main__"


def _home_of(root: Any) -> str | None:
    """An installed package is the user's own if the model is defined in it."""
    extends = isinstance(root, type) and any(
        base.__module__.startswith("motes.") for base in root.__mro__
    )
    package = _module_of(root).partition(".")[0]
    return package if extends and package != "motes" else None


def can_change(value: Any) -> bool:
    """Whether this static part of an argument may come to mean something else."""
    if type(value) in _PLAIN or isinstance(value, float | complex | np.generic | np.dtype):
        return False
    if isinstance(value, type):
        return not _is_library(_module_of(value)) or _home_of(value) is not None
    return not (isinstance(value, enum.Enum) and _is_library(_module_of(value)))


@functools.lru_cache(maxsize=4096)
def _names_in(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals that this code reads, and all the names and words that could be attributes."""
    loads = (one.argval for one in dis.get_instructions(code) if one.opname == "LOAD_GLOBAL")
    read = dict.fromkeys(loads)
    words = {*code.co_names, *(one for one in code.co_consts if isinstance(one, str))}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read |= dict.fromkeys(_names_in(inner)[0])
            words |= _names_in(inner)[1]
    return tuple(read), frozenset(words)


_slots: WeakKeyDictionary[type, list[str]] = WeakKeyDictionary()


def _slots_of(cls: type) -> list[str]:
    if cls not in _slots:
        held = (item for base in cls.__mro__ for item in vars(base).values())
        _slots[cls] = [one.__name__ for one in held if isinstance(one, types.MemberDescriptorType)]
    return _slots[cls]


def snapshot(root: Any) -> list[Any]:
    """A list that stays equal for as long as nothing changes that this object leads to."""
    return _Walk(_home_of(root)).over(root)


class _Walk:
    def __init__(self, home: str | None) -> None:
        self._home, self._found = home, []
        self._seen: dict[int, Any] = {}
        self._pending: deque[Any] = deque()
        self._words: set[str] = set()
        # Of a module, or an object of a library, only what the user's code names is followed.
        self._holders: list[tuple[Mapping[str, Any], set[str]]] = []

    def over(self, root: Any) -> list[Any]:
        self._pending.append(root)
        while self._pending:
            while self._pending:
                self._visit(self._pending.popleft())
            for attributes, followed in self._holders:
                names = sorted((self._words & attributes.keys()) - followed)
                followed.update(names)
                self._pending.extend(attributes[name] for name in names)
        return self._found

    def _is_users(self, value: Any) -> bool:
        module = _module_of(value)
        return not _is_library(module) or module.partition(".")[0] == self._home

    def _visit(self, value: Any) -> None:
        kind, found, pending = type(value), self._found, self._pending
        if kind in _PLAIN:
            found.append((kind, value))
        elif kind is float or isinstance(value, complex | np.generic):
            found.append(repr(value))
        elif id(value) in self._seen:
            found.append(self._seen[id(value)][0])
        else:
            self._seen[id(value)] = len(found), value
            if isinstance(value, list | tuple | deque | set | frozenset):
                found.append((kind, len(value)))
                pending.extend(value)
            elif isinstance(value, Mapping):
                found.append((kind, len(value)))
                pending.extend(part for item in list(value.items()) for part in item)
            else:
                self._visit_object(value)
                return
            if self._is_users(value):
                pending.append(kind)

    def _visit_object(self, value: Any) -> None:
        found, pending = self._found, self._pending
        if isinstance(value, jax.Array):
            found.append(_Same(value))
        elif isinstance(value, types.FunctionType):
            self._visit_function(value)
        elif isinstance(value, type):
            found.append(_Same(value))
            for base in filter(self._is_users, value.__mro__):
                pending.extend(
                    item
                    for name, item in vars(base).items()
                    if name not in _BOOKKEEPING and (callable(item) or not name.startswith("__"))
                )
        elif isinstance(value, types.ModuleType):
            found.append(_Same(value))
            if self._is_users(value) or value.__name__ == "os":
                self._holders.append((vars(value), set()))
        elif isinstance(value, types.MethodType):
            pending.extend((value.__func__, value.__self__))
        elif hasattr(type(value), "__array__") and not self._is_users(value):
            found.append(_of_table(value))
        else:
            self._visit_instance(value)

    def _visit_function(self, function: types.FunctionType) -> None:
        self._found.append(_Same(function.__code__))
        if self._is_users(function):
            (read, words), space = _names_in(function.__code__), function.__globals__
            self._words |= words
            self._pending.extend(space.get(name) for name in read)
            self._pending.extend((function.__defaults__, function.__kwdefaults__))
        elif not function.__closure__:
            return
        self._holders.append((vars(function), set()))
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # The cell is empty.
                # What a library's function holds matters only where it wraps another function.
                if self._is_users(function) or callable(cell.cell_contents):
                    self._pending.append(cell.cell_contents)

    def _visit_instance(self, value: Any) -> None:
        attributes = dict(getattr(value, "__dict__", None) or {})
        if self._is_users(value) or jax.tree_util.is_tree_node(type(value)):
            held = [getattr(value, name, None) for name in _slots_of(type(value))]
            self._pending.extend((type(value), *attributes.values(), *held))
            return
        self._found.append(type(value) if attributes else _Same(value))
        self._holders.append((attributes, set()))
        if isinstance(value, functools.partial):
            self._pending.extend((value.args, value.keywords))
        # An object that makes up its attributes, such as a mock, would never come to an end.
        is_wrapper = callable(value) or hasattr(type(value), "__get__")
        if is_wrapper and not hasattr(type(value), "__getattr__"):
            self._pending.extend(getattr(value, name, None) for name in _WRAPPERS)


def _of_table(value: Any) -> Any:
    """The contents of an array or a frame, which can be changed in place."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError):
        return _Same(value)
    if array.dtype.hasobject:
        return array.shape, hash(repr(array.tolist()))
    names = tuple(getattr(value, "columns", ())) if array.ndim == 2 else ()
    contents = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return array.shape, array.dtype.str, tuple(map(str, names)), zlib.crc32(contents.data)
