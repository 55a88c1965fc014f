"""The result of `smc`, with the genealogy of its particles."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, PyTree

from motes.core import options
from motes.core.results import Result, by_level, columns_of, tree_columns
from motes.engine.status import Status
from motes.engine.weights import Cloud, Weights


class History(NamedTuple):
    """The cloud of each step. Clouds smaller than the largest are padded with weights of zero."""

    particles: PyTree
    log_weights: Float[Array, "steps particles"]


def expectation(fn: Callable[..., Any] | None, particles: PyTree, log_weights: Array) -> PyTree:
    """The weighted mean of `fn(x)`, or of `x`. It is NaN for a cloud whose run failed."""
    if log_weights.ndim > 1:
        raise ValueError("This result is a batch. Take its expectation inside the jax.vmap.")
    values = particles if fn is None else jax.vmap(options.function(fn, "fn", "x"))(particles)
    weights = Weights.of(log_weights)

    def nan_if_invalid(leaf: Array, mean: Array) -> Array:
        counted = (log_weights > -jnp.inf).reshape(-1, *[1] * mean.ndim)
        is_valid = jnp.isfinite(weights.log_max) & ~jnp.any(counted & jnp.isnan(leaf), 0)
        return jnp.where(is_valid, mean, jnp.nan)

    values = jax.tree.map(lambda leaf: leaf.astype(float), values)
    return jax.tree.map(nan_if_invalid, values, Cloud(values, weights).moments()[0])


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SMCResult(Result):
    """The last target and its constant. Per-step arrays have a row for each of x_0, ..., x_n."""

    log_normalizer: Float[Array, ""]
    """The logarithm of an unbiased estimate of the normalising constant."""
    log_normalizer_error: Float[Array, ""]
    """Its Monte Carlo standard error, from this one run; infinite where that cannot tell."""
    particles: PyTree
    log_weights: Float[Array, " particles"]
    """The logarithms of the normalised weights."""
    stopping_times: Int32[Array, " particles"] | None
    """The step at which each particle stopped, or -1. None if the model has no `stopped`."""
    log_increments: Float[Array, " steps"]
    """The estimates of log(Z_t / Z_{t-1}), whose running sums are the log-normalisers."""
    ess: Float[Array, " steps"]
    resampled: Bool[Array, " steps"]
    """Whether the step began by resampling."""
    status: Status
    # These are None unless `save` asked for them.
    history: History | None = None
    ancestors: Int32[Array, "steps particles"] | None = None
    """The index of each particle's parent in the step before, or -1 for padding."""
    quantiles: PyTree = None
    values: PyTree = None
    levels: tuple[float, ...] = dataclasses.field(default=(), metadata={"static": True})
    """The probabilities of `quantiles`."""

    def expectation(self, fn: Callable[..., Any] | None = None) -> PyTree:
        """The mean of `fn(x)`, or of `x`, under the last target."""
        return expectation(fn, self.particles, self.log_weights)

    def lineages(self) -> Int32[Array, "particles steps"]:
        """For each final particle, the index of its ancestor at each step."""
        self._require_single()
        if self.ancestors is None:
            raise ValueError('This run kept no ancestors. Pass save="ancestors" to motes.smc.')
        last = lax.iota(jnp.int32, len(self.log_weights))
        return lax.scan(lambda at, row: (row[at], at), last, self.ancestors, reverse=True)[1].T

    def num_ancestors(self) -> Int32[Array, " steps"]:
        """How many particles of each step have descendants in the last."""
        return 1 + jnp.sum(jnp.diff(jnp.sort(self.lineages(), 0), axis=0) != 0, 0)

    def paths(self) -> PyTree:
        """The states of each final particle's ancestors, by particle and step."""
        if self.history is None or self.ancestors is None:
            raise ValueError('Paths need save=("particles", "ancestors") in motes.smc.')
        indices, steps = self.lineages(), jnp.arange(len(self.ancestors))
        return jax.tree.map(lambda leaf: leaf[steps, indices], self.history.particles)

    def _is_batched(self) -> bool:
        return np.ndim(self.log_normalizer) > 0

    def _headline(self) -> str:
        headline = (
            f"SMC: log-normaliser {self.log_normalizer:.3f}, with a Monte Carlo error of "
            f"{self.log_normalizer_error:.3f}"
        )
        return headline if self.status.ok else f"{headline}\n{self.status.message}"

    def _columns(self) -> dict[str, np.ndarray]:
        per_step = {
            "log_increment": self.log_increments,
            "ess": self.ess,
            "resampled": self.resampled,
        }
        columns = {name: np.asarray(column) for name, column in per_step.items()}
        columns |= columns_of(by_level("", self.quantiles, self.levels))
        return columns | tree_columns("value", self.values)
