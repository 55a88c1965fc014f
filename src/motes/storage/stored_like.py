"""Finding the classes, functions and foreign pytrees that a file names, among those in `like`."""

import enum
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
from jax.tree_util import Partial

from motes.storage import stored_marks as marks
from motes.storage import stored_names as names
from motes.storage.archive import StoredFileError


class Node(NamedTuple):
    """One level of a pytree of another library."""

    children: dict[str, Any]
    structure: Any
    static: Any

    @classmethod
    def of(cls, value: Any) -> "Node | None":
        if not jax.tree_util.is_tree_node(type(value)):
            return None
        children, structure = jax.tree.flatten(value, is_leaf=lambda item: item is not value)
        # NumPyro's order of children may differ between processes, so they go by their attributes.
        slots = [object() for _ in children]
        try:
            attributes = dict(vars(structure.unflatten(slots)))
        except Exception:  # It has no attributes, or checks its children when it is built.
            attributes = {}
        held_in = {id(item): name for name, item in attributes.items()}
        if attributes and all(id(slot) in held_in for slot in slots):
            keys = [held_in[id(slot)] for slot in slots]
            static = {name: item for name, item in attributes.items() if name not in keys}
        else:
            keys, static = map(str, range(len(children))), structure.node_data()
        return cls(dict(zip(keys, children, strict=True)), structure, static)

    def mark(self) -> str:
        return marks.digest((sorted(self.children), self.static))


def partial_parts(value: Partial) -> list[Any]:
    function: Any = value.func
    if type(function).__name__ == "_HashableCallableShim":  # JAX puts a functools.partial in one.
        function = function.fun
    return [function, value.args, value.keywords]


class Like:
    """Everything within the objects that the caller passed."""

    def __init__(self, like: Any) -> None:
        self._classes: dict[type, str] = {}
        self._objects: list[tuple[Any, str]] = []
        self._walk(like, "", ())

    def _walk(self, value: Any, place: str, above: tuple[int, ...]) -> None:
        if value is None or type(value) in (bool, int, float, str) or id(value) in above:
            return
        cls, above = value if isinstance(value, type) else type(value), (*above, id(value))
        fields = names.declared_fields(cls)
        if fields is not None or issubclass(cls, enum.Enum):
            self._classes[cls] = names.name_of(cls)
        if fields is not None and value is not cls:
            held = {name: getattr(value, name, None) for name in fields}
            for name, item in (getattr(value, "__dict__", {}) | held).items():
                self._walk(item, f"{cls.__name__}.{name}", above)
            return
        self._objects.append((value, place))
        if isinstance(value, Partial):
            within = partial_parts(value)
        elif isinstance(value, Mapping):
            within = [*value.keys(), *value.values()]
        elif isinstance(value, list | tuple | set | frozenset):
            within = value
        else:
            within = node.children.values() if (node := Node.of(value)) else ()
        for item in within:
            self._walk(item, place, above)

    def find_class(self, name: str) -> Any:
        found = [cls for cls, own in self._classes.items() if own == name]
        if not found and names.is_plain_class(cls := names.imported(name)):
            return cls
        if not found and names.is_own(name):
            raise StoredFileError(
                f"The file holds a {name}, which this release of motes does not have. Load it "
                "with the release that wrote it, or a later one."
            )
        short = names.bare(name).rpartition(".")[2]
        found = found or [
            cls
            for cls, own in self._classes.items()
            if cls.__name__ == short and not names.is_own(own)
        ]
        if len(found) > 1:
            raise StoredFileError(
                f"`like` holds {len(found)} different classes called {short}. Pass only the one "
                "that was saved."
            )
        if not found:
            raise StoredFileError(
                f"The file holds a {name}, and that class was not found. Pass it, or an object "
                f"that holds one, as in `like={short}(...)`. For a model it is enough to define "
                "or import the class first, under that name."
            )
        return found[0]

    def _called(self, name: str) -> list[tuple[Any, str]]:
        """Those with this name, or else with this name in another module."""
        named = [(names.name_of(value), value, place) for value, place in self._objects]
        exact = [(value, place) for own, value, place in named if own == name]
        if exact and "<" not in name:
            return exact
        short = names.bare(name).rpartition(".")[2]
        return [
            (value, place)
            for own, value, place in named
            if names.bare(own).rpartition(".")[2] == short
        ]

    def find_node(self, note: dict[str, Any], place: str) -> Node:
        nodes = [node for value, _ in self._called(note["name"]) if (node := Node.of(value))]
        for node in nodes:
            if node.mark() == note["mark"]:
                return node
        raise _missing(note["name"], place, "its shapes or settings" if nodes else None)

    def find_object(self, note: dict[str, Any], place: str) -> Any:
        name, called = note["name"], self._called(note["name"])
        same = {id(value): value for value, _ in called if marks.mark(value) == note["mark"]}
        if len(same) > 1 and note["mark"] is None:
            raise StoredFileError(
                f"`like` holds {len(same)} different objects called {names.bare(name)}. Pass only "
                "the one that was saved."
            )
        there = {id(value): value for value, own in called if own == place}
        if same:  # Equal lambdas still compile apart, so each goes back to its own field.
            return next((same[one] for one in same if one in there), next(iter(same.values())))
        if note["python"] != marks.PYTHON and len(there) == 1:
            warnings.warn(
                f"Another version of Python saved {name}{_at(place)}, so its code cannot be "
                "compared with that of the one in `like`. Check that they are the same, and save "
                "again.",
                stacklevel=2,
            )
            return next(iter(there.values()))
        raise _missing(name, place, "its code or the values that it holds" if called else None)


def _at(place: str) -> str:
    return f" in `{place}`" if place else ""


def _missing(name: str, place: str, difference: str | None) -> StoredFileError:
    found = f"The one in `like` differs in {difference}" if difference else "It is not in `like`"
    return StoredFileError(
        f"The file needs {name}{_at(place)}, which is code and so was saved only by name. {found}. "
        "Pass the one that was saved, or a model or prior that holds it, as in `like=model` or "
        "`like=(model, prior)`."
    )
