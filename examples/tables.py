"""The one reader of the examples' files, which takes a table as people and spreadsheets save it."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd

MISSING = ["", ".", "na", "n/a", "nan", "null", "#n/a"]
SUMMARY = re.compile(r"(grand )?totals?\b|sum$|mean$|average$", re.IGNORECASE)
# A spreadsheet's error, such as #N/A or #DIV/0!, is a cell of a row and starts no comment.
COMMENT = re.compile(r"#(?!(N/A|DIV/0!|NAME\?|(NULL|NUM|REF|VALUE|SPILL|CALC)!|#{2,}[,;\t|]))")
UTF_16 = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def read(path, time, numbers, labels=(), *, needs_time=True):
    """The named columns, with the rows in the order of `time`, which holds numbers or ISO dates.

    It finds the header, the delimiter and the encoding, and leaves out blank rows and totals.
    Anything that it cannot be sure of ends the program with the line and the remedy.
    """
    try:
        lines = _lines(Path(path).read_bytes())
        required = [*[time] * needs_time, *numbers, *labels]
        text = _cells(lines, required, [time, *numbers, *labels])
        frame = text.assign(**{name: _numbers(text[name]) for name in numbers})
        if len(frame) > 3 and _is_total(frame, numbers, time):
            frame = frame[:-1]
        if time not in frame:
            return frame.reset_index(drop=True)
        frame = frame.assign(**{time: _times(frame[time])})
        return frame.sort_values(time, kind="stable", ignore_index=True)
    except (OSError, ValueError, csv.Error) as error:
        raise SystemExit(f"Cannot read {path}: {error}") from None


def _lines(contents):
    try:
        text = contents.decode("utf-16" if contents.startswith(UTF_16) else "utf-8-sig")
    except UnicodeDecodeError:
        text = contents.decode("cp1252")
    return text.splitlines()


def _split(line, delimiter):
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _cells(lines, required, wanted):
    """The wanted columns as text, by the numbers of their lines."""
    for start, line in enumerate(lines[:50], 1):
        for delimiter in ",;\t| ":
            header = [cell.lower() for cell in _split(line, delimiter)]
            if all(name.lower() in header for name in required):
                return _body(lines, start, header, delimiter, wanted)
    raise ValueError(f"no line names the columns {required}. Give the file such a header.")


def _body(lines, start, header, delimiter, wanted):
    places = {name: header.index(name.lower()) for name in wanted if name.lower() in header}
    if twice := [name for name in places if header.count(name.lower()) > 1]:
        raise ValueError(f"two columns are called {twice[0]!r}. Rename one.")
    rows = {}
    for number, line in enumerate(lines[start:], start + 1):
        cells = _split(line, delimiter)
        is_header = [cell.lower() for cell in cells] == header
        if not any(cells) or is_header or COMMENT.match(line) or any(map(SUMMARY.match, cells)):
            continue
        if any(cells[len(header) :]) or len(cells) <= max(places.values()):
            raise ValueError(
                f"line {number} has {len(cells)} cells, and the header has {len(header)}. Mend or "
                "delete that line."
            )
        rows[number] = {name: cells[place] for name, place in places.items()}
    if not rows:
        raise ValueError("it has a header, and no rows.")
    return pd.DataFrame.from_dict(rows, orient="index")


def _numbers(column):
    text = column.mask(column.str.lower().isin(MISSING))
    commas = text.str.extract(r"^[+-]?\d*,(\d+)(?:[eE][+-]?\d+)?$")[0].dropna()
    # A comma that always has three digits after it may separate thousands.
    if (commas.str.len() != 3).any() and not text.str.contains(".", regex=False).any():
        text = text.str.replace(",", ".")
    values = pd.to_numeric(text, errors="coerce")
    if (unread := text.notna() & ~np.isfinite(values)).any():
        _refuse(column, unread, "is no number. Write it as 1234.5, or leave it empty")
    return values


def _times(column):
    if (absent := column.str.lower().isin(MISSING)).any():
        _refuse(column, absent, "is no time. Fill it in, or delete the line")
    if not column.str.match(r"\d{4}-\d\d").any():
        if (unread := column.str.contains(r"\d[-/. ]\w+[-/. ]\d|[a-df-z]", case=False)).any():
            _refuse(column, unread, "is no number, nor a date such as 1981-10-02. Write it so")
        return _numbers(column)
    dates = pd.to_datetime(column, format="ISO8601", errors="coerce")
    if dates.isna().any():
        _refuse(column, dates.isna(), "is no date such as 1981-10-02. Write it so")
    return dates


def _is_total(frame, numbers, time):
    """Whether the last row has no time, and holds the sums of the others."""
    last, sums = frame[list(numbers)].iloc[-1], frame[list(numbers)][:-1].sum()
    has_time = time in frame and frame[time].iloc[-1] != ""
    return not has_time and last.notna().any() and np.allclose(last.fillna(sums), sums, rtol=1e-4)


def _refuse(column, is_bad, problem):
    line = is_bad.idxmax()
    raise ValueError(f"in line {line}, {column[line]!r} in the column {column.name!r} {problem}.")
