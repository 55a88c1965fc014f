"""Two-filter smoothing."""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from motes.core.timeline import Row
from motes.engine.weights import Cloud, Weights
from motes.filters.call import Call
from motes.numerics.keys import Stream, derive
from motes.runtime.tracing import select
from motes.smoothers.backward_kernel import Block, WeightedAncestors, over_blocks
from motes.smoothers.base import BackwardSmoother, Marginals
from motes.smoothers.history import Record


class _Information(NamedTuple):
    """The backward filter, ahead of a row."""

    later: WeightedAncestors
    """States at the row after, weighted by the likelihood of the rows from there on."""
    following: Any
    """The step that leads to them."""
    smoothed: Cloud
    """Of the row after."""
    is_blank: Array


@final
class TwoFilter(BackwardSmoother):
    """Join the forward filter with a backward information filter (Briers, Doucet and Maskell 2010).

    The backward filter weighs particles of its own by the likelihood of all later rows. Its
    artificial prior is the forward filter's prediction, and it draws by that filter's proposal, so
    it needs only a density for `transition`. It is consistent, about as accurate as `FFBSm`, and
    costs O(N^2 T) in time: about twice as much.
    """

    def last(self, call: Call, belief: Cloud) -> _Information:
        cloud = Cloud(belief.particles, belief.weights)
        return _Information(
            WeightedAncestors.of(cloud), call.timeline.row(0).step, cloud, jnp.array(True)
        )

    def backward_step(
        self, call: Call, estimate: _Information, record: Record, row: Row
    ) -> tuple[_Information, Array]:
        other = call._replace(key=derive(call.key, Stream.BACKWARD, -3))
        before = select(row.moves, record.before, other.begin().belief)
        fresh = other.step(before, row).belief
        # A second draw may miss an observation that the first explained.
        missed = fresh.weights.peak == -jnp.inf
        fresh = jax.lax.cond(missed, lambda: call.step(record.before, row).belief, lambda: fresh)
        later, own, size = estimate.later, WeightedAncestors.of(fresh), len(fresh.weights.log)

        def joined(_: None, some: WeightedAncestors, counted: Array) -> tuple[None, Array]:
            logs = some.weigh_all(call.model, later.parents, estimate.following).T
            logs = jnp.where(later.log_weights == -jnp.inf, -jnp.inf, logs + later.log_weights)
            return None, Block.of(logs).log_total

        def predicted(_: None, states: PyTree, counted: Array) -> tuple[None, Array]:
            return None, Block.of(
                WeightedAncestors.of(before).weigh_all(call.model, states, row.step)
            ).log_total

        logs = jnp.where(
            estimate.is_blank, own.log_weights, over_blocks(joined, None, own, size)[1]
        )
        smoothed = Cloud(fresh.particles, Weights.of(logs))
        priors = over_blocks(predicted, None, fresh.particles, size)[1]
        likelihoods = jnp.where(logs == -jnp.inf, logs, smoothed.weights.log_relative() - priors)
        found = _Information(
            WeightedAncestors(likelihoods, fresh.particles), row.step, smoothed, jnp.array(False)
        )
        return found, jnp.all(likelihoods < jnp.inf) & jnp.isfinite(logs.max())

    def describe(self, call: Call, estimate: _Information) -> Marginals:
        return Marginals(*estimate.smoothed.moments())

    def marginals(self, call: Call) -> tuple[Any, Marginals]:
        return self._walk(call, lambda call, joined, *_: self.describe(call, joined))
