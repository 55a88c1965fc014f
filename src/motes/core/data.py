"""A series of observations, with its times and covariates."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, PyTree

from motes.core import frames
from motes.core.frames import Labels
from motes.core.reading import read_rows

_FIELDS = ("observations", "inputs", "times", "time_errors", "start", "start_error", "length")


class ManySeries:
    """The base of `Panel`, by which anything that reads one series knows to refuse it."""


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
        if isinstance(observations, Data):
            raise TypeError("`observations` is already a Data. Build one from the series itself.")
        if isinstance(observations, ManySeries):
            raise TypeError(
                "This takes one series, and was given a Panel. Only motes.log_likelihood, "
                "motes.fit and motes.profile take a panel. Pass panel.series(label) as the data, "
                "and panel.select(model, label) as the model."
            )
        rows = read_rows(observations, times, inputs, start)
        self.observations = jax.tree.map(_to_device, rows.observations)
        self.inputs = jax.tree.map(_to_device, rows.inputs)
        self.times, self.time_errors = _with_error(rows.times)
        self.start, self.start_error = _with_error(rows.start)
        self.length = None
        self.labels = rows.labels

    @classmethod
    def from_frame(
        cls, frame: Any, observations: Any, inputs: Any = None, time: Any = None, start: Any = None
    ) -> "Data":
        """Pick columns of a pandas or Polars frame.

        For `observations` and `inputs`, a name gives a scalar at each step, a list of names gives
        a vector, and a dict of either gives a dict. With no `time`, a date index serves, or the
        frame's only column of dates.
        """
        frames.require_frame(frame, "motes.Data(...)")
        index = frames.index_of(frame)
        if time is None and not frames.is_dated(index):
            time = frames.date_column(frame)
        if time is None or not isinstance(time, Hashable) or frames.is_series(time):
            times = time
        else:
            times = index if time == getattr(index, "name", None) else frames.pick(frame, time)
        return cls(frames.pick(frame, observations), times, frames.pick(frame, inputs), start)

    @classmethod
    def stack(cls, series: Sequence[Any]) -> "Data":
        """Several series as one batch for `jax.vmap`.

        Shorter ones are padded. That changes no result, and per-step results hold 0 there.
        """
        if not isinstance(series, list | tuple) or not series:
            raise ValueError("Data.stack takes a list of one or more series.")
        require_same_columns(series)
        members = [as_data(one) for one in series]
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


def require_same_columns(series: Iterable[Any]) -> None:
    if len({tuple(frames.column_names(one)) for one in series if frames.is_frame(one)}) > 1:
        raise ValueError("The frames to stack differ in their columns. Give all the same order.")


def padded_to(data: Data, num_rows: int) -> Data:
    """The same series, with room for so many rows."""

    def repeat_last(leaf: Array) -> Array:
        return leaf[np.minimum(np.arange(num_rows), len(leaf) - 1)]

    length = jnp.int32(data.num_rows) if data.length is None else data.length
    per_row = jax.tree.map(repeat_last, _per_row(data))
    return Data.tree_unflatten(None, (*per_row, data.start, data.start_error, length))


def _per_row(data: Data) -> PyTree:
    return data.observations, data.inputs, data.times, data.time_errors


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
    return Data.tree_unflatten(None, (*per_row, data.start, data.start_error, start + count))


def with_times(data: Data, times: Array, errors: Array) -> Data:
    """The same rows at these times, which may be traced."""
    timed = Data.tree_unflatten(None, data.tree_flatten()[0])
    timed.times, timed.time_errors = times, errors
    return timed


def _to_device(array: Any) -> Array:
    if isinstance(array, np.ndarray):
        limits = np.iinfo(jnp.result_type(int))
        whole = (
            array.dtype.kind in "biu" and limits.min <= array.min() and array.max() <= limits.max
        )
        return jnp.asarray(array.astype(limits.dtype if whole else jnp.result_type(float)))
    return array.astype(float if jnp.issubdtype(array.dtype, jnp.floating) else int)


def _with_error(times: Any) -> tuple[Array | None, Array | None]:
    if times is None:
        return None, None
    rounded = times.astype(jnp.result_type(float))
    return jnp.asarray(rounded), jnp.asarray((times - rounded).astype(jnp.result_type(float)))
