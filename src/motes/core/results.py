"""What results have in common: they are pytrees, print as a table, and convert to a frame."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import PyTree

from motes.core.frames import Labels, build_frame, flat_columns
from motes.runtime.tracing import is_traced

_ROWS_AT_EACH_END = 3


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

    def _table(self) -> str:
        return format_table(self._columns(), self._row_labels(), abridge=True)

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
        """A pandas frame, or a Polars one if the data came as one, with the user's row labels."""
        self._require_single()
        return build_frame(self._columns(), self._row_labels())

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


def quantile_columns(name: str, tree: PyTree, levels: Sequence[float]) -> dict[str, np.ndarray]:
    """Columns for quantiles whose axes are the row, the level and then the entry."""
    columns = {}
    for place, level in enumerate(levels):
        at_level = jax.tree.map(lambda leaf, place=place: np.asarray(leaf)[:, place], tree)
        columns |= tree_columns(f"{name}{100 * level:g}%", at_level)
    return columns


def format_table(columns: dict[str, np.ndarray], labels: Labels, *, abridge: bool) -> str:
    """Aligned text, with only the first and last rows of a long table if asked."""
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
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )
