"""Any value as a JSON description and a list of arrays, and back, without pickle.

Decoding imports no module that the description names, and calls nothing that it names: instances
are filled in field by field. `docs/formats.md` lists the kinds of description.
"""

import collections
import enum
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from motes.storage import format_1, limits, stored_arrays, stored_labels
from motes.storage import stored_marks as marks
from motes.storage import stored_names as names
from motes.storage.archive import StoredFileError
from motes.storage.format_1 import Retired
from motes.storage.stored_like import Like, Node, partial_parts

_COLLECTIONS = {cls.__name__: cls for cls in (list, tuple, set, frozenset)}
_MAPPINGS = {cls.__name__: cls for cls in (dict, collections.OrderedDict)}


def encode(value: Any) -> tuple[Any, list[np.ndarray]]:
    """A description that `json` can write, and the arrays that it refers to by position."""
    encoder = _Encoder()
    return encoder.describe(value, ""), encoder.arrays


def decode(description: Any, arrays: Sequence[np.ndarray], like: Any = None) -> Any:
    """The value again. `like` holds any classes and functions that cannot be found by name.

    Raises `StoredFileError`, with a message to which the caller adds the path.
    """
    decoder = _Decoder(arrays, Like(like))
    try:
        return decoder.build(description, "")
    except StoredFileError:
        raise
    except BaseException as error:
        # pandas, Polars and NumPy have errors of their own, and a panic in Polars is no Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise StoredFileError(
            f"The file's contents do not follow the format ({error!r:.200}). Restore it from a "
            "copy, or save it again."
        ) from error


class _Encoder:
    """`place` is always the nearest field around a value, as `Class.field`, or empty."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._depth = 0

    def describe(self, value: Any, place: str) -> Any:
        if self._depth >= limits.DEPTH:
            raise ValueError(
                f"The value holds itself, or is nested more than {limits.DEPTH} deep, which is the "
                "limit of a file. Save a flatter one."
            )
        self._depth += 1
        description = self._described(value, place)
        self._depth -= 1
        return description

    def _described(self, value: Any, place: str) -> Any:
        def listed(kind: str, items: Any, /, **more: Any) -> dict[str, Any]:
            return {"type": kind, **more, "items": [self.describe(one, place) for one in items]}

        cls = type(value)
        match value:
            case enum.Enum() if value.name in cls.__members__:
                member = names.stored_fields(cls).get(value.name, value.name)
                return {"type": "enum", "class": names.stored_name(cls), "member": member}
            case np.ma.MaskedArray():
                return listed("masked", [value.data, np.ma.getmaskarray(value), value.fill_value])
            case np.ndarray() if value.dtype.kind in "OT":
                return listed("objects", value.flat, shape=list(value.shape))
            case jax.Array() | np.ndarray() | np.generic():
                note, array = stored_arrays.split(value)
                self.arrays.append(array)
                return note | {"array": len(self.arrays) - 1}
            case None | bool() | int() | str():
                return value
            case float():
                return value if math.isfinite(value) else {"type": "float", "text": str(value)}
            case complex():
                return listed("complex", [value.real, value.imag])
            case np.dtype() if value.names is None:
                return {"type": "dtype", "text": value.name if value.kind == "V" else value.str}
            case range() | slice():
                return listed(cls.__name__, [value.start, value.stop, value.step])
            case bytes():
                return {"type": "bytes", "text": value.hex()}
            case jax.tree_util.PyTreeDef():
                return listed("structure", [value.unflatten([0] * value.num_leaves)])
            case Partial():
                return listed("partial", partial_parts(value))
        if cls in _COLLECTIONS.values():
            is_set = isinstance(value, set | frozenset)  # Its order differs between processes.
            return listed(cls.__name__, sorted(value, key=repr) if is_set else value)
        if cls in _MAPPINGS.values():
            keys = [self.describe(key, place) for key in value]
            return listed(cls.__name__, value.values(), keys=keys)
        if (fields := names.declared_fields(cls)) is not None:
            return self._record(value, fields)
        if label := stored_labels.split(value):
            return listed("label", label[1], kind=label[0])
        return self._named(value, place)

    def _record(self, value: Any, fields: tuple[str, ...]) -> dict[str, Any]:
        def described(held: dict[str, Any]) -> dict[str, Any]:
            return {
                stored.get(name, name): self.describe(item, f"{type(value).__name__}.{name}")
                for name, item in held.items()
            }

        stored = names.stored_fields(type(value))
        note = {"type": "record", "class": names.stored_name(type(value))}
        note = note | {"fields": described({name: getattr(value, name) for name in fields})}
        # A module has nothing else but caches. A result keeps its row labels here.
        others = {} if isinstance(value, eqx.Module) else getattr(value, "__dict__", {})
        others = {name: item for name, item in others.items() if name not in fields}
        return note | {"attributes": described(others)} if others else note

    def _named(self, value: Any, place: str) -> dict[str, Any]:
        for name, known in names.harmless().items():
            if value is known:
                return {"type": "function", "name": name}
        name = names.name_of(value)
        name = next((stored for stored, now in format_1.FUNCTIONS.items() if now == name), name)
        if not hasattr(value, "__wrapped__") and (node := Node.of(value)):
            children = {key: self.describe(item, place) for key, item in node.children.items()}
            return {"type": "pytree", "name": name, "mark": node.mark(), "children": children}
        if not (place or callable(value)):
            # No model will hold this one, so a name alone would lose it.
            raise TypeError(
                f"A {type(value).__name__} cannot be saved. Save arrays, numbers, text, models, "
                "results or motes.Data, or lists, tuples and dicts of those."
            )
        return {"type": "opaque", "name": name, "mark": marks.mark(value), "python": marks.PYTHON}


class _Decoder:
    def __init__(self, arrays: Sequence[np.ndarray], like: Like) -> None:
        self._arrays, self._like = arrays, like
        self._room = limits.EXPANSION * sum(one.nbytes for one in arrays) + limits.ALLOWANCE
        self._kinds: list[Any] = []

    def _spend(self, num_bytes: int) -> None:
        self._room -= num_bytes
        if self._room < 0:
            raise StoredFileError(
                f"The file describes more than {limits.EXPANSION} times the data that it holds, "
                f"and {limits.ALLOWANCE:,} bytes beyond, which is the limit. motes writes no such "
                "file: restore it from a copy, or save it again."
            )

    def build(self, note: Any, place: str) -> Any:
        if len(self._kinds) >= limits.DEPTH:
            raise StoredFileError(
                f"The file's contents are nested more than {limits.DEPTH} deep, which is the "
                "limit. Restore it from a copy, or save it again."
            )
        if isinstance(note, list):
            raise TypeError("a list stands where a description should")
        if not isinstance(note, dict):
            return note
        self._kinds.append(note.get("type"))
        value = self._built(note, place)
        self._kinds.pop()
        # A range or an empty array takes no room until a column of labels, say, is made of it.
        is_lazy = isinstance(value, range | np.ndarray) or type(value).__name__ == "RangeIndex"
        if is_lazy and any(kind in ("label", "masked", "partial") for kind in self._kinds):
            is_array = isinstance(value, np.ndarray)
            extent = math.prod(max(n, 1) for n in value.shape) if is_array else len(value)
            self._spend(0 if is_array and value.nbytes else 8 * extent)
        return value

    def _built(self, note: dict[str, Any], place: str) -> Any:
        if "array" in note:
            self._spend(self._arrays[note["array"]].nbytes)
            return stored_arrays.join(note, self._arrays[note["array"]])
        items = [self.build(item, place) for item in note.get("items", ())]
        match kind := note["type"]:
            case "float":
                return float(note["text"])
            case "complex":
                return complex(*items)
            case "bytes":
                return bytes.fromhex(note["text"])
            case "dtype":
                return np.dtype(note["text"])
            case "range":
                return range(*items)
            case "slice":
                return slice(*items)
            case "masked":
                return np.ma.MaskedArray(items[0], items[1], fill_value=items[2])
            case "objects":
                return np.fromiter(items, object, len(items)).reshape(note["shape"])
            case "label":
                return stored_labels.join(note["kind"], items)
            case "structure":
                return jax.tree.structure(items[0])
            case "partial":
                return Partial(items[0], *items[1], **items[2])
            case "enum":
                return self._member(note)
            case "record":
                return self._record(note)
            case "function":
                return names.harmless()[note["name"]]
            case "opaque" if note["name"] in format_1.FUNCTIONS:
                return names.imported(format_1.FUNCTIONS[note["name"]])
            case "opaque":
                return self._like.find_object(note, place)
            case "pytree":
                node = self._like.find_node(note, place)
                children = [self.build(note["children"][key], place) for key in node.children]
                return node.structure.unflatten(children)
        if kind in _MAPPINGS:
            keys = [self.build(key, place) for key in note["keys"]]
            return _MAPPINGS[kind](zip(keys, items, strict=True))
        return _COLLECTIONS[kind](items)

    def _class(self, note: dict[str, Any]) -> tuple[str, Any]:
        stored = note["class"]
        now = row.now if (row := format_1.CLASSES.get(stored)) else None
        if now is Retired.PLAIN_RECORD:
            return stored, names.plain_record(stored)
        name = now if isinstance(now, str) else stored
        return name, self._like.find_class(name)

    def _member(self, note: dict[str, Any]) -> enum.Enum:
        name, cls = self._class(note)
        member = names.renamed_fields(cls, note["class"]).get(note["member"], note["member"])
        if member not in cls.__members__:
            raise StoredFileError(
                f"The file holds {name}.{note['member']}, and that class no longer has such a "
                "member. Pass the class as it was, as `like=`."
            )
        return cls.__members__[member]

    def _record(self, note: dict[str, Any]) -> Any:
        name, cls = self._class(note)
        renamed = names.renamed_fields(cls, note["class"])
        fields, others = (
            {
                present: item
                for field, item in note.get(part, {}).items()
                if (present := renamed.get(field, field)) is not None
            }
            for part in ("fields", "attributes")
        )
        declared = names.declared_fields(cls) or ()
        zeros = {new: like for new, like in names.added_zeros(cls).items() if new not in fields}
        missing = set(declared) - fields.keys() - zeros.keys()
        defaults = names.own_defaults(cls) if missing else {}
        if fields.keys() - set(declared) or missing - defaults.keys():
            remedy = (
                "Load it with the release of motes that wrote it, or a later one."
                if names.is_own(name)
                else "Pass a class of that name with the saved fields as `like=`, and build the "
                "new object from what is loaded."
            )
            raise StoredFileError(
                f"{name} was saved with the fields {list(fields)}, and now has {list(declared)}. "
                + remedy
            )
        held = defaults | {
            field: self.build(item, f"{cls.__name__}.{field}")
            for field, item in (fields | others).items()
        }
        held |= {new: jax.tree.map(jnp.zeros_like, held[like]) for new, like in zeros.items()}
        if issubclass(cls, tuple):
            value = tuple.__new__(cls, [held[field] for field in declared])
        else:
            value = object.__new__(cls)
            for field in declared:
                object.__setattr__(value, field, held[field])
        if others:
            vars(value).update({field: held[field] for field in others})
        return value
