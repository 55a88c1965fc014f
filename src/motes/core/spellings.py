"""Numbers and text that were probably meant as dates, though they cannot be read as such."""

import re
from typing import Any, NamedTuple

import numpy as np

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = re.compile(rf"(?<![a-z])({'|'.join(_MONTHS)})[a-z]*", re.IGNORECASE)
_NAME_OF_TIMES = re.compile(
    r"(?<![a-z])(date|datetime|time|timestamp|day|week|month|quarter|year|period|t)s?(?![a-z])",
    re.IGNORECASE,
)
_FIRST_YEAR, _LAST_YEAR = 1800, 2199
# Excel counts days from 1900. These are about the years from 1955 to 2064.
_FIRST_SERIAL, _LAST_SERIAL = 20_000, 60_000


class Spelling(NamedTuple):
    """A way to pack a date into the digits of one number."""

    name: str
    format: str
    """For `pandas.to_datetime`, of the number's text followed by `suffix`."""
    fields: tuple[tuple[int, int, int], ...]
    """The digits, the least and the greatest value of each field that follows the year."""
    suffix: str = ""

    def fits(self, values: np.ndarray) -> bool:
        for digits, least, greatest in reversed(self.fields):
            values, field = np.divmod(values, 10**digits)
            if field.min() < least or field.max() > greatest:
                return False
        return bool(values.min() >= _FIRST_YEAR and values.max() <= _LAST_YEAR)

    def rolls_over(self, values: np.ndarray) -> bool:
        """Whether the gaps are in different fields, so that they are no multiples of one unit."""
        units = 10 ** np.cumsum([digits for digits, *_ in reversed(self.fields)])
        changes = np.diff(np.sort(values)[:, None] // units, axis=0) != 0
        return len(np.unique(changes.sum(1))) > 1

    def remedy(self) -> str:
        if not self.format:
            return "Write the times as year + (quarter - 1) / 4"
        text = "column.astype(int).astype(str)" + (f" + {self.suffix!r}" * bool(self.suffix))
        return f"Convert them with pandas.to_datetime({text}, format={self.format!r})"


_MONTH, _DAY, _HOUR, _SIXTY = (2, 1, 12), (2, 1, 31), (2, 0, 24), (2, 0, 59)
DAYS = Spelling("YYYYMMDD", "%Y%m%d", (_MONTH, _DAY))
_SPELLINGS = (
    Spelling("YYYYQ, a year and a quarter", "", ((1, 1, 4),)),
    Spelling("YYYYMM, a year and a month", "%Y%m", (_MONTH,)),
    Spelling("YYYYWW, a year and a week", "%G%V%u", ((2, 0, 53),), "1"),
    Spelling("YYYYDDD, a year and a day", "%Y%j", ((3, 1, 366),)),
    DAYS,
    Spelling("YYYYMMDDHH", "%Y%m%d%H", (_MONTH, _DAY, _HOUR)),
    Spelling("YYYYMMDDHHMM", "%Y%m%d%H%M", (_MONTH, _DAY, _HOUR, _SIXTY)),
    Spelling("YYYYMMDDHHMMSS", "%Y%m%d%H%M%S", (_MONTH, _DAY, _HOUR, _SIXTY, _SIXTY)),
)


def _whole(values: np.ndarray) -> np.ndarray | None:
    is_whole = values.dtype.kind in "iuf" and np.all(np.abs(values) < 1e15)
    if is_whole and np.all(np.abs(values - np.round(values)) < 1e-6):
        return np.round(values).astype(np.int64)
    return None


def packing_fault(times: np.ndarray) -> str | None:
    """What is wrong with these numbers as times, if they are packed dates with false gaps."""
    for scale in (1, 100):
        if len(times) < 2 or (values := _whole(times * scale)) is None:
            continue
        fitting = [one for one in _SPELLINGS if one.fits(values)]
        if scale == 100:
            # Steps of a quarter, or of a half, of a year fill it as no months or weeks do.
            fitting = fitting if np.gcd.reduce(values % 100) == 1 else []
        for spelling in fitting:
            # Two rows alone have no other gap to compare with.
            if spelling.rolls_over(values) or (len(values) == 2 and np.ptp(values) > 47):
                point = " with a point after the year" * (scale == 100)
                remedy = spelling.remedy().replace("column", "(100 * column).round()", scale - 1)
                return (
                    f"seem to be dates that are spelt {spelling.name}{point}. Read as numbers, "
                    f"they have gaps of up to {np.diff(np.sort(times)).max():g}. {remedy}; or, if "
                    "they are numbers, subtract the first from them all."
                )
    return None


def _rank_of_text(item: Any) -> int | None:
    """A number that rises with the date, for text that holds a month's name and a year."""
    if not isinstance(item, str):
        return None
    if item.strip().isdigit():
        return int(item)
    month, runs = _MONTH_NAME.search(item), re.findall(r"\d+", re.sub(r"\d\d?(:\d\d)+", "", item))
    if month is None or not 1 <= len(runs) <= 3:
        return None
    year = next((run for run in runs if len(run) == 4), runs[-1])
    runs.remove(year)
    day = int(runs[0]) if runs else 1
    full = int(year) + (len(year) == 2) * (1900 if int(year) > 68 else 2000)
    return 10_000 * full + 100 * (1 + _MONTHS.index(month[1].lower())) + day


def are_dates_out_of_order(values: np.ndarray, name: Any) -> bool:
    """Whether a column that is not read as times seems to hold dates, and these do not rise."""
    if values.ndim != 1 or len(values) < 2:
        return False
    if values.dtype.kind in "OU":
        if _rank_of_text(values[0]) is None:
            return False
        values = np.array([rank for rank in map(_rank_of_text, values) if rank is not None])
    if values.dtype.kind not in "iuf" or not np.any((gaps := np.diff(values.astype(float))) < 0):
        return False
    whole = _whole(values)
    if whole is not None and any(one.fits(whole) for one in _SPELLINGS[1:]):
        return bool(np.all(gaps <= 0) or whole.min() > 1e7)
    is_serial = values.min() > _FIRST_SERIAL and values.max() < _LAST_SERIAL
    is_named = isinstance(name, str) and _NAME_OF_TIMES.search(name) is not None
    is_regular = len(gaps) > 1 and gaps.min() >= 5 * gaps.max()
    return bool(np.all(gaps < 0) and (is_named or (is_serial and is_regular)))
