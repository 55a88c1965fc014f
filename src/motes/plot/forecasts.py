"""Whether forecasts were calibrated."""

import importlib
from typing import Any

import numpy as np

from motes.core import options
from motes.filters.scores import Scores
from motes.plot import canvas
from motes.plot.canvas import Axes


def calibration(
    scores: Scores,
    name: str | int | None = None,
    *,
    horizon: int | None = None,
    bins: int = 10,
    level: float = 0.9,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """A histogram of the PIT, which is flat for a calibrated forecast (Diebold et al. 1998).

    A U means that the forecasts were too narrow, a hump too wide, and a slope biased.

    Args:
        scores: Of `backtest` or `Forecast.score`.
        name: Which entry, as in `observations`. By default all are pooled.
        horizon: Which horizon of a backtest; by default the first.
        bins: The number of bars.
        level: The probability that a bar ends within the grey band, if the PIT is uniform. That
            takes the values to be independent, as they are for one entry at the horizon 1.
        ax: Where to draw.
        **style: For the bars.
    """
    scores = canvas.checked(scores, (Scores,), "motes.backtest or Forecast.score")
    bins, level = options.whole_number(bins, "bins"), options.level(level, "level")
    by_horizon = scores._by_horizon()
    horizon = next(iter(by_horizon)) if horizon is None else horizon
    if horizon not in by_horizon:
        raise ValueError(f"`horizon` is {horizon}, and these scores have {scores.horizons}.")
    pit = by_horizon[horizon].pit
    entries, words = canvas.entries(pit, "observation"), ["PIT"]
    if name is not None or len(entries) == 1:
        entry, title = canvas.observed_entry(name, pit, scores._labels.columns)
        entries, words = {entry: entries[entry]}, [f"PIT of {title}"]
    values = np.ravel(list(entries.values()))
    if not (values := values[~np.isnan(values)]).size:
        raise ValueError("These scores have no PIT: nothing was observed, or it has no sampler.")
    ax, stats = canvas.axes(ax), importlib.import_module("scipy.stats")  # It is slow to import.
    low, high = np.array(stats.binom.interval(level, len(values), 1 / bins)) * bins / len(values)
    ax.axhspan(low, high, color="0.88", zorder=0)
    style = {"alpha": 0.7, "edgecolor": "white"} | style
    ax.hist(values, bins, range=(0, 1), density=True, **style)
    ax.axhline(1, color="0.4", linestyle="--", linewidth=0.8)
    words += [] if horizon is None else [f"horizon {horizon}"]
    ax.set(xlabel=", ".join(words), ylabel="density", xlim=(0, 1))
    return ax
