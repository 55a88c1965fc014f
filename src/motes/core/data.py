"""A series of observations, with its times and covariates."""

import contextlib
import copy
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, PyTree

from motes.core import frames
from motes.core.columns import Times
from motes.core.frames import Labels
from motes.core.naming import Columns, in_order, of_inputs, of_observations
from motes.core.reading import read_rows
from motes.runtime.settings import usual_settings
from motes.runtime.tracing import is_traced
from motes.runtime.warning import one_call

_PER_ROW = ("observations", "inputs", "times", "time_errors", "time_residuals")
_FIELDS = (*_PER_ROW, "start", "start_error", "start_residual", "length")


class ManySeries:
    """The base of `Panel`, by which anything that reads one series knows to refuse it."""


@final
@jax.tree_util.register_pytree_with_keys_class
class Data:
    """Observations with time first: one row is one step.

    Args:
        observations: An array, a list, a series or frame of pandas, Polars, xarray or Arrow, or a
            dict or tuple of them. NaN, None, `pd.NA` and masked entries are missing.
        times: Numbers or dates, one for each row. A date index, or a frame's only column of dates,
            serves if none are given. Rows are put in time order, and dates count in days from 1970.
        inputs: Covariates in any of the same forms, with nothing missing. They go with the
            observations by position. The model reads a row of them as `step.inputs`.
        start: The time at which the model's `initial` law holds, if that is before the first row.

    This is a pytree of arrays. It leaves its row labels behind when it passes into a JAX
    transformation, so that new dates compile nothing. A forecast, a resumed run or a stack matches
    its columns to those of other rows by name, and the names of its inputs stay with it.
    """

    observations: PyTree
    inputs: PyTree
    times: Float[Array, " time"] | None
    time_errors: Float[Array, " time"] | None
    """What rounding took from each time."""
    time_residuals: Float[Array, " time"] | None
    """What it took from that error. The three together hold a date to under a nanosecond."""
    start: Float[Array, ""] | None
    start_error: Float[Array, ""] | None
    start_residual: Float[Array, ""] | None
    length: Int32[Array, ""] | None
    """In a stack of series, how many rows are not padding."""
    labels: Labels
    columns: Columns = ()

    @usual_settings()
    def __init__(
        self, observations: Any, times: Any = None, inputs: Any = None, start: Any = None
    ) -> None:
        if isinstance(observations, Data):
            raise TypeError("`observations` is already a Data. Build one from the series itself.")
        if isinstance(observations, ManySeries):
            raise TypeError(
                "This takes one series, and was given a Panel. Only motes.log_likelihood, "
                "motes.fit, motes.profile and motes.posterior take a panel. Pass "
                "panel.series(label) as the data, and panel.select(model, label) as the model."
            )
        rows = read_rows(observations, times, inputs, start)
        self.observations = jax.tree.map(_to_device, rows.observations)
        self.inputs = jax.tree.map(_to_device, rows.inputs)
        self.times, self.time_errors, self.time_residuals = _in_three_words(rows.times)
        self.start, self.start_error, self.start_residual = _in_three_words(rows.start)
        self.length, self.labels, self.columns = None, rows.labels, rows.columns

    @classmethod
    def from_frame(
        cls, frame: Any, observations: Any, inputs: Any = None, time: Any = None, start: Any = None
    ) -> "Data":
        """Pick columns of a pandas or Polars frame.

        For `observations` and `inputs`, a name gives a scalar at each step, a list of names gives
        a vector, and a dict of either gives a dict. With no `time`, a date index serves, or the
        frame's only column of dates.
        """
        frame = frames.as_frame(frame, "motes.Data(...)")
        index = frames.index_of(frame)
        if time is None and not frames.is_dated(index):
            time = frames.date_column(frame)
            if time is None:
                frames.warn_of_order(frame)
        if time is None or not isinstance(time, Hashable) or frames.is_series(time):
            times = time
        else:
            times = index if time == getattr(index, "name", None) else frames.pick(frame, time)
        with one_call():
            return cls(frames.pick(frame, observations), times, frames.pick(frame, inputs), start)

    @classmethod
    @usual_settings()
    def stack(cls, series: Sequence[Any]) -> "Data":
        """Several series as one batch for `jax.vmap`.

        Shorter ones are padded. That changes no result, and per-step results hold 0 there.
        """
        if not isinstance(series, list | tuple) or not series:
            raise ValueError("Data.stack takes a list of one or more series.")
        require_same_columns(series)
        members = all_matched([as_data(one) for one in series])
        longest = max(one.num_rows for one in members)
        padded = [padded_to(one, longest) for one in members]
        if len({str(jax.tree.map(jnp.shape, one.tree_flatten()[0])) for one in padded}) > 1:
            raise ValueError(
                "Series to stack may differ only in length. Give them the same columns, and "
                "either all or none of them times, inputs and a start."
            )
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *padded)

    @property
    def num_rows(self) -> int:
        return len(jax.tree.leaves(self.observations)[0])

    def tree_flatten(self) -> tuple[list[Any], Columns]:
        return [getattr(self, name) for name in _FIELDS], of_inputs(self.columns)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Columns]:
        keys = map(jax.tree_util.GetAttrKey, _FIELDS)
        return list(zip(keys, self.tree_flatten()[0], strict=True)), of_inputs(self.columns)

    @classmethod
    def tree_unflatten(cls, columns: Columns, children: Sequence[Any]) -> "Data":
        data = object.__new__(cls)
        vars(data).update(zip(_FIELDS, children, strict=True), labels=Labels(), columns=columns)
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


def require_same_columns(series: Iterable[Any]) -> None:
    if len({frozenset(frames.column_names(one)) for one in series if frames.is_frame(one)}) > 1:
        raise ValueError("The frames to stack differ in their columns. Give all the same names.")


def replaced(data: Data, **fields: Any) -> Data:
    other = copy.copy(data)
    vars(other).update(fields)
    return other


def matched(data: Data, columns: Columns) -> Data:
    """The same series, with its columns in the order of these, whose names it takes."""
    arrays = {
        role: in_order(getattr(data, role), role, data.columns, columns)
        for role in ("observations", "inputs")
    }
    columns = tuple((dict(data.columns) | dict(columns)).items())
    labels = data.labels._replace(columns=of_observations(columns) or data.labels.columns)
    return replaced(data, **arrays, columns=columns, labels=labels)


def all_matched(series: Sequence[Data]) -> list[Data]:
    """The series, with their columns in the order of the first that names them."""
    columns = {path: names for one in reversed(series) for path, names in one.columns}
    common = tuple(sorted(columns.items()))
    return [replaced(matched(one, common), columns=common) for one in series]


def padded_to(data: Data, num_rows: int) -> Data:
    """The same series, with room for so many rows."""

    def repeat_last(leaf: Array) -> Array:
        return leaf[np.minimum(np.arange(num_rows), len(leaf) - 1)]

    length = jnp.int32(data.num_rows) if data.length is None else data.length
    return replaced(
        data, **jax.tree.map(repeat_last, _per_row(data)), length=length, labels=Labels()
    )


def _per_row(data: Data) -> PyTree:
    return {name: getattr(data, name) for name in _PER_ROW}


def joined(data: Data, more: Data, num_rows: int) -> Data:
    """One series and then another, with room for so many rows."""
    shapes = [str(jax.tree.map(lambda x: x.shape[1:], _per_row(one))) for one in (data, more)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            "`data` must carry on the rows that `state` has seen. Give it the same columns, and "
            "times and inputs if and only if those had them."
        )
    data, more = padded_to(data, num_rows), padded_to(more, more.num_rows)
    start, count = data.length, more.length
    assert start is not None
    assert count is not None

    def written(old: Array, new: Array) -> Array:
        dtype = jnp.result_type(old, new)  # A gap makes a column of counts floating.
        return lax.dynamic_update_slice_in_dim(old.astype(dtype), new.astype(dtype), start, 0)

    per_row = jax.tree.map(written, _per_row(data), _per_row(more))
    return replaced(data, **per_row, length=start + count)


def _converted(array: Any, dtype: type | None = None) -> Array:
    """A JAX array. Known values stay known under `jit`, so that they can still be checked."""
    with contextlib.nullcontext() if is_traced(array) else jax.ensure_compile_time_eval():
        return jnp.asarray(array) if dtype is None else array.astype(dtype)


def _to_device(array: Any) -> Array:
    if isinstance(array, np.ndarray):
        limits = np.iinfo(jnp.result_type(int))
        whole = (
            array.dtype.kind in "biu" and limits.min <= array.min() and array.max() <= limits.max
        )
        return _converted(array.astype(limits.dtype if whole else jnp.result_type(float)))
    return _converted(array, float if jnp.issubdtype(array.dtype, jnp.floating) else int)


def _in_three_words(times: Times | None) -> tuple[Array, ...] | tuple[None, ...]:
    if times is None:
        return None, None, None
    dtype = jnp.result_type(float)
    rounded = times.numbers.astype(dtype)
    error = (times.numbers - rounded).astype(dtype)
    residual = (((times.numbers - rounded) - error) + times.residuals).astype(dtype)
    return tuple(map(_converted, (rounded, error, residual)))
