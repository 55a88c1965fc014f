"""A state or an observation over time, with its uncertainty."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from scipy.special import ndtri

from motes.core import options
from motes.core.results import Result
from motes.filters.filtering import FilterResult
from motes.filters.forecasting import Forecast
from motes.plot import canvas
from motes.plot.canvas import Axes
from motes.smoothers.smoothing import SmoothResult

_Band = tuple[str, np.ndarray, np.ndarray]
"""A name, the centre in each row, and the two ends in each."""


def states(
    result: FilterResult | SmoothResult | Forecast,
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
        result: Of `filter`, `smooth` or `forecast`.
        name: Which entry, such as `"I"` or `"state[1]"`, or its place. One alone needs no name.
        level: The probability within the band.
        times: In place of the result's own row labels, as for a forecast of so many steps.
        ax: Where to draw.
        **style: For the line.
    """
    kinds = (FilterResult, SmoothResult, Forecast)
    result = canvas.checked(result, kinds, "motes.filter, motes.smooth or motes.forecast")
    ends = _ends(level)
    if isinstance(result, Forecast):
        band, label = _of_draws(result.states, "state", name, ends), "forecast"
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
    forecast: Forecast,
    name: str | int | None = None,
    *,
    level: float = 0.9,
    times: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The forecast mean of one entry of the observation, in a band, as in `states`."""
    forecast = canvas.checked(forecast, (Forecast,), "motes.forecast")
    if forecast.observations is None:
        raise ValueError("The model's `observation` has no sampler. Draw motes.plot.states.")
    band = _of_draws(forecast.observations, "observation", name, _ends(level))
    return _drawn(forecast, band, times, ax, {"label": "forecast"} | style)


def _ends(level: float) -> np.ndarray:
    return 0.5 + options.level(level, "level") * np.array([-0.5, 0.5])


def _of_draws(draws: PyTree, whole: str, name: Any, ends: np.ndarray) -> _Band:
    shape = np.shape(jax.tree.leaves(draws)[0])[:2]
    flat = jax.tree.map(lambda leaf: np.reshape(leaf, (-1, *leaf.shape[2:])), draws)
    entries = canvas.entries(flat, whole)
    name = canvas.chosen(name, entries)
    values = entries[name].reshape(shape).astype(float)
    return name, values.mean(0), np.quantile(values, ends, 0)


def _of_moments(result: FilterResult | SmoothResult, name: Any, ends: np.ndarray) -> _Band:
    means, variances = (canvas.entries(tree, "state") for tree in (result.mean, result.variance))
    name = canvas.chosen(name, means)
    return name, means[name], means[name] + ndtri(ends)[:, None] * np.sqrt(variances[name])


def _drawn(result: Result, band: _Band, times: Any, ax: Axes | None, style: dict) -> Axes:
    (name, centre, (low, high)), ax = band, canvas.axes(ax)
    at = canvas.along(ax, result._row_labels(), len(centre), times)
    (line,) = ax.plot(at, centre, **style)
    ax.fill_between(at, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_ylabel(name)
    return ax
