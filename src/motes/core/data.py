"""A series of observations, with its times and covariates."""

from collections.abc import Sequence
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32, PyTree

from motes.core import frames
from motes.core.columns import holds_dates, read_times, refuse
from motes.core.frames import Labels
from motes.runtime.tracing import is_traced

_FIELDS = ("observations", "inputs", "times", "time_errors", "start", "start_error", "length")


@final
@jax.tree_util.register_pytree_with_keys_class
class Data:
    """Observations with time first: one row is one step.

    Args:
        observations: An array, a list, a pandas or Polars series or frame, or a dict or tuple of
            them. NaN, None, `pd.NA` and masked entries are missing.
        times: Numbers or dates, one for each row. A date index, or a frame's only column of dates,
            serves if none are given. Rows are put in time order, and dates count in days from 1970.
        inputs: Covariates in any of the same forms, with nothing missing. They go with the
            observations by position. The model reads a row of them as `step.inputs`.
        start: The time at which the model's `initial` law holds, if that is before the first row.

    This is a pytree of arrays. It leaves its row labels behind when it passes into a JAX
    transformation, so that new dates compile nothing.
    """

    observations: PyTree
    inputs: PyTree
    times: Float[Array, " time"] | None
    time_errors: Float[Array, " time"] | None
    """What rounding took from each time. Gaps stay exact between times too large for float32."""
    start: Float[Array, ""] | None
    start_error: Float[Array, ""] | None
    length: Int32[Array, ""] | None
    """In a stack of series, how many rows are not padding."""
    labels: Labels

    def __init__(
        self, observations: Any, times: Any = None, inputs: Any = None, start: Any = None
    ) -> None:
        observations, times, labels = _find_times(observations, times, inputs)
        observations = _read_tree(observations, "observations", may_be_missing=True)
        inputs = _read_tree(inputs, "inputs", may_be_missing=False)
        numbers = times if times is None or is_traced(times) else _read_times(times, start)
        _check_lengths(observations=observations, inputs=inputs, times=numbers)
        if isinstance(numbers, np.ndarray):
            order = _time_order(numbers, np.asarray(frames.raw_values(times)))
            if order is not None:
                rows = (observations, inputs, numbers)
                observations, inputs, numbers = jax.tree.map(lambda leaf: leaf[order], rows)
                labels = labels.reordered(order)
        self.observations = jax.tree.map(_to_device, observations)
        self.inputs = jax.tree.map(_to_device, inputs)
        self.times, self.time_errors = _with_error(numbers)
        self.start, self.start_error = _with_error(_read_start(start, numbers))
        self.length = None
        self.labels = labels

    @classmethod
    def from_frame(
        cls, frame: Any, observations: Any, inputs: Any = None, time: Any = None, start: Any = None
    ) -> "Data":
        """Pick columns of a pandas or Polars frame.

        For `observations` and `inputs`, a name gives a scalar at each step, a list of names gives
        a vector, and a dict of either gives a dict. With no `time`, a date index serves, or the
        frame's only column of dates.
        """
        if not frames.is_frame(frame):
            raise TypeError(
                f"`frame` must be a pandas or Polars DataFrame, but got {type(frame).__name__}. "
                "Call .collect() on a lazy frame, and pass anything else to motes.Data(...)."
            )
        if time is None and not _is_dated(frames.index_of(frame)):
            time = frames.date_column(frame)
        index = frames.index_of(frame)
        if time is not None and time == getattr(index, "name", None):
            times = index
        else:
            times = None if time is None else frames.get_column(frame, time)
        return cls(frames.pick(frame, observations), times, frames.pick(frame, inputs), start)

    @classmethod
    def stack(cls, series: Sequence[Any]) -> "Data":
        """Several series as one batch for `jax.vmap`. Shorter ones are padded, to no effect."""
        members = [as_data(one) for one in series]
        if not members:
            raise ValueError("Data.stack needs at least one series.")
        longest = max(one.num_rows for one in members)
        padded = [one._padded(longest) for one in members]
        if len({str(jax.tree.map(jnp.shape, one.tree_flatten()[0])) for one in padded}) > 1:
            raise ValueError(
                "Series to stack may differ only in length. Give them the same columns, and "
                "either all or none of them times, inputs and a start."
            )
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *padded)

    @property
    def num_rows(self) -> int:
        return len(jax.tree.leaves(self.observations)[0])

    def _padded(self, num_rows: int) -> "Data":
        def repeat_last(leaf: Array) -> Array:
            return leaf[np.minimum(np.arange(num_rows), len(leaf) - 1)]

        per_row = (self.observations, self.inputs, self.times, self.time_errors)
        length = jnp.int32(self.num_rows) if self.length is None else self.length
        children = (*jax.tree.map(repeat_last, per_row), self.start, self.start_error, length)
        return Data.tree_unflatten(None, children)

    def tree_flatten(self) -> tuple[list[Any], None]:
        return [getattr(self, name) for name in _FIELDS], None

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Any]) -> "Data":
        data = object.__new__(cls)
        vars(data).update(zip(_FIELDS, children, strict=True), labels=Labels())
        return data

    def __repr__(self) -> str:
        shapes = {name: jax.tree.map(np.shape, getattr(self, name)) for name in _FIELDS[:3]}
        return f"Data({', '.join(f'{k}: {v}' for k, v in shapes.items() if v is not None)})"


def as_data(data: Any) -> Data:
    """Whatever was passed as `data`, as one series."""
    if not isinstance(data, Data):
        return Data(data)
    if data.length is not None and jnp.ndim(data.length):
        raise ValueError(
            "`data` is a stack of series. Map over it: jax.vmap(lambda one: ...)(data)."
        )
    return data


def _is_table(node: Any) -> bool:
    """Whether this is one column or matrix, as opposed to a container of them."""
    if isinstance(node, list):
        return not any(isinstance(item, dict) for item in node[:1])
    return type(node) is tuple and all(np.isscalar(item) or item is None for item in node)


def _is_dated(index: Any) -> bool:
    return index is not None and (index.dtype.kind == "m" or holds_dates(frames.raw_values(index)))


def _find_times(observations: Any, times: Any, inputs: Any) -> tuple[Any, Any, Labels]:
    """The observations less any column of dates, the times, and the user's labels for the rows."""
    tables = jax.tree.leaves((observations, inputs, times), is_leaf=_is_table)
    indices = [index for table in tables if (index := frames.index_of(table)) is not None]
    dated = [index for index in indices if _is_dated(index)]
    if not all(index.equals(dated[0]) for index in dated):
        raise ValueError(
            "The observations and inputs have different date indices, so their rows do not match. "
            "Join them in one frame, and use Data.from_frame."
        )
    if times is None and dated:
        times = dated[0]
    elif times is None and frames.is_frame(observations):
        name = frames.date_column(observations)
        if name is not None:
            times = frames.get_column(observations, name)
            others = [other for other in frames.column_names(observations) if other != name]
            observations = frames.pick(observations, others)
    library = next((frames.library_of(one) for one in tables if frames.is_table(one)), None)
    source = times if times is not None else next(iter(indices), None)
    return observations, times, frames.labels_from(None if is_traced(source) else source, library)


def _read_tree(tree: Any, name: str, *, may_be_missing: bool) -> PyTree:
    def read(path: Any, table: Any) -> Any:
        where = f"`{name}{jax.tree_util.keystr(path)}`"
        if isinstance(table, str | bytes) or hasattr(table, "__fspath__"):
            raise TypeError(
                f"{where} is the text {str(table)!r}. motes parses no files: read the series with "
                "pandas or Polars, and pass that."
            )
        array = jnp.asarray(table) if is_traced(table) else None
        if array is None:
            array = frames.read_table(table, where, may_be_missing=may_be_missing)
            _check_range(array, where)
        if array.ndim == 0:
            raise ValueError(f"{where} is a single value. Pass a series, with time first.")
        return array

    if isinstance(tree, list) and not _is_table(tree):
        tree = {name: [row.get(name) for row in tree] for name in tree[0]}
    return jax.tree.map_with_path(read, tree, is_leaf=_is_table)


def _check_range(array: np.ndarray, where: str) -> None:
    if array.dtype.kind == "f" and (large := np.abs(array) > np.finfo(_float()).max).any():
        problem = "is too large for float32. Rescale it, or set jax_enable_x64."
        refuse(where, array, int(np.argmax(large)), problem)


def _float() -> np.dtype:
    return jnp.result_type(float)


def _to_device(array: Any) -> Array:
    if isinstance(array, np.ndarray):
        limits = np.iinfo(jnp.result_type(int))
        whole = (
            array.dtype.kind in "biu" and limits.min <= array.min() and array.max() <= limits.max
        )
        return jnp.asarray(array.astype(limits.dtype if whole else _float()))
    return array.astype(float if jnp.issubdtype(array.dtype, jnp.floating) else int)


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


def _read_times(times: Any, start: Any) -> np.ndarray:
    name = getattr(times, "name", None)
    numbers, are_dates = read_times(
        frames.raw_values(times), f"column {name!r}" if name else "`times`"
    )
    if numbers.ndim != 1:
        raise ValueError(f"`times` has shape {numbers.shape}. Give one time for each row.")
    if start is not None and not is_traced(start) and holds_dates([start]) != are_dates:
        raise ValueError(f"`start` is {start!r}. Make it and `times` both dates or both numbers.")
    return numbers


def _time_order(numbers: np.ndarray, given: np.ndarray) -> np.ndarray | None:
    """The permutation that sorts the rows, or None if they are in order."""
    if np.all(np.diff(numbers) > 0):
        return None
    order = np.argsort(numbers, kind="stable")
    repeats = np.flatnonzero(np.diff(numbers[order]) == 0)
    if repeats.size:
        problem = (
            f"repeats the time of row {order[repeats[0]]}. Merge the two rows, or drop one; for "
            "several series in one table, split it first."
        )
        refuse("`times`", given, int(order[repeats[0] + 1]), problem)
    return order


def _read_start(start: Any, times: Any) -> Any:
    if start is None or is_traced(start):
        return start
    if np.ndim(start):
        raise ValueError(f"`start` has shape {np.shape(start)}. Give a single time.")
    (number,), _ = read_times([start], "`start`")
    if isinstance(times, np.ndarray) and number > times[0]:
        raise ValueError(f"`start` is {start!r}, after the first of `times`. Give an earlier one.")
    return np.asarray(number)


def _with_error(times: Any) -> tuple[Array | None, Array | None]:
    if times is None:
        return None, None
    rounded = times.astype(_float())
    return jnp.asarray(rounded), jnp.asarray((times - rounded).astype(_float()))
