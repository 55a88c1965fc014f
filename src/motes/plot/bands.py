"""A state or an observation over time, with its uncertainty."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from scipy.special import ndtri

from motes.core import laws, options
from motes.core.data import Data, as_data, matched
from motes.core.results import Result
from motes.engine.simulation import Simulation
from motes.filters.filtering import FilterResult
from motes.filters.forecasting import Forecast
from motes.plot import canvas
from motes.plot.canvas import Axes
from motes.smoothers.smoothing import SmoothResult

_Band = tuple[str, np.ndarray, np.ndarray]
"""A name, the centre in each row, and the two ends in each."""


def states(
    result: FilterResult | SmoothResult | Forecast | Simulation,
    name: str | int | None = None,
    *,
    level: float = 0.9,
    times: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The filtered, smoothed or forecast mean of one entry of the state, in a band.

    The band joins quantiles where the result has them: from a forecast's draws, a smoother's paths,
    or a filter's `save="quantiles"` at this level. Otherwise it is that of a normal law with the
    result's mean and variance, which may leave the range of a count or a skewed state.

    Args:
        result: Of `filter`, `smooth`, `forecast` or `simulate`.
        name: Which entry, such as `"I"` or `"state[1]"`, or its place. One alone needs no name.
        level: The probability within the band.
        times: In place of the result's own row labels, as for a forecast of so many steps.
        ax: Where to draw.
        **style: For the line.
    """
    kinds = (FilterResult, SmoothResult, Forecast, Simulation)
    result = canvas.checked(
        result, kinds, "motes.filter, motes.smooth or motes.forecast, or of motes.simulate"
    )
    ends = _ends(level)
    if isinstance(result, Forecast | Simulation):
        band, label = _of_draws(_paths(result, result.states), "state", name, ends), _label(result)
    elif isinstance(result, SmoothResult):
        band, label = _of_moments(result, name, ends), "smoothed"
        if result.paths is not None:
            band = *band[:2], _of_draws(result.paths, "state", name, ends)[2]
    else:
        band, label = _of_moments(result, name, ends), "filtered"
        places = [np.flatnonzero(np.isclose(result.levels, end)) for end in ends]
        if all(map(len, places)):
            saved = (jax.tree.map(lambda x, at=at: x[:, at[0]], result.quantiles) for at in places)
            band = *band[:2], np.array([canvas.entries(one, "state")[band[0]] for one in saved])
    return _drawn(result, band, times, ax, {"label": label} | style)


def observations(
    forecast: Forecast | Simulation,
    name: str | int | None = None,
    *,
    level: float = 0.9,
    times: Any = None,
    ax: Axes | None = None,
    data: Any = None,
    history: Any = None,
    num_paths: int = 0,
    **style: Any,
) -> Axes:
    """The mean of one entry of a forecast or simulated observation, in a band, as in `states`.

    Args:
        forecast: Of `forecast`, `simulate`, or a posterior's `forecast` or `predictive`.
        name: Which entry: the name of a column of the data, a key, or its place.
        level: The probability within the band.
        times: In place of the result's own row labels.
        ax: Where to draw.
        data: What was observed in the same rows, which is drawn as dots.
        history: The series before the forecast, which is drawn as a line. A forecast with no
            labels of its own continues at the spacing of its last rows.
        num_paths: How many of the draws to show as thin lines.
        **style: For the line of the mean.
    """
    forecast = canvas.checked(forecast, (Forecast, Simulation), "motes.forecast or motes.simulate")
    if forecast.observations is None:
        raise ValueError("The model's `observation` has no sampler. Draw motes.plot.states.")
    paths, labels = _paths(forecast, forecast.observations), forecast._row_labels()
    data, history = (
        None if x is None else matched(as_data(x), labels.columns) for x in (data, history)
    )
    columns = next(
        (one.labels.columns for one in (data, history) if one is not None), labels.columns
    )
    like = jax.tree.map(lambda leaf: leaf[0], paths)
    entry, title = canvas.observed_entry(name, like, columns)
    values, ax = _entries_of_draws(paths, "observation")[entry], canvas.axes(ax)
    count = values.shape[1]

    def seen(series: Data) -> np.ndarray:
        row = jax.tree.map(lambda leaf: leaf[0], like)
        rows = jax.vmap(lambda y: laws.conform(y, row))(series.observations)
        return canvas.entries(rows, "observation")[entry]

    if data is not None and data.num_rows != count:
        raise ValueError(
            f"`data` has {data.num_rows} rows, and the result has {count}. Give the same rows, and "
            "pass earlier ones as `history`."
        )
    if labels.values is None and data is not None:
        labels = data.labels
    if history is None:
        at = canvas.along(ax, labels, count, times)
    else:
        before, at = canvas.continued(ax, history.labels, history.num_rows, labels, count, times)
        ax.plot(before, seen(history), color="black", linewidth=1, label="history")
    band = title, values.mean(0), np.quantile(values, _ends(level), 0)
    line = _band(ax, at, band, {"label": _label(forecast)} | style)
    if shown := options.whole_number(num_paths, "num_paths", least=0):
        ax.plot(at, values[:shown].T, color=line.get_color(), alpha=0.3, linewidth=0.6)
    if data is not None:
        ax.plot(at, seen(data), ".", color="black", label="observed")
    return ax


def _paths(result: Forecast | Simulation, tree: PyTree) -> PyTree:
    is_one = isinstance(result, Simulation) and result.num_samples is None
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None] if is_one else np.asarray(leaf), tree)


def _label(result: Forecast | Simulation) -> str:
    return "forecast" if isinstance(result, Forecast) else "simulated"


def _ends(level: float) -> np.ndarray:
    return 0.5 + options.level(level, "level") * np.array([-0.5, 0.5])


def _entries_of_draws(draws: PyTree, whole: str) -> dict[str, np.ndarray]:
    shape = np.shape(jax.tree.leaves(draws)[0])[:2]
    flat = jax.tree.map(lambda leaf: np.reshape(leaf, (-1, *leaf.shape[2:])), draws)
    return {name: x.reshape(shape).astype(float) for name, x in canvas.entries(flat, whole).items()}


def _of_draws(draws: PyTree, whole: str, name: Any, ends: np.ndarray) -> _Band:
    entries = _entries_of_draws(draws, whole)
    name = canvas.chosen(name, entries)
    return name, entries[name].mean(0), np.quantile(entries[name], ends, 0)


def _of_moments(result: FilterResult | SmoothResult, name: Any, ends: np.ndarray) -> _Band:
    means, variances = (canvas.entries(tree, "state") for tree in (result.mean, result.variance))
    name = canvas.chosen(name, means)
    return name, means[name], means[name] + ndtri(ends)[:, None] * np.sqrt(variances[name])


def _drawn(result: Result, band: _Band, times: Any, ax: Axes | None, style: dict) -> Axes:
    ax = canvas.axes(ax)
    _band(ax, canvas.along(ax, result._row_labels(), len(band[1]), times), band, style)
    return ax


def _band(ax: Axes, at: np.ndarray, band: _Band, style: dict) -> Any:
    name, centre, (low, high) = band
    (line,) = ax.plot(at, centre, **style)
    ax.fill_between(at, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_ylabel(name)
    return line
