"""Proper scores of a forecast (Gneiting and Raftery 2007), and its calibration.

With p and F the density and the distribution function of the forecast, Y and Y' independent draws
import textwrap
from it, y the observation and u uniform:

    log score = log p(y)                          higher is better
    CRPS      = E|Y - y| - E|Y - Y'| / 2          lower is better
    PIT       = F(y-) + u (F(y) - F(y-))          uniform under the true model (Dawid 1984)

The CRPS is estimated without bias from n draws. The PIT is the rank of y among them, with ties
broken at random (Czado, Gneiting and Held 2009), and so is exactly uniform, for counts too.
"""

import dataclasses
import textwrap
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from motes.core.frames import Labels
from motes.core.naming import observed_names
from motes.core.results import Result, columns_of, format_table, tree_columns
from motes.distributions.base import as_float, is_observed
from motes.engine.status import MonteCarloWarning
from motes.numerics import draws
from motes.numerics.keys import Stream, derive
from motes.runtime.tracing import concrete
from motes.runtime.warning import warn

_FEWEST_EFFECTIVE, _MOST_ROWS = 2, 20


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Scores(Result):
    """Scores by the row that was forecast. From `backtest`, an axis for the horizon comes first.

    A score is NaN where there was no forecast, or nothing was observed.
    """

    log_score: Float[Array, "... rows"]
    """The predictive log-density of all that is observed in the row. Higher is better."""
    crps: PyTree
    """The continuous ranked probability score of each entry, in its units. Lower is better."""
    pit: PyTree
    """The probability integral transform of each entry. It is uniform for a calibrated forecast."""
    horizons: tuple[int, ...] | None = dataclasses.field(default=None, metadata={"static": True})
    """For `backtest`, how many rows ahead each forecast was."""

    def _is_batched(self) -> bool:
        return np.ndim(self.log_score) > 1 + (self.horizons is not None)

    def _by_horizon(self) -> dict[int | None, "Scores"]:
        if self.horizons is None:
            return {None: self}
        return {
            horizon: jax.tree.map(lambda leaf, place=place: np.asarray(leaf)[place], self)
            for place, horizon in enumerate(self.horizons)
        }

    def _fields(self, *names: str) -> dict[str, PyTree]:
        return {
            name if horizon is None else f"{name} {horizon}": getattr(one, name)
            for horizon, one in self._by_horizon().items()
            for name in names
        }

    def _observed(self) -> dict[str, PyTree]:
        return self._fields("crps", "pit")

    def _columns(self) -> dict[str, np.ndarray]:
        return columns_of(self._fields("log_score", "crps", "pit"))

    def _headline(self) -> str:
        means = (
            f"{_mean(one.log_score):.4g}" + ("" if horizon is None else f" at horizon {horizon}")
            for horizon, one in self._by_horizon().items()
        )
        return textwrap.fill(f"Scores: a mean log score of {', '.join(means)}", 100)

    def _table(self) -> str:
        """The means over the rows, and how often the central intervals held the observation."""
        rows = {}
        for horizon, one in self._by_horizon().items():
            crps, pit = (tree_columns("", tree) for tree in (one.crps, one.pit))
            for entry, name in zip(
                crps, observed_names(one.crps, self._labels.columns), strict=True
            ):
                words = [name or (entry[1:] if entry.startswith(".") else f"observation{entry}")]
                words += [] if horizon is None else [f"horizon {horizon}"]
                distance = np.abs(pit[entry][~np.isnan(pit[entry])] - 0.5)
                covered = _mean(distance < 0.25), _mean(distance < 0.45)
                rows[", ".join(words)] = len(distance), _mean(crps[entry]), *covered
        if not rows:
            return "The model's `observation` has no sampler, so there is no CRPS or PIT."
        names = ["scored", "mean crps", "within 50%", "within 90%"]
        columns = dict(zip(names, np.array(list(rows.values())).T, strict=True))
        return format_table(columns, Labels(list(rows)), abridge=len(rows) > _MOST_ROWS)


def _mean(values: np.ndarray | Array) -> float:
    values = np.asarray(values, float)
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else np.nan


def from_draws(key: PRNGKeyArray, drawn: PyTree, y: PyTree) -> tuple[PyTree, PyTree]:
    """The CRPS and the PIT of each entry of y, given draws like it along a first axis."""
    leaves, structure = jax.tree.flatten(y)
    crps, pit = [], []
    for place, (sample, seen) in enumerate(zip(jax.tree.leaves(drawn), leaves, strict=True)):
        # Distances from y keep their precision where the values themselves are large.
        errors, n = as_float(sample) - as_float(seen), len(sample)
        ranks = jnp.arange(n).reshape(-1, *[1] * seen.ndim)
        spread = jnp.sum((2.0 * ranks + 1 - n) * jnp.sort(errors, axis=0), 0) / (n * (n - 1.0))
        crps.append(jnp.mean(jnp.abs(errors), 0) - spread)
        u = draws.uniform(derive(key, Stream.MIXING, place), seen.shape, errors.dtype)
        rank = jnp.sum(errors < 0, 0) + u * (jnp.sum(errors == 0, 0) + 1)
        pit.append(jnp.where(is_observed(crps[-1]), rank / (n + 1), jnp.nan))
    return structure.unflatten(crps), structure.unflatten(pit)


def warn_of_few(effective: Float[Array, "... rows"], remedy: str) -> None:
    """Warn of log scores whose effective number of draws is too small to trust. NaN is ignored."""
    if (sizes := concrete(effective)) is not None and (is_few := sizes < _FEWEST_EFFECTIVE).any():
        row = int(np.argwhere(is_few)[:, -1].min())
        warn(
            f"{is_few.sum():,} of the log scores, the first in row {row}, rest on under "
            f"{_FEWEST_EFFECTIVE} effective draws, and are probably too low. The forecast all but "
            f"missed those observations. {remedy} The CRPS and the PIT are not affected.",
            MonteCarloWarning,
        )
