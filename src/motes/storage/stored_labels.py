"""Dates, and the pandas and Polars objects that label rows, as plain values and arrays."""

import contextlib
import datetime
import decimal
import importlib
import io
import sys
import zoneinfo
from typing import Any

import numpy as np

from motes.storage import stored_arrow
from motes.storage.archive import StoredFileError

Parts = tuple[str, list[Any]]


def split(value: Any) -> Parts | None:
    """The kind of a label or a column of labels, and its simpler parts. None for anything else."""
    library = type(value).__module__.partition(".")[0]
    if library == "pandas":
        return _split_pandas(value, sys.modules["pandas"])
    if library == "polars" and isinstance(value, sys.modules["polars"].Series):
        # Arrow's stream is a stable format that has every Polars type but Python objects.
        stream = value.to_frame().write_ipc_stream(None).getvalue()
        return "polars.Series", [np.frombuffer(stream, np.uint8)]
    match value:
        case datetime.datetime():
            return "datetime", [value.replace(tzinfo=None).isoformat(), value.tzinfo, value.fold]
        case datetime.date():
            return "date", [value.isoformat()]
        case datetime.time():
            return "time", [value.isoformat()]
        case datetime.timedelta():
            return "timedelta", [value.days, value.seconds, value.microseconds]
        case datetime.tzinfo():
            return _split_zone(value)
        case decimal.Decimal():
            return "decimal", [str(value)]
    return None


def _split_zone(zone: datetime.tzinfo) -> Parts:
    # zoneinfo, pytz and dateutil each keep the name in their own place.
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name := name or getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]:
        return "zone", [name]
    if (offset := zone.utcoffset(None)) is None:
        raise TypeError(
            f"The time zone {zone!r} has no name to save. Convert the dates to a named one, as "
            'with .tz_convert("Europe/Paris").'
        )
    return "offset", [offset]


def _split_pandas(value: Any, pd: Any) -> Parts | None:
    if value is pd.NA or value is pd.NaT:
        return "pandas.NA" if value is pd.NA else "pandas.NaT", []
    match value:
        case pd.Timestamp():
            return "pandas.Timestamp", [value.to_datetime64(), value.tz]
        case pd.Timedelta():
            return "pandas.Timedelta", [value.to_timedelta64()]
        case pd.Period():
            return "pandas.Period", [value.ordinal, value.freqstr]
        case pd.Interval():
            return "pandas.Interval", [value.left, value.right, value.closed]
        case pd.RangeIndex():
            return "pandas.RangeIndex", [value.start, value.stop, value.step, value.name]
        case pd.MultiIndex():
            return "pandas.MultiIndex", [list(value.levels), list(value.codes), list(value.names)]
        case pd.Index():
            step = value.freqstr if value.dtype.kind in "mM" and hasattr(value, "freq") else None
            return "pandas.Index", [value.array, value.name, step]
        case pd.Categorical():
            return "pandas.Categorical", [value.codes, value.categories, value.ordered]
        case pd.arrays.DatetimeArray():
            in_utc = value if value.tz is None else value.tz_convert(None)
            return "pandas.DatetimeArray", [in_utc.to_numpy(), value.tz]
        case pd.arrays.PeriodArray():
            return "pandas.PeriodArray", [value.asi8, str(value.dtype)]
        case pd.arrays.IntervalArray():
            return "pandas.IntervalArray", [value.left, value.right, value.closed]
        case pd.api.extensions.ExtensionArray():
            if type(value) in (pd.arrays.NumpyExtensionArray, pd.arrays.TimedeltaArray):
                return "pandas.NumpyArray", [np.asarray(value)]
            return "pandas.array", [list(value.astype(object)), str(value.dtype)]
    return None


def join(kind: str, parts: list[Any]) -> Any:
    """The inverse of `split`.

    Each part must have the type that `split` gives it. The compiled code of pandas trusts its
    arguments, and a number in place of a column can crash the process.
    """
    match kind, *parts:
        case "datetime", str(text), datetime.tzinfo() | None as zone, int(fold):
            return datetime.datetime.fromisoformat(text).replace(tzinfo=zone, fold=fold)
        case "date", str(text):
            return datetime.date.fromisoformat(text)
        case "time", str(text):
            return datetime.time.fromisoformat(text)
        case "timedelta", int(days), int(seconds), int(microseconds):
            return datetime.timedelta(days, seconds, microseconds)
        case "zone", str(name):
            try:
                return zoneinfo.ZoneInfo(name)
            except zoneinfo.ZoneInfoNotFoundError:
                raise StoredFileError(
                    f"The file has dates in the time zone {name}, which is not known here. "
                    "Install the zones: pip install --upgrade tzdata"
                ) from None
        case "offset", datetime.timedelta() as offset:
            return datetime.timezone(offset)
        case "decimal", str(text):
            return decimal.Decimal(text)
        case "polars.Series", stream if _is_column(stream, "u"):
            stored_arrow.check_sizes(contents := stream.tobytes())
            return _library("polars").read_ipc_stream(io.BytesIO(contents)).to_series()
    if kind.startswith("pandas."):
        return _join_pandas(kind, parts, _library("pandas"))
    raise _malformed(kind)


def _is_column(part: Any, kinds: str) -> bool:
    """Whether the part is a plain array with one axis, of one of these kinds of dtype."""
    return type(part) is np.ndarray and part.ndim == 1 and part.dtype.kind in kinds


def _malformed(kind: str) -> ValueError:
    return ValueError(f"no label of the kind {kind} has such parts")


def _join_pandas(kind: str, parts: list[Any], pd: Any) -> Any:
    def in_zone(times: Any, zone: Any) -> Any:
        return times if zone is None else times.tz_localize("UTC").tz_convert(zone)

    match kind.removeprefix("pandas."), *parts:
        case ("NA",):
            return pd.NA
        case ("NaT",):
            return pd.NaT
        case "Timestamp", np.datetime64() as time, datetime.tzinfo() | None as zone:
            return in_zone(pd.Timestamp(time), zone)
        case "Timedelta", np.timedelta64() as gap:
            return pd.Timedelta(gap)
        case "Period", int(ordinal), str(step):
            return pd.Period(ordinal=ordinal, freq=step)
        case "Interval", left, right, str(closed):
            return pd.Interval(left, right, closed)
        case "RangeIndex", int(start), int(stop), int(step), name:
            return pd.RangeIndex(start, stop, step, name=name)
        case "MultiIndex", list(levels), list(codes), list(names):
            are_indexes = all(isinstance(level, pd.Index) for level in levels)
            if are_indexes and all(_is_column(column, "i") for column in codes):
                return pd.MultiIndex(levels, codes, names=names)
        case "Index", pd.api.extensions.ExtensionArray() as values, name, str() | None as step:
            dtype = getattr(values.dtype, "numpy_dtype", None)
            dtype = dtype if type(values) is pd.arrays.NumpyExtensionArray else None
            index = pd.Index(values, dtype=dtype, name=name, tupleize_cols=False)
            if step is not None:
                with contextlib.suppress(ValueError):  # Its name leaves out any custom holidays.
                    index = type(index)(index, freq=step)
            return index
        case "Categorical", codes, pd.Index() as categories, ordered if _is_column(codes, "i"):
            return pd.Categorical.from_codes(codes, categories, ordered)
        case "DatetimeArray", times, datetime.tzinfo() | None as zone if _is_column(times, "M"):
            return in_zone(pd.array(times), zone)
        case "PeriodArray", ordinals, str(dtype) if _is_column(ordinals, "i"):
            return pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(dtype))
        case "IntervalArray", pd.Index() as left, pd.Index() as right, str(closed):
            return pd.arrays.IntervalArray.from_arrays(left, right, closed)
        case "NumpyArray", values if _is_column(values, "biufcmMOSU"):
            return pd.array(values, dtype=values.dtype)
        case "array", list(values), str(dtype):
            # A dtype of NumPy's could claim any size for each item.
            if isinstance(
                dtype := pd.api.types.pandas_dtype(dtype), pd.api.extensions.ExtensionDtype
            ):
                return pd.array(values, dtype=dtype)
    raise _malformed(kind)


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise StoredFileError(
            f"The file's rows are labelled with {name}. Install it: pip install {name}"
        ) from None
