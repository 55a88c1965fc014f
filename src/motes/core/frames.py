"""Taking columns and labels out of pandas and Polars objects, and putting results back in."""

import importlib
import importlib.util
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import narwhals as nw
import numpy as np

from motes.core import spellings
from motes.core.columns import holds_dates, read_numbers
from motes.runtime.warning import warn_once


class Labels(NamedTuple):
    """How the user's rows and columns were labelled, in the order that motes keeps them."""

    values: Any = None
    name: str | None = None
    library: str | None = None
    columns: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """The names of the observed columns, by the path of their array, as in `naming.Columns`."""

    def reordered(self, order: np.ndarray) -> "Labels":
        return self if self.values is None else self._replace(values=self.values[order])


# Every call of a verb asks these of every array, and narwhals is slow to say no.
_ARRAYS = (np.ndarray, jax.Array, list, float)


def is_frame(candidate: Any) -> bool:
    return not isinstance(candidate, _ARRAYS) and nw.dependencies.is_into_dataframe(candidate)


def is_series(candidate: Any) -> bool:
    return not isinstance(candidate, _ARRAYS) and nw.dependencies.is_into_series(candidate)


def is_table(candidate: Any) -> bool:
    return is_frame(candidate) or is_series(candidate)


def _is_labelled_array(candidate: Any) -> bool:
    return library_of(candidate) == "xarray" and hasattr(candidate, "variable")


def converted(table: Any) -> Any:
    """A pandas object for one of xarray or Arrow, with time first. Anything else stays as it is."""
    library = library_of(table)
    if library == "pyarrow" and hasattr(table, "to_pandas"):
        return table.to_pandas()
    if library != "xarray":
        return table
    dated = [name for name, one in table.coords.items() if one.ndim == 1 and holds_dates(one)]
    if dated and not any(name in dated for name in table.dims):
        table = table.swap_dims({table[dated[0]].dims[0]: dated[0]})
    if time := next((name for name in table.dims if name in dated), None):
        table = table.transpose(time, ...)
    if not _is_labelled_array(table):
        return table.reset_coords(drop=True).to_dataframe()
    return table.to_pandas() if table.ndim in (1, 2) else table


def as_frame(frame: Any, alternative: str) -> Any:
    if not is_frame(frame := converted(frame)):
        raise TypeError(
            f"`frame` must be a pandas or Polars DataFrame, but got {type(frame).__name__}. "
            f"Call .collect() on a lazy frame, and pass anything else to {alternative}."
        )
    return frame


def library_of(table: Any) -> str:
    return type(table).__module__.partition(".")[0]


def raw_values(column: Any) -> Any:
    """The entries of a series or index as NumPy holds them. Anything else is left as it is."""
    if is_series(column) or nw.dependencies.is_pandas_index(column):
        values = column.to_numpy()
        rows = values if values.dtype == object else ()
        sample = next((row for row in rows if isinstance(row, list | np.ndarray)), None)
        if sample is None:
            return values
        return [np.full(len(sample), np.nan) if row is None else row for row in values]
    return column


def index_of(table: Any) -> Any:
    """The index of a pandas series or frame, or of xarray's first axis, and otherwise None."""
    if _is_labelled_array(table):
        return table.get_index(table.dims[0]) if table.ndim else None
    if not (nw.dependencies.is_pandas_series(table) or nw.dependencies.is_pandas_dataframe(table)):
        return None
    if any(map(holds_dates, getattr(table.index, "levels", ()))):
        raise ValueError(
            "The rows have a MultiIndex with dates in it. Select one series, as with "
            "frame.xs(...), so that the dates alone are the index."
        )
    return table.index


def column_names(frame: Any) -> list[Any]:
    return list(nw.from_native(frame, eager_only=True).columns)


def get_column(frame: Any, name: Any) -> Any:
    if name not in column_names(frame):
        raise ValueError(f"The frame has no column {name!r}. It has {column_names(frame)}.")
    return nw.from_native(frame, eager_only=True).get_column(name).to_native()


def pick(frame: Any, names: Any) -> Any:
    """A series for a name, a frame for a list of names, and a dict of those for a dict."""
    if isinstance(names, Mapping):
        return {key: pick(frame, value) for key, value in names.items()}
    if names is None:
        return None
    if np.isscalar(names) or (isinstance(names, tuple) and names in column_names(frame)):
        return get_column(frame, names)
    for name in (names := list(names)):
        get_column(frame, name)
    return frame[names]


def split(frame: Any, by: Any) -> dict[Any, Any]:
    """The rows with each label in a column, or each tuple of labels in a list of columns."""
    frame, columns = as_frame(frame, "motes.Panel(...)"), []
    for name in by if isinstance(by, list) else [by]:
        column = nw.from_native(get_column(frame, name), series_only=True)
        columns.append(column.to_list())
        for row, (label, is_null) in enumerate(zip(columns[-1], column.is_null(), strict=True)):
            if is_null or label != label:
                raise ValueError(
                    f"Column {name!r} has no label in row {row}. Say which series that row belongs "
                    "to, or drop it."
                )
    rows: dict[Any, list[int]] = {}
    for row, labels in enumerate(zip(*columns, strict=True)):
        rows.setdefault(labels if isinstance(by, list) else labels[0], []).append(row)
    table = nw.from_native(frame, eager_only=True)
    return {label: table[own].to_native() for label, own in rows.items()}


def labels_from(source: Any, library: str | None) -> Labels:
    """Labels from an index, a column of times, or None."""
    name = getattr(source, "name", None) or None
    if nw.dependencies.is_pandas_series(source):
        return Labels(source.array, name, library)
    if source is None or is_series(source) or nw.dependencies.is_pandas_index(source):
        return Labels(source, name, library)
    return Labels(np.asarray(source), name, library)


def is_dated(index: Any) -> bool:
    return index is not None and (index.dtype.kind == "m" or holds_dates(raw_values(index)))


def date_column(frame: Any) -> Any:
    """The name of the frame's only column of dates, or None if it has none."""
    names = column_names(frame)
    dated = [name for name in names if holds_dates(raw_values(get_column(frame, name)))]
    if len(dated) > 1:
        raise ValueError(
            f"Columns {dated} all hold dates. Say which orders the rows, with "
            "Data.from_frame(frame, ..., time=...)."
        )
    return dated[0] if dated else None


def warn_of_order(table: Any) -> None:
    """Warn if the index or a column shows the rows to be out of time order."""
    index, names = index_of(table), column_names(table) if is_frame(table) else ()
    candidates = [] if index is None else [("The index", index.name, index)]
    candidates += [(f"Column {name!r}", name, get_column(table, name)) for name in names]
    for label, name, column in candidates:
        values = raw_values(column)
        if isinstance(values, np.ndarray) and spellings.are_dates_out_of_order(values, name):
            warn_once(
                "order",
                f"{label} seems to hold times, such as {values[0]}, and they are not in rising "
                "order. The rows are used as they stand. To sort them, convert it with "
                "pandas.to_datetime, or leave it as numbers, and pass it as the times: "
                "Data.from_frame(frame, ..., time=...).",
            )
            return


def read_table(table: Any, column: str, *, may_be_missing: bool) -> np.ndarray:
    """A series or array as numbers, or a frame as a matrix of them."""
    if is_frame(table):
        columns = [get_column(table, name) for name in column_names(table)]
        if not columns:
            raise ValueError(f"The frame given as {column} has no columns of numbers.")
        return np.stack(
            [read_table(one, column, may_be_missing=may_be_missing) for one in columns], 1
        )
    if is_series(table) and getattr(table, "name", None) not in (None, ""):
        column = f"column {table.name!r}"
    return read_numbers(raw_values(table), column, may_be_missing=may_be_missing)


def build_frame(columns: Mapping[str, Any], labels: Labels) -> Any:
    """A frame from the library that the data came in, or else from one that is installed."""
    installed = (name for name in ("pandas", "polars") if importlib.util.find_spec(name))
    library = labels.library if labels.library in ("pandas", "polars") else next(installed, None)
    if library is None:
        raise ImportError("to_frame() needs pandas or Polars. Install one: pip install pandas")
    module = importlib.import_module(library)
    if library == "pandas":
        index = labels.values
        if index is not None and not isinstance(index, module.Index):
            index = module.Index(index, name=labels.name)
        return module.DataFrame(columns, index=index)
    first = {}
    if (values := labels.values) is not None:
        name = labels.name or "time"
        name = f"{name}_label" if name in columns else name
        first[name] = values if is_series(values) else _python_values(values)
    return module.DataFrame({**first, **columns})


def _python_values(values: Any) -> list[Any]:
    array = np.asarray(values)
    return (array.astype("datetime64[us]") if array.dtype.kind == "M" else array).tolist()


def flat_columns(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """A column for each entry of an array whose first axis is the row."""
    return {
        name + (str(list(entry)) if entry else ""): values[(slice(None), *entry)]
        for entry in np.ndindex(values.shape[1:])
    }
