"""What all figures share: axes, the user's row labels along them, and entries by name."""

import datetime
import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from jaxtyping import PyTree

from motes.core import extras
from motes.core.frames import Labels
from motes.core.naming import Columns, observed_names
from motes.core.results import Result, tree_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

Kind = TypeVar("Kind", bound=Result)

_MOST_LISTED = 12


def matplotlib(module: str) -> Any:
    return extras.imported(f"matplotlib.{module}", "motes.plot", "plot")


def checked(result: Any, kinds: tuple[type[Kind], ...], verbs: str) -> Kind:
    if not isinstance(result, kinds):
        raise TypeError(f"This figure takes the result of {verbs}, not a {type(result).__name__}.")
    result._require_single()
    return result


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        return matplotlib("pyplot").subplots(layout="constrained")[1]
    if not isinstance(ax, matplotlib("axes").Axes):
        raise TypeError(
            f"`ax` must be one matplotlib Axes, as from plt.subplots()[1], not {ax!r:.60}."
        )
    return ax


def entries(tree: PyTree, whole: str) -> dict[str, np.ndarray]:
    """Each number's rows, under a name such as `level`, `b[1]`, or `whole` for a bare array."""
    columns = tree_columns("", tree).items()
    return {name[1:] if name.startswith(".") else whole + name: rows for name, rows in columns}


def chosen(name: Any, options: Mapping[str, Any]) -> str:
    """One of these names. It may be left out if it is the only one, or be given by its place."""
    names = list(options)
    if name is None and len(names) == 1:
        return names[0]
    if isinstance(name, numbers.Integral) and -len(names) <= int(name) < len(names):
        return names[int(name)]
    if isinstance(name, str) and name in names:
        return name
    listed = ", ".join(map(repr, names[:_MOST_LISTED])) + ", ..." * (len(names) > _MOST_LISTED)
    raise ValueError(f"`name` is {name!r}. Say which entry to draw: one of {listed}.")


def observed_entry(name: Any, rows: PyTree, columns: Columns) -> tuple[str, str]:
    """One of `entries(rows, "observation")`, which a column's name may pick, and its title."""
    pairs = list(zip(entries(rows, "observation"), observed_names(rows, columns), strict=True))
    titles = {own or entry: entry for entry, own in pairs}
    if isinstance(name, str) and name not in titles:
        # A column in a dict may go without its key, and any entry may go by its place.
        matches = [
            own or entry for entry, own in pairs if name in (entry, str(own).rpartition(".")[2])
        ]
        name = matches[0] if len(matches) == 1 else name
    title = chosen(name, titles)
    return titles[title], title


def continued(
    ax: Axes, earlier: Labels, num_earlier: int, labels: Labels, count: int, times: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Where the rows of a history go, and those that follow it."""
    before = along(ax, earlier, num_earlier)
    has_scale = earlier.values is not None and (times is not None or labels.values is not None)
    if times is not None or has_scale:
        after = along(ax, labels, count, times)
        if times is not None or after[0] > before[-1]:
            return before, after
    index: Any = earlier.values
    if getattr(index, "freq", None) is not None:  # Months differ in length.
        step = 1 if hasattr(index[-1], "to_timestamp") else index.freq
        later = [index[-1] + step * ahead for ahead in range(1, count + 1)]
        return before, along(ax, Labels(np.array(later, object), earlier.name), count)
    gap = before[-1] - before[-2] if num_earlier > 1 else 1
    return before, before[-1] + gap * np.arange(1, count + 1)


def along(ax: Axes, labels: Labels, count: int, times: Any = None) -> np.ndarray:
    """Where each row goes on the horizontal axis, which this labels."""
    if times is not None:
        labels = Labels(times, getattr(times, "name", None))
        if len(times) != count:
            raise ValueError(
                f"`times` has {len(times)} entries. Give one for each of {count} rows."
            )
    ticker, values = matplotlib("ticker"), labels.values
    if labels.name or not ax.get_xlabel():
        ax.set_xlabel(str(labels.name or ("row" if values is None else "time")))
    if values is None:
        if isinstance(ax.xaxis.get_major_locator(), matplotlib("dates").DateLocator):
            raise ValueError(
                "`ax` has dates along it, and this result has none. Give the data a date index, "
                "or for a band pass `times=`."
            )
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True))
        return np.arange(count)
    rows = values.tolist() if hasattr(values, "devices") else list(values)
    rows = [row.to_timestamp() if hasattr(row, "to_timestamp") else row for row in rows]
    if isinstance(rows[0], datetime.date | np.datetime64):
        ax.xaxis.update_units(rows)
        dates = matplotlib("dates")
        zone = getattr(rows[0], "tzinfo", None)
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(zone, minticks=3, maxticks=8))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
        return np.array(rows)
    if isinstance(rows[0], numbers.Real) and not isinstance(rows[0], np.timedelta64):
        return np.array(rows)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    ax.xaxis.set_major_formatter(lambda at, _: str(rows[round(at)]) if 0 <= at < count else "")
    return np.arange(count)
