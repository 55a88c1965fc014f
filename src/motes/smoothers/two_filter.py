"""Generalised two-filter smoothing (Briers, Doucet and Maskell 2010).

The backward information filter has particles z_t^i of its own. With p_t the forward filter's
predictive density, it weights them by beta_t, so that they stand for p(y_{t:T} | x_t). From T down:

    z_t^i, V_t^i     a second, independent step of the forward filter from its cloud at t - 1
    W_{t|T}^i      ∝ V_t^i sum_j beta_{t+1}^j f(z_{t+1}^j | z_t^i)         W_{T|T} = V_T
    p_t(z)         = sum_k W_{t-1}^k f(z | x_{t-1}^k)
    beta_t^i       = W_{t|T}^i / p_t(z_t^i)

The paper asks for an artificial prior and a backward proposal. Ours takes p_t as that prior, and
draws by the forward filter's proposal, so that the model need provide neither.
"""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from motes.core.timeline import Row
from motes.engine.weights import Cloud, Weights
from motes.filters.call import Call
from motes.numerics.keys import Stream, derive
from motes.runtime.tracing import select
from motes.smoothers.backward_kernel import KernelBlock, WeightedAncestors, over_blocks
from motes.smoothers.base import BackwardSmoother, Marginals
from motes.smoothers.history import Record


class _BackwardFilter(NamedTuple):
    """The backward information filter at time t + 1, as the step to t finds it."""

    later: WeightedAncestors
    """The particles z_{t+1}, with the log-weights log beta_{t+1}."""
    following: Any
    """The time step that leads to those particles."""
    smoothed: Cloud
    """The same particles, with the smoothed weights W_{t+1|T}."""
    is_last_step: Array
    """Whether t is the last time step, so that the other fields are placeholders."""


@final
class TwoFilter(BackwardSmoother):
    """Join the forward filter with a backward information filter (Briers, Doucet and Maskell 2010).

    The backward filter weights particles of its own by the likelihood of all later observations. It
    needs only a density for `transition`. It is consistent, and about as accurate as `FFBSm`. Costs
    O(N^2 T) in time, about twice as much as `FFBSm`.
    """

    def init_backward(self, call: Call, belief: Cloud) -> _BackwardFilter:
        cloud = Cloud(belief.particles, belief.weights)
        return _BackwardFilter(
            WeightedAncestors.of(cloud), call.timeline.row(0).step, cloud, jnp.array(True)
        )

    def backward_step(
        self, call: Call, estimate: _BackwardFilter, record: Record, row: Row
    ) -> tuple[_BackwardFilter, Array]:
        # Draw z_t and V_t, by a step of the forward filter with another key.
        second_call = call._replace(key=derive(call.key, Stream.BACKWARD, -3))
        before = select(row.moves, record.before, second_call.init().belief)
        fresh = second_call.step(before, row).belief
        # A second draw may miss an observation that the first explained.
        missed = fresh.weights.log_max == -jnp.inf
        fresh = jax.lax.cond(missed, lambda: call.step(record.before, row).belief, lambda: fresh)
        later, proposed, size = estimate.later, WeightedAncestors.of(fresh), len(fresh.weights.log)

        def log_future_likelihood(
            _: None, block: WeightedAncestors, counted: Array
        ) -> tuple[None, Array]:
            log_terms = block.log_kernel_rows(call.model, later.parents, estimate.following).T
            log_terms = jnp.where(
                later.log_weights == -jnp.inf, -jnp.inf, log_terms + later.log_weights
            )
            return None, KernelBlock.of(log_terms).log_row_sum

        def log_predictive(_: None, states: PyTree, counted: Array) -> tuple[None, Array]:
            return None, KernelBlock.of(
                WeightedAncestors.of(before).log_kernel_rows(call.model, states, row.step)
            ).log_row_sum

        # Weight by the later observations, which gives W_{t|T}.
        log_weights = jnp.where(
            estimate.is_last_step,
            proposed.log_weights,
            over_blocks(log_future_likelihood, None, proposed, size)[1],
        )
        smoothed = Cloud(fresh.particles, Weights.of(log_weights))
        # Divide out the artificial prior p_t, which gives beta_t.
        log_priors = over_blocks(log_predictive, None, fresh.particles, size)[1]
        log_beta = jnp.where(
            log_weights == -jnp.inf, log_weights, smoothed.weights.log_relative() - log_priors
        )
        backward_filter = _BackwardFilter(
            WeightedAncestors(log_beta, fresh.particles), row.step, smoothed, jnp.array(False)
        )
        return backward_filter, jnp.all(log_beta < jnp.inf) & jnp.isfinite(log_weights.max())

    def describe(self, call: Call, estimate: _BackwardFilter) -> Marginals:
        return Marginals(*estimate.smoothed.moments())

    def marginals(self, call: Call) -> tuple[Any, Marginals]:
        return self._scan_backwards(call, lambda call, at_row, *_: self.describe(call, at_row))
