"""From the containers that a user gave to rows of numbers in time order."""

import itertools
from collections.abc import Iterator, Set
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from motes.core import frames
from motes.core.columns import Times, holds_dates, is_zoned, read_times, refuse
from motes.core.frames import Labels
from motes.core.naming import Columns, names_in, of_observations
from motes.runtime.tracing import is_traced


class Rows(NamedTuple):
    """A series on the host, in its own precision. What was traced is still traced."""

    observations: PyTree
    inputs: PyTree
    times: Times | None
    start: Times | None
    labels: Labels
    columns: Columns = ()


def read_rows(observations: Any, times: Any, inputs: Any, start: Any) -> Rows:
    """Check the arguments of `Data`, and sort them by time."""
    given = jax.tree.map(frames.converted, (observations, times, inputs), is_leaf=_is_table)
    (observations, times, labels), inputs = _find_times(*given), given[2]
    columns = tuple(
        (role + jax.tree_util.keystr(path), names)
        for role, tree in (("observations", observations), ("inputs", inputs))
        for path, table in jax.tree.leaves_with_path(tree, is_leaf=_is_table)
        if (names := names_in(table, path))
    )
    name = getattr(observations, "name", None) if frames.is_series(observations) else None
    alone = (("observations", (name,)),) if isinstance(name, str) and name else ()
    labels = labels._replace(columns=alone or of_observations(columns))
    observations = _read_tree(observations, "observations", may_be_missing=True)
    inputs = _read_tree(inputs, "inputs", may_be_missing=False)
    found = None if times is None else _read_times(times, start)
    _check_lengths(observations=observations, inputs=inputs, times=found and found.numbers)
    if found is not None:
        rows = (observations, inputs, found.numbers, found.residuals)
        if is_traced(found.numbers):
            ranks = jnp.argsort(found.numbers)
            rows = jax.tree.map(lambda leaf: jnp.asarray(leaf)[ranks], rows)
        elif (order := _time_order(found, np.asarray(frames.raw_values(times)))) is not None:
            rows, labels = jax.tree.map(lambda leaf: leaf[order], rows), labels.reordered(order)
        observations, inputs, found = *rows[:2], Times(rows[2], found.are_dates, rows[3])
    return Rows(observations, inputs, found, _read_start(start, found), labels, columns)


def _is_table(node: Any) -> bool:
    """Whether this is one column or matrix, as opposed to a container of them."""
    if isinstance(node, Iterator | Set):
        return True
    if isinstance(node, list):
        return not any(isinstance(item, dict) for item in node)
    return type(node) is tuple and all(
        np.isscalar(item) or item is None or (type(item) is tuple and _is_table(item))
        for item in node
    )


def _require_aligned(indices: list[Any]) -> None:
    """Rows pair up by position, so refuse pandas indices that show that to be wrong."""
    for first, other in itertools.combinations(indices, 2):
        dated = frames.is_dated(first) and frames.is_dated(other)
        if not first.equals(other) and (dated or set(first) == set(other)):
            raise ValueError(
                "The series given have different date indices, or one index in different orders, "
                "so their rows do not match. Join them in one frame, and use Data.from_frame."
            )


def _find_times(observations: Any, times: Any, inputs: Any) -> tuple[Any, Any, Labels]:
    """The observations less any column of dates, the times, and the user's labels for the rows."""
    if isinstance(times, str):
        raise TypeError(f"`times` is a name. Use Data.from_frame(frame, ..., time={times!r}).")
    tables = jax.tree.leaves((observations, inputs, times), is_leaf=_is_table)
    indices = [index for table in tables if (index := frames.index_of(table)) is not None]
    _require_aligned(indices)
    if times is None:
        times = next(filter(frames.is_dated, indices), None)
    if frames.is_frame(observations) and (name := frames.date_column(observations)) is not None:
        times = frames.get_column(observations, name) if times is None else times
        others = [other for other in frames.column_names(observations) if other != name]
        observations = frames.pick(observations, others)
    if times is None:
        for table in tables:
            frames.warn_of_order(table)
    library = next((frames.library_of(one) for one in tables if frames.is_table(one)), None)
    source = times if times is not None else next(iter(indices), None)
    return observations, times, frames.labels_from(None if is_traced(source) else source, library)


def _read_tree(tree: Any, name: str, *, may_be_missing: bool) -> PyTree:
    def read(path: Any, table: Any) -> Any:
        where = f"`{name}{jax.tree_util.keystr(path)}`"
        if isinstance(table, Iterator | Set) or hasattr(type(table), "collect"):
            raise TypeError(
                f"{where} is a {type(table).__name__}, which holds no rows in order. Pass a list, "
                "an array or a frame; call .collect() on a lazy frame."
            )
        if isinstance(table, str | bytes) or hasattr(type(table), "__fspath__"):
            raise TypeError(
                f"{where} is the text {str(table)!r}. motes parses no files: read the series with "
                "pandas or Polars, and pass that."
            )
        if is_traced(table):
            array = jnp.asarray(table)
        else:
            array = frames.read_table(table, where, may_be_missing=may_be_missing)
            _check_range(array, where)
        if array.ndim == 0:
            raise ValueError(f"{where} is a single value. Pass a series, with time first.")
        return array

    if isinstance(tree, list) and not _is_table(tree):
        records = [record or {} for record in tree]
        tree = {field: [record.get(field) for record in records] for field in set().union(*records)}
    return jax.tree.map_with_path(read, tree, is_leaf=_is_table)


def _check_range(array: np.ndarray, where: str) -> None:
    if (
        array.dtype.kind == "f"
        and (large := np.abs(array) > np.finfo(jnp.result_type(float)).max).any()
    ):
        problem = "is too large for float32. Rescale it, or set jax_enable_x64."
        refuse(where, array, int(np.argmax(large)), problem)


def _check_lengths(**trees: PyTree) -> None:
    lengths = {
        name + jax.tree_util.keystr(path): len(leaf)
        for name, tree in trees.items()
        for path, leaf in jax.tree.leaves_with_path(tree)
    }
    if not any(leaf.size for leaf in jax.tree.leaves(trees["observations"])):
        raise ValueError("`data` is empty. Give at least one row of observations.")
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The numbers of rows differ: {lengths}. Give each one row for every step, time first."
        )


def _traced_times(times: Any) -> Times:
    numbers: Any = jnp.asarray(times)
    return Times(numbers, False, np.zeros(numbers.shape))


def _read_times(times: Any, start: Any) -> Times:
    name = getattr(times, "name", None)
    if is_traced(times):
        found = _traced_times(times)
    else:
        found = read_times(frames.raw_values(times), f"column {name!r}" if name else "`times`")
    if found.numbers.ndim != 1:
        raise ValueError(f"`times` has shape {found.numbers.shape}. Give one time for each row.")
    if start is None or is_traced((start, times)):
        return found
    if holds_dates([start]) != found.are_dates:
        raise ValueError(f"`start` is {start!r}. Make it and `times` both dates or both numbers.")
    if found.are_dates and is_zoned([start]) != is_zoned(times):
        raise ValueError(
            f"`start` is {start!r}. Give a time zone to both it and `times`, or neither."
        )
    return found


def _time_order(times: Times, given: np.ndarray) -> np.ndarray | None:
    """The permutation that sorts the rows, or None if they are in order."""

    def gaps(order: np.ndarray | slice) -> np.ndarray:
        return np.diff(times.numbers[order]) + np.diff(times.residuals[order])

    if np.all(gaps(slice(None)) > 0):
        return None
    order = np.lexsort((times.residuals, times.numbers))
    if (repeats := np.flatnonzero(gaps(order) == 0)).size:
        problem = (
            f"repeats the time of row {order[repeats[0]]}. Merge the two rows, or drop one. If "
            "they count different things, pivot them to columns, as in frame.pivot(index='time', "
            "columns='kind', values='count'), and observe those as one vector. For independent "
            "series, use Panel.from_frame."
        )
        refuse("`times`", given, int(order[repeats[0] + 1]), problem)
    return order


def _read_start(start: Any, times: Times | None) -> Times | None:
    if start is None or is_traced(start):
        return None if start is None else _traced_times(start)
    if np.ndim(start):
        raise ValueError(f"`start` has shape {np.shape(start)}. Give a single time.")
    (number,), are_dates, (residual,) = read_times([start], "`start`")
    is_known = times is not None and not is_traced(times.numbers)
    if times and is_known and (number - times.numbers[0]) + (residual - times.residuals[0]) > 0:
        raise ValueError(f"`start` is {start!r}, after the first of `times`. Give an earlier one.")
    return Times(np.asarray(number), are_dates, np.asarray(residual))
