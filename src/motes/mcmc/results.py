"""The summary table and the export to ArviZ that all results with MCMC draws share."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from motes.core import extras
from motes.core.frames import Labels
from motes.core.results import Result, format_table
from motes.mcmc import convergence

_MOST_ROWS = 40


def by_name(samples: PyTree) -> dict[str, np.ndarray]:
    """Each leaf under its dotted path, or under `x` if the samples are a bare array."""
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or "x": np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(samples)
    }


def by_entry(samples: PyTree) -> dict[str, np.ndarray]:
    """The draws of each scalar entry under its name, as an array by chain and draw."""
    return {
        name + (str(list(entry)) if entry else ""): leaf[(..., *entry)].astype(float)
        for name, leaf in by_name(samples).items()
        for entry in np.ndindex(leaf.shape[2:])
    }


class Draws(Result):
    """A result whose `samples` have the chain and the draw as their first axes."""

    samples: PyTree

    def _row_labels(self) -> Labels:
        return Labels(list(by_entry(self.samples)))

    def _columns(self) -> dict[str, np.ndarray]:
        entries = list(by_entry(self.samples).values())
        flat = np.reshape(entries, (len(entries), -1))
        low, high = np.quantile(flat, (0.05, 0.95), 1)
        columns = {"mean": flat.mean(1), "sd": flat.std(1), "5%": low, "95%": high}
        columns["ess"] = np.round([convergence.ess(draws) for draws in entries])
        if len(entries[0]) > 1:
            columns["r_hat"] = np.round([convergence.r_hat(draws) for draws in entries], 3)
        return columns

    def _table(self) -> str:
        labels = self._row_labels()
        return format_table(self._columns(), labels, abridge=len(labels.values) > _MOST_ROWS)

    def to_arviz(self) -> Any:
        """The samples as the `posterior` group of ArviZ's own container."""
        self._require_single()
        arviz = extras.imported("arviz", "to_arviz()", "arviz")
        groups = {"posterior": by_name(self.samples)}
        axes = {"chain", "draw"} | {
            f"{name}_dim_{axis}"
            for name, draws in groups["posterior"].items()
            for axis in range(draws.ndim - 2)
        }
        if taken := sorted(axes & groups["posterior"].keys()):
            raise ValueError(
                f"ArviZ names an axis {taken[0]!r}, and would drop the parameter of that name. "
                "Rename the parameter, or read its draws from `.samples`."
            )
        is_before_1_0 = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if is_before_1_0 else arviz.from_dict(groups)
