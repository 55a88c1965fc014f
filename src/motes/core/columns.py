"""Reading one column of a user's data as numbers or as times. Nothing ambiguous is guessed."""

import datetime
import decimal
import numbers
import re
from typing import Any, NamedTuple, NoReturn

import numpy as np

from motes.core import spellings
from motes.runtime.warning import warn_once

_MISSING_MARKS = frozenset({"", ".", "na", "n/a", "nan", "null", "none", "<na>", "#n/a", "nat"})
_INTEGER = re.compile(r"[+-]?\d{1,18}", re.ASCII)
_NUMERAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d{2}(-\d{2}([T ]\d{2}.*)?)?", re.ASCII)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_OTHER_DATE = re.compile(
    rf"\d{{1,4}}[-/. ](\d{{1,2}}|{_MONTH})[-/. ]\d{{1,4}}|{_MONTH}[- ](\d{{1,2}},? )?\d{{2,4}}"
    r"|\d{4}[- ]?[qmw]\d{1,2}$|q\d[- ]\d{4}$|\d{4}/\d{1,2}$|\d{1,2}/\d{4}$",
    re.IGNORECASE,
)
_EPOCH = np.datetime64("1970-01-01")
_DAY = np.timedelta64(1, "D")


class Times(NamedTuple):
    """A column of times."""

    numbers: np.ndarray
    """In float64. Dates are days since 1970."""
    are_dates: bool
    residuals: np.ndarray = np.zeros(())
    """What float64 rounds away, which for a recent date is up to a third of a microsecond."""


def refuse(column: str, values: np.ndarray, place: int, problem: str) -> NoReturn:
    """Raise an error about entry `place` of the flattened values."""
    value = values.flat[place]
    value = value.item() if isinstance(value, np.generic) and values.dtype.kind != "M" else value
    row = np.unravel_index(place, values.shape)[0] if values.ndim else 0
    raise ValueError(f"In {column}, row {row} (counting from 0), the value {value!r} {problem}")


def _text(item: Any) -> str | None:
    if isinstance(item, bytes):
        item = item.decode(errors="replace")
    return item.strip() if isinstance(item, str) else None


def _is_missing(item: Any) -> bool:
    if (text := _text(item)) is not None:
        return text.lower() in _MISSING_MARKS
    if item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(item, numbers.Number | np.datetime64 | np.timedelta64) and bool(item != item)


def _as_array(values: Any, column: str) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        filled = np.asarray(values.data, object if values.mask.any() else None).copy()
        if values.mask.any():
            filled[values.mask] = None
        return filled
    if isinstance(values, list | tuple):
        rows = [_as_array(row, column)[()] if np.ma.isMaskedArray(row) else row for row in values]
        try:
            return np.asarray(rows)
        except ValueError:
            raise ValueError(
                f"The rows of {column} differ in length. Fill the gaps with NaN, or for several "
                "series use motes.Data.stack."
            ) from None
    return np.asarray(values)


def _as_duration(item: Any) -> np.timedelta64:
    return item.to_timedelta64() if hasattr(item, "to_timedelta64") else np.timedelta64(item)


def _number(values: np.ndarray, place: int, column: str) -> float:
    item = values.flat[place]
    if _is_missing(item):
        return np.nan
    if (text := _text(item)) is None:
        if isinstance(item, np.timedelta64 | datetime.timedelta):
            return float(_as_duration(item) / _DAY)
        if isinstance(item, numbers.Integral | np.bool_):
            return int(item)
        if isinstance(item, numbers.Real | decimal.Decimal):
            return float(item)
    elif _NUMERAL.fullmatch(text):
        return int(text) if _INTEGER.fullmatch(text) else float(text)
    elif text.lower().lstrip("+-") in ("inf", "infinity"):
        return np.inf
    if isinstance(item, datetime.date | np.datetime64) or looks_like_date(item):
        remedy = "Pass dates as the times: Data.from_frame(frame, observations=..., time=...)."
    else:
        remedy = (
            "Write plain numerals such as 1234.5, with no unit or thousands separator; for a "
            "decimal comma, read the file with decimal=','. Leave a missing value empty."
        )
    refuse(column, values, place, f"is not a number. {remedy}")


def read_numbers(values: Any, column: str, *, may_be_missing: bool) -> np.ndarray:
    """Numbers, with NaN for a gap and days for a duration. Whole columns of integers stay so."""
    given = array = _as_array(values, column)
    if array.dtype.kind == "m":
        array = array / _DAY
    if array.dtype.names:
        raise TypeError(f"{column} is a structured array. Pick its fields, as in array['name'].")
    if array.dtype.name == "bfloat16":
        array = array.astype(np.float32)
    if array.dtype.kind not in "biuf":
        array = np.array([_number(given, place, column) for place in range(given.size)])
        array = array.reshape(given.shape)
        array = array.astype(float) if array.dtype == object else array
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        if np.isinf(array).any():
            problem = "is infinite. Correct it, or replace it with NaN to mark it as missing."
            refuse(column, given, int(np.argmax(np.isinf(array))), problem)
        if not may_be_missing:
            problem = "is missing, and only observations may be. Fill it in, or drop the row."
            refuse(column, given, int(np.argmax(np.isnan(array))), problem)
    return array


def looks_like_date(item: Any) -> bool:
    """Whether this is a date, or text that was meant as one, readable or not."""
    if (text := _text(item)) is not None:
        return bool(_ISO_DATE.fullmatch(text) or _OTHER_DATE.match(text))
    return isinstance(item, datetime.date | np.datetime64) or hasattr(item, "to_timestamp")


def holds_dates(values: Any) -> bool:
    """Whether the first entry of a column that is not missing looks like a date."""
    array = np.asarray(values)
    if array.dtype.kind in "OSU":
        return looks_like_date(next((item for item in array.flat if not _is_missing(item)), None))
    return array.dtype.kind == "M"


def _since_1970(values: np.ndarray, place: int, column: str) -> np.timedelta64:
    item = values.flat[place]
    if _is_missing(item):
        return np.timedelta64("NaT", "D")
    if (text := _text(item)) is not None and _ISO_DATE.fullmatch(text):
        try:
            item = datetime.datetime.fromisoformat(f"{text}-01" if len(text) == 7 else text)
        except ValueError:
            refuse(column, values, place, "is not a day of the calendar. Correct it.")
    if hasattr(item, "to_timestamp"):
        item = item.to_timestamp()  # pyright: ignore[reportAttributeAccessIssue]
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if not isinstance(item, datetime.date | np.datetime64):
        problem = (
            "is not an ISO date. Write it as 2020-01-31, or say how to read it with "
            "pandas.to_datetime(..., format=...) or Polars' str.to_date(...)."
        )
        refuse(column, values, place, problem)
    since: Any = np.datetime64(item) - _EPOCH
    nanoseconds = getattr(item, "nanosecond", 0)
    return since + np.timedelta64(nanoseconds, "ns") if nanoseconds else since


def is_zoned(dates: Any) -> bool:
    """Whether a column of dates says which time zone it is in."""
    first = next(iter(dates))
    if (text := _text(first)) is not None:
        return bool(re.search(r":\d\d(\.\d+)?(Z|[+-]\d\d(:?\d\d)?)$", text))
    return getattr(first, "tzinfo", None) is not None


def _in_days(durations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In float64, and what that rounds away."""
    days = durations / _DAY
    if np.isnan(days).any():
        return days, days
    whole, rest = np.divmod(durations, _DAY)
    return days, (whole - days) + rest / _DAY


def _numeric_times(array: np.ndarray, column: str) -> tuple[np.ndarray, np.ndarray]:
    values = read_numbers(array, column, may_be_missing=True)
    is_whole = values.dtype.kind in "iu" and values.size > 0
    if is_whole and spellings.DAYS.fits(values):
        problem = (
            "may be a date or a number. Convert the column with pandas.to_datetime(..., "
            "format='%Y%m%d'), or for numbers, to floats."
        )
        refuse(column, array, 0, problem)
    if values.ndim == 1 and (fault := spellings.packing_fault(values)):
        warn_once("spelling", f"The times in {column} {fault}")
    rounded = values.astype(np.float64)
    if not is_whole:
        return rounded, np.zeros_like(rounded)
    return rounded, (values.astype(np.int64) - rounded.astype(np.int64)).astype(np.float64)


def read_times(values: Any, column: str) -> Times:
    """Numbers, dates or durations. None may be missing."""
    array = durations = _as_array(values, column)
    are_dates = holds_dates(array)
    if array.size and all(isinstance(item, datetime.timedelta) for item in array.flat):
        durations = np.array(list(map(_as_duration, array.flat)))
    elif array.dtype.kind == "M":
        durations = array - _EPOCH
    elif are_dates:
        durations = np.array([_since_1970(array, place, column) for place in range(array.size)])
    found = _in_days(durations) if durations.dtype.kind == "m" else _numeric_times(array, column)
    days, residuals = (np.reshape(part, array.shape) for part in found)
    if np.isnan(days).any():
        problem = "is missing, and every row needs a time. Fill it in, or drop the row."
        refuse(column, array, int(np.argmax(np.isnan(days))), problem)
    return Times(days, are_dates, residuals)
