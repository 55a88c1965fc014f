"""The posterior after each row, for the samplers that take a series in order."""

import dataclasses
from collections.abc import Callable
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int32, PyTree

from motes.core import options
from motes.core.results import Result, tree_columns
from motes.distributions.base import mark_invalid
from motes.engine.weights import Cloud
from motes.runtime import memory
from motes.smoothers.base import weighted_mean

Saver = Callable[..., PyTree] | None


def checked_saver(save: Any) -> Saver:
    return None if save is None else options.function(save, "save", "values", "weights")


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class History(Result):
    """Row t has seen observation t. Rows after a failure are NaN."""

    mean: dict[str, Array]
    variance: dict[str, Array]
    state_mean: PyTree
    """The mean of the hidden state, averaged over the parameters' posterior."""
    log_evidence: Float[Array, " time"]
    """The log-evidence of all rows so far."""
    ess: Float[Array, " time"]
    values: PyTree
    """What the method's `save` gave."""
    num_particles: Int32[Array, " time"] | None = None
    """For `SMC2` on a particle filter, the number of particles in each filter."""
    acceptance_rate: Float[Array, " time"] | None = None
    """For `SMC2`, the acceptance rate of the latest moves; NaN before the first."""

    @classmethod
    def of(
        cls, cloud: Cloud, states: PyTree, log_evidence: Array, save: Saver, **more: Any
    ) -> "History":
        """One row, from a cloud of values and the mean state that goes with each."""
        weights = cloud.weights
        saved = None if save is None else save(cloud.particles, weights.normalized())
        saved, state_mean = jax.tree.map(jnp.asarray, saved), weighted_mean(states, cloud)
        return cls(*cloud.moments(), state_mean, log_evidence, weights.ess(), saved, **more)

    def blank(self, num_rows: int, arguments: PyTree) -> "History":
        """An empty history, with room for `num_rows` rows like this one."""
        memory.require(
            2 * num_rows * memory.size_of(self),
            f"Keeping the posterior after each of {num_rows:,} rows",
            "Have `save` return less, or pass the series in pieces with `state=`.",
            arguments=arguments,
        )
        return jax.tree.map(
            lambda x: lax.broadcast(mark_invalid(jnp.zeros_like(x), False), (num_rows,)), self
        )

    def written(self, place: ArrayLike, row: "History", is_due: ArrayLike) -> "History":
        def write(rows: Array, new: Array) -> Array:
            new = jnp.where(is_due, new, rows[place]).astype(rows.dtype)
            return lax.dynamic_update_index_in_dim(rows, new, place, 0)

        return jax.tree.map(write, self, row)

    def part(self, first: ArrayLike, num_rows: int, length: ArrayLike) -> "History":
        """The `num_rows` rows from `first` on. Those past `length` are padding, and hold 0."""

        def cut(rows: Array) -> Array:
            rows = lax.dynamic_slice_in_dim(rows, first, num_rows)
            is_real = lax.broadcasted_iota(jnp.int32, rows.shape, 0) < length
            return jnp.where(is_real, rows, jnp.zeros_like(rows))

        return jax.tree.map(cut, self)

    def _is_batched(self) -> bool:
        return np.ndim(self.ess) > 1

    def _headline(self) -> str:
        return "The posterior after each row"

    def _columns(self) -> dict[str, np.ndarray]:
        names = (field.name for field in dataclasses.fields(self))
        return {k: v for name in names for k, v in tree_columns(name, getattr(self, name)).items()}
