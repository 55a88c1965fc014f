"""Where along a series a particle filter struggled."""

from typing import Any

import jax
import numpy as np

from motes.filters.filtering import FilterResult
from motes.plot import canvas
from motes.plot.canvas import Axes
from motes.sequential.results import SMCResult

_KINDS, _VERBS = (FilterResult, SMCResult), "motes.filter or motes.smc"
_MOST_DOTS_IN_ROW = 100


def ess(result: FilterResult | SMCResult, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The effective sample size in each row, before resampling."""
    result = canvas.checked(result, _KINDS, _VERBS)
    if result.ess is None:
        raise ValueError("This filter has no particles. Draw motes.plot.increments.")
    ax = _line(result, result.ess, "effective sample size", ax, style)
    ax.update_datalim([(0, 0)], updatex=False)
    ax.autoscale_view()
    return ax


def increments(result: FilterResult | SMCResult, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Each row's part of the log-likelihood. A dip is an observation that the model did not expect.

    A row that every particle found impossible is marked by a vertical line.
    """
    result = canvas.checked(result, _KINDS, _VERBS)
    is_filter = isinstance(result, FilterResult)
    values = np.asarray(result.log_likelihood_increments if is_filter else result.log_increments)
    ax = _line(result, values, "log-likelihood increment", ax, style)
    for at in np.asarray(ax.lines[-1].get_xdata())[values == -np.inf]:
        ax.axvline(at, color="red", linestyle=":")
    return ax


def _line(result: Any, values: Any, name: str, ax: Axes | None, style: dict) -> Axes:
    ax = canvas.axes(ax)
    ax.plot(canvas.along(ax, result._row_labels(), len(values)), values, **style)
    ax.set_ylabel(name)
    return ax


def genealogy(
    result: FilterResult | SMCResult,
    name: str | int | None = None,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The ancestors of the last particles, among dots for up to 100 of each row's.

    Where the lines have merged, smoothing on the genealogy rests on one path. The run must have
    had `save=("particles", "ancestors")`. `name` is as in `states`.
    """
    result = canvas.checked(result, _KINDS, _VERBS)
    kept = result if isinstance(result, FilterResult) else result.history
    if result.ancestors is None or kept is None or kept.particles is None:
        raise ValueError('This run kept no genealogy. Run it with save=("particles", "ancestors").')
    ancestors = np.asarray(result.ancestors)
    flat = jax.tree.map(lambda leaf: np.reshape(leaf, (-1, *leaf.shape[2:])), kept.particles)
    entries = canvas.entries(flat, "state")
    name = canvas.chosen(name, entries)
    values = np.where(ancestors < 0, np.nan, entries[name].reshape(ancestors.shape))

    ax = canvas.axes(ax)
    at = canvas.along(ax, result._row_labels(), len(values))
    some = values[:, :: -(-values.shape[1] // _MOST_DOTS_IN_ROW)]
    ax.plot(np.repeat(at, some.shape[1]), some.ravel(), ".", color="0.8", markersize=2)
    # One line, broken by NaN after each step from a parent to a child.
    rows, heights = [np.zeros(0, int)], [np.zeros(0)]
    alive = np.flatnonzero(ancestors[-1] >= 0)
    for row in range(len(values) - 1, 0, -1):
        parents = ancestors[row, alive]
        rows.append(np.tile([row - 1, row, row], len(alive)))
        ends = values[row - 1, parents], values[row, alive], np.full(len(alive), np.nan)
        heights.append(np.column_stack(ends).ravel())
        alive = np.unique(parents)
    (line,) = ax.plot(at[np.concatenate(rows)], np.concatenate(heights), **style)
    if not style.keys() & {"linewidth", "lw"}:
        line.set_linewidth(0.7)
    ax.set_ylabel(name)
    return ax
