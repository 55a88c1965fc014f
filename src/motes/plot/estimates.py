"""What was learned of the parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from motes.core import extras, options
from motes.core.frames import flat_columns
from motes.estimators.profiles import Profile
from motes.estimators.results import FitResult
from motes.mcmc.results import Draws, by_entry
from motes.plot import canvas
from motes.plot.canvas import Axes

_MOST_PANELS, _PANELS_IN_ROW = 12, 3
_GUIDE = {"color": "0.4", "linestyle": "--", "linewidth": 0.8}


def trace(fit: FitResult, name: str | None = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The log-likelihood at each step of a fit, or the parameter with this name, such as `"b[1]"`.

    A dashed line marks the final estimate. With `starts=`, the other starts are drawn in grey.
    """
    fit = canvas.checked(fit, (FitResult,), "motes.fit")

    def columns(fit: FitResult, axis: int) -> dict[str, np.ndarray]:
        found = {"log_likelihood": np.asarray(fit.trace.log_likelihood).T}
        for own, rows in fit.trace.parameters.items():
            each = flat_columns(own, np.reshape(rows, (-1, *rows.shape[axis + 1 :])))
            found |= {key: one.reshape(rows.shape[: axis + 1]).T for key, one in each.items()}
        return found

    name = canvas.chosen("log_likelihood" if name is None else name, columns(fit, 0))
    estimates = dict(zip(fit._row_labels().values, fit._columns()["estimate"], strict=True))
    ax = canvas.axes(ax)
    if fit.starts is not None:
        ax.plot(columns(fit.starts, 1)[name], color="0.8", linewidth=0.8)
    ax.plot(columns(fit, 0)[name], **style)
    ax.axhline(float(estimates.get(name, fit._height)), **_GUIDE)
    ax.set(xlabel="step", ylabel=name if name in estimates else "log-likelihood")
    return ax


def profile(result: Profile, *, level: float = 0.95, ax: Axes | None = None, **style: Any) -> Axes:
    """A profile log-likelihood, with two Monte Carlo errors each way and the interval's cut-off.

    A cross marks a value at which the fit did not converge.
    """
    result = canvas.checked(result, (Profile,), "motes.profile")
    order = np.argsort(result.values)
    fields = (result.values, result.log_likelihood, result.log_likelihood_error, result.converged)
    values, heights, errors, converged = (np.asarray(field)[order] for field in fields)
    (*ends, cutoff), ax = result._interval(level), canvas.axes(ax)
    (line,) = ax.plot(values, heights, **{"marker": "o", "markersize": 3} | style)
    ax.vlines(values, heights - 2 * errors, heights + 2 * errors, color=line.get_color())
    ax.plot(values[~converged], heights[~converged], "x", color="red")
    ax.axhline(cutoff, **_GUIDE)
    for end in filter(np.isfinite, ends):
        ax.axvline(end, **_GUIDE)
    ax.set(xlabel=result.name, ylabel="profile log-likelihood")
    return ax


def posterior(
    result: Draws,
    names: str | Sequence[str] | None = None,
    *,
    level: float = 0.9,
    ax: Axes | Sequence[Axes] | None = None,
    **style: Any,
) -> np.ndarray:
    """Each parameter's density and highest-density interval, both by ArviZ (the `arviz` extra).

    Thin lines are the separate chains. For ArviZ's own figures, pass it `result.to_arviz()`.

    Args:
        result: Of `posterior`, `temper` or `mcmc.sample`.
        names: Which parameters or entries, such as `"b"` or `"b[1]"`. By default, the first 12.
        level: The probability within the shaded interval.
        ax: Axes for each entry.
        **style: For the line of all chains together.

    Returns:
        An array of axes, one for each entry.
    """
    result = canvas.checked(result, (Draws,), "motes.posterior or motes.temper")
    level, draws = options.level(level, "level"), by_entry(result.samples)
    drawn = list(draws)[:_MOST_PANELS] if names is None else []
    for name in [names] if isinstance(names, str) else names or ():
        drawn += [one for one in draws if one.startswith(f"{name}[")] or [
            canvas.chosen(name, draws)
        ]
    if not all(np.isfinite(draws[name]).all() for name in drawn):
        raise ValueError("This run failed, so its samples are NaN. Print the result to see why.")
    statistics, panels = _statistics(), _panels(len(drawn), ax)
    for name, panel in zip(drawn, panels, strict=True):
        _density(statistics, draws[name], level, panel, style)
        panel.set(xlabel=name, yticks=[])
    return panels


def _statistics() -> Any:
    """What has `kde` and `hdi` for bare arrays."""
    arviz = extras.imported("arviz", "motes.plot.posterior", "arviz")
    if arviz.__version__.startswith("0."):
        return arviz
    return extras.imported("arviz_stats.base", "motes.plot.posterior", "arviz").array_stats


def _panels(count: int, given: Any) -> np.ndarray:
    if given is None:
        width = min(count, _PANELS_IN_ROW)
        height = -(-count // width)
        figure = canvas.matplotlib("pyplot").figure(
            figsize=(3.2 * width, 2.6 * height), layout="constrained"
        )
        given = [figure.add_subplot(height, width, place + 1) for place in range(count)]
    panels = np.array([canvas.axes(one) for one in np.ravel(given)])
    if len(panels) != count:
        raise ValueError(f"`ax` holds {len(panels)} axes. Give one for each of {count} entries.")
    return panels


def _density(statistics: Any, chains: np.ndarray, level: float, ax: Axes, style: dict) -> None:
    pooled = chains.ravel()
    if (pooled == pooled.round()).all() or not np.ptp(pooled):
        grid, counts = np.unique(pooled, return_counts=True)
        density, style = counts / len(pooled), {"marker": "o", "linestyle": ""} | style
        (line,) = ax.plot(grid, density, **style)
        ax.vlines(grid, 0, density, color=line.get_color())
        return
    grid, density = statistics.kde(pooled)[:2]
    (line,), (low, high) = ax.plot(grid, density, **style), statistics.hdi(pooled, level)
    colour, inside = line.get_color(), (low <= grid) & (grid <= high)
    ax.fill_between(grid, density, where=inside, color=colour, alpha=0.2, linewidth=0)
    for chain in filter(np.ptp, chains if len(chains) > 1 else ()):
        ax.plot(*statistics.kde(chain)[:2], color=colour, alpha=0.4, linewidth=0.6)
    ax.set_ylim(bottom=0)
