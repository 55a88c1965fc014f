"""What results have in common: they are pytrees, print as a table, and convert to a frame."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import PyTree

from motes.core.frames import Labels, build_frame, flat_columns
from motes.core.naming import observed_names
from motes.runtime.tracing import is_traced

USUAL_LEVELS = (0.05, 0.5, 0.95)
_ROWS_AT_EACH_END, _WIDEST = 3, 100


class Result(abc.ABC):
    """The base of frozen dataclasses that are registered as pytrees.

    Row labels are no part of the pytree, so a result that has been through a JAX transformation
    numbers its rows instead.
    """

    _labels: ClassVar[Labels] = Labels()

    @abc.abstractmethod
    def _columns(self) -> dict[str, np.ndarray]: ...

    @abc.abstractmethod
    def _headline(self) -> str: ...

    @abc.abstractmethod
    def _is_batched(self) -> bool: ...

    def _row_labels(self) -> Labels:
        return self._labels

    def _observed(self) -> dict[str, PyTree]:
        """The columns that are like the observations, by the word that starts their names."""
        return {}

    def _user_names(self) -> dict[str, str]:
        """For each column that is about one of the user's columns, a name that says which."""
        renamed, taken = {}, self._columns()
        for word, tree in self._observed().items():
            names = observed_names(tree, self._labels.columns)
            for column, name in zip(tree_columns(word, tree), names, strict=True):
                new = f"{name} {word.removeprefix('observation').strip()}".strip()
                renamed |= {column: new} if name and new not in taken else {}
        return renamed

    def _table(self) -> str:
        names = self._user_names()
        columns = {names.get(name, name): values for name, values in self._columns().items()}
        return format_table(columns, self._row_labels(), abridge=True)

    def labelled(self, labels: Labels) -> Self:
        object.__setattr__(self, "_labels", labels)
        return self

    def _require_single(self) -> None:
        if self._is_batched():
            raise ValueError(
                "This result is a batch. Take one member first, with "
                "jax.tree.map(lambda leaf: leaf[i], result)."
            )

    def to_frame(self) -> Any:
        """A pandas frame, or a Polars one if the data came as one, with the user's row labels.

        A column about a named column of the data is there twice: by its place, and by that name.
        """
        self._require_single()
        columns = self._columns()
        named = {new: columns[old] for old, new in self._user_names().items()}
        return build_frame(columns | named, self._row_labels())

    def __repr__(self) -> str:
        if is_traced(self) or self._is_batched():
            names = ", ".join(name for name in vars(self) if not name.startswith("_"))
            return f"{type(self).__name__}(batched or traced; fields: {names})"
        return f"{self._headline()}\n{self._table()}"


def tree_columns(name: str, tree: PyTree) -> dict[str, np.ndarray]:
    """A column for each entry of each leaf, where the first axis is the row."""
    columns = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        label = ".".join([name, *(jax.tree_util.keystr((key,), simple=True) for key in path)])
        columns |= flat_columns(label, np.asarray(leaf))
    return columns


def by_level(name: str, tree: PyTree, levels: Sequence[float]) -> dict[str, PyTree]:
    """Quantiles whose axes are the row, the level and then the entry, as a tree for each level."""
    return {
        f"{name}{100 * level:g}%": jax.tree.map(lambda leaf, at=at: np.asarray(leaf)[:, at], tree)
        for at, level in enumerate(levels)
    }


def columns_of(trees: dict[str, PyTree]) -> dict[str, np.ndarray]:
    """The `tree_columns` of each tree, under its name."""
    return {key: x for name, tree in trees.items() for key, x in tree_columns(name, tree).items()}


def format_table(columns: dict[str, np.ndarray], labels: Labels, *, abridge: bool) -> str:
    """Aligned text, with only the first and last rows of a long table if asked.

    A table that is wider than a screen leaves out its middle columns, and says so.
    """
    count = len(next(iter(columns.values())))
    rows: Sequence[int | None] = range(count)
    if abridge and count > 2 * _ROWS_AT_EACH_END + 1:
        rows = [*range(_ROWS_AT_EACH_END), None, *range(count - _ROWS_AT_EACH_END, count)]

    def cells(row: int | None) -> list[str]:
        if row is None:
            return ["..."] + [""] * len(columns)
        label = str(row if labels.values is None else labels.values[row])
        return [label.removesuffix(" 00:00:00"), *(f"{c[row]:.5g}" for c in columns.values())]

    lines = [[str(labels.name or ""), *columns], *map(cells, rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    note = []
    if sum(widths) + 2 * len(columns) > _WIDEST and len(columns) > 2:
        # Columns are kept from the two ends in turn, while they fit.
        turns = sorted(
            range(1, len(widths)), key=lambda place: min(place, len(widths) - place + 0.5)
        )
        used = np.cumsum([widths[place] + 2 for place in turns]) + widths[0] + len("  ...")
        kept = [0, *sorted(turns[: max(int(np.sum(used <= _WIDEST)), 1)])]
        gap = next(at for at, place in enumerate([*kept, None]) if place != at)
        lines = [
            [*(line[i] for i in kept[:gap]), "...", *(line[i] for i in kept[gap:])]
            for line in lines
        ]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        note = [f"{len(kept) - 1} of {len(columns):,} columns. `.to_frame()` has them all."]
    aligned = (
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )
    return "\n".join([*aligned, *note])
