"""Telling whether two calls are the same, in another process or on another day."""

import dataclasses
import enum
import functools
import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.extend.core import Jaxpr, Literal

from motes.numerics.equations import ClosedJaxpr
from motes.runtime import devices, memory
from motes.storage import stored_names

Fingerprint = dict[str, str]
"""A short text for each part of each argument, by a path such as `method.num_samples`."""

_SIMPLE = (type(None), bool, int, float, str)


def _digest(parts: Iterable[bytes]) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(part)
    return total.hexdigest()[:16]


def _of_array(value: Any) -> str:
    array = devices.to_host(value) if eqx.is_array(value) else np.asarray(value)
    if not array.ndim:
        return str(array)
    content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
    return f"an array of shape {array.shape} and checksum {_digest([content])}"


def _class_name(cls: type) -> str:
    if not stored_names.is_own(cls.__module__):
        return cls.__name__
    return stored_names.bare(stored_names.stored_name(cls)).rpartition(".")[2]


def _parts(path: str, value: Any) -> Iterator[tuple[str, str]]:
    """Each node says what kind it is, so a change of structure shows at a path that both have.

    Classes and fields of motes go by their stored names, which no later release changes.
    """
    text, children = _class_name(type(value)), []
    stored = stored_names.stored_fields(type(value))
    if isinstance(value, enum.IntEnum) and stored_names.is_own(type(value).__module__):
        text = f"<{text}.{stored.get(value.name, value.name)}: {value.value}>"
    elif isinstance(value, _SIMPLE):
        text = repr(value)
    elif eqx.is_array(value) or hasattr(value, "__array__"):
        text = _of_array(value)
    elif isinstance(value, Mapping):
        text, children = f"a dict of {sorted(map(str, value))}", list(value.items())
    elif isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        text, children = f"a list of {len(value)}", list(enumerate(value))
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        children = [(one.name, getattr(value, one.name)) for one in dataclasses.fields(value)]
    elif isinstance(value, functools.partial):
        children = [("func", value.func), ("args", value.args), ("keywords", value.keywords)]
    elif name := getattr(value, "__name__", None):
        text = _class_name(value) if isinstance(value, type) else name
    else:
        nodes = jax.tree.leaves_with_path(value, lambda node: node is not value)
        children = [(jax.tree_util.keystr(key, simple=True), node) for key, node in nodes if key]
    yield path, text
    for part, child in children:
        yield from _parts(f"{path}.{stored.get(str(part), part)}", child)


def of_arguments(arguments: Mapping[str, Any]) -> Fingerprint:
    precision = "float64" if jax.enable_x64.value else "float32"
    parts = (part for name, value in arguments.items() for part in _parts(name, value))
    return {"precision": precision} | dict(parts)


def first_difference(old: Fingerprint, new: Fingerprint) -> str | None:
    """In words. A path that only one has is an option that another release added or dropped."""
    for path, text in new.items():
        if old.get(path, text) != text:
            return f"`{path}` was {old[path]:.100}, and is now {text:.100}"
    return None


def of_program(program: ClosedJaxpr) -> str:
    """This sees what arguments hide: the code of a function, and the data that it closes over.

    Each value is known by a digest of its operation, that operation's settings, and the digests of
    its operands. So all that reaches a result counts, and the names of variables do not.
    """
    known: dict[int, tuple[Any, str]] = {}

    def of_setting(value: Any) -> str:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            if id(value) not in known:  # A function that is called in many places is read once.
                known[id(value)] = value, of_body(value)
            return known[id(value)][1]
        if isinstance(value, tuple | list):
            return str(list(map(of_setting, value)))
        if eqx.is_array(value):
            return _of_array(value)
        # The rest are rules for derivatives and batches, or say where the work is done.
        is_plain = isinstance(value, (*_SIMPLE, enum.Enum, np.dtype))
        return repr(value) if is_plain else type(value).__name__

    def of_body(closed: Any) -> str:
        body = getattr(closed, "jaxpr", closed)
        names = {one: f"input {place}" for place, one in enumerate((*body.constvars, *body.invars))}
        names |= zip(body.constvars, map(_of_array, getattr(closed, "consts", ())), strict=False)

        def named(atoms: Iterable[Any]) -> list[str]:
            return [_of_array(x.val) if isinstance(x, Literal) else names[x] for x in atoms]

        for equation in body.eqns:
            settings = [(key, of_setting(one)) for key, one in sorted(equation.params.items())]
            settings = [pair for pair in settings if pair[0] != "name"]
            text = repr((equation.primitive.name, settings, named(equation.invars)))
            own = _digest([text.encode()])
            names |= {one: f"{own} {place}" for place, one in enumerate(equation.outvars)}
        return _digest([repr(named(body.outvars)).encode()])

    return of_setting(program)


def as_words(value: Any) -> jax.Array:
    """A digest of a value, as two integers that a result can hold among its arrays."""
    text = json.dumps(of_arguments({"value": value}) | {"precision": ""})
    return jax.numpy.asarray(np.frombuffer(bytes.fromhex(_digest([text.encode()])), "<u4"))


def of_installation() -> str:
    """What else shapes a traced program. Programs can be compared only where this is the same."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    setting = jax.__version__, eqx.__version__, devices.pool()[0].platform, memory.capacity()
    return _digest([repr(setting).encode(), *(path.read_bytes() for path in sources)])


def differences_between_processes(fingerprint: Fingerprint, names: Iterable[str]) -> list[str]:
    """Which of these arguments are not the same in every process. All must call this together."""

    def code(name: str) -> list[int]:
        own = [item for item in fingerprint.items() if item[0].partition(".")[0] == name]
        return list(bytes.fromhex(_digest([repr(own).encode()])))

    names = list(names)
    codes = multihost_utils.process_allgather(np.array([code(name) for name in names], np.int32))
    return [name for place, name in enumerate(names) if np.ptp(codes[:, place], axis=0).any()]


def require_agreement(arguments: Mapping[str, Any]) -> None:
    """Refuse a call whose work is shared between processes that were given different things."""
    if names := differences_between_processes(of_arguments(arguments), arguments):
        raise ValueError(
            f"The processes share this call's work, but `{names[0]}` differs between them. Pass "
            "the same in each. To give each process work of its own, make the call inside "
            "`with jax.default_device(jax.local_devices()[0]):`."
        )
