"""Forward filtering, backward smoothing (Doucet, Godsill and Andrieu 2000).

With W_t the filter's weights and f the transition density, from W_{T|T} = W_T and t = T - 1 down:

    B_t(j, i)  ∝ W_t^i f(x_{t+1}^j | x_t^i)           normalised over i
    W_{t|T}^i  = sum_j W_{t+1|T}^j B_t(j, i)

The pair (x_t^i, x_{t+1}^j) has the smoothed weight W_{t+1|T}^j B_t(j, i).

A sum of terms s(x_t, x_{t+1}) needs no backward pass (Del Moral, Doucet and Singh 2010). Each
particle carries tau, the mean of the sum over the paths that end at it:

    tau_{t+1}^j        = sum_i B_t(j, i) [tau_t^i + s(x_t^i, x_{t+1}^j)]
    E[sum | y_{0:t}]   ≈ sum_i W_t^i tau_t^i

Both recursions are as in the papers. B_t is evaluated for a block of j at a time, so that the
N by N matrix need not be stored.
"""

from typing import ClassVar, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from motes.core.timeline import Row
from motes.engine.scan import StepResult
from motes.engine.weights import Cloud, Weights
from motes.filters.call import Call
from motes.numerics.ancestors import take
from motes.runtime import needs
from motes.smoothers.backward_kernel import KernelBlock, WeightedAncestors, over_blocks
from motes.smoothers.base import (
    BackwardSmoother,
    Extend,
    ForwardSmoother,
    Marginals,
    Pairs,
    weighted_sum,
)
from motes.smoothers.history import Record


@final
class FFBSm(BackwardSmoother, ForwardSmoother):
    """Forward filtering, backward smoothing (Doucet, Godsill and Andrieu 2000).

    `smooth` reweights the particles of each time step. `smooth_sum` runs forwards only (Del Moral,
    Doucet and Singh 2010), with a bias and a variance of order T / N. It needs a density for
    `transition`. Costs O(N^2 T) in time; pairs are taken in blocks, so memory is not N^2. With
    `FiniteStateFilter` it is the exact forward-backward algorithm.
    """

    allows_moves: ClassVar[bool] = True

    @property
    def follows_ancestors(self) -> bool:
        return False

    def init_backward(self, call: Call, belief: Cloud) -> Cloud:
        return Cloud(belief.particles, belief.weights)

    def backward_step(
        self, call: Call, estimate: Cloud, record: Record, row: Row
    ) -> tuple[Cloud, Array]:
        """The cloud at t with the weights W_{t|T}, from the cloud at t + 1 with W_{t+1|T}."""
        filtered = WeightedAncestors.of(record.before)

        def add_block(
            partial_sum: Array, block: tuple[PyTree, Array], counted: Array
        ) -> tuple[Array, None]:
            next_states, next_weights = block
            # The backward weights W_t^i f(x_{t+1}^j | x_t^i), with a row for each j.
            kernel = KernelBlock.of(filtered.log_kernel_rows(call.model, next_states, row.step))
            # Normalise each row, and average the rows under W_{t+1|T}.
            row_weights = jnp.where(counted & (next_weights > 0), next_weights / kernel.row_sum, 0)
            return partial_sum + weighted_sum(row_weights, kernel.scaled), None

        next_cloud = (estimate.particles, estimate.weights.normalized())
        size = len(filtered.log_weights)
        smoothed_weights, _ = over_blocks(add_block, jnp.zeros(size), next_cloud, size)
        smoothed = Cloud(filtered.parents, Weights.of(jnp.log(smoothed_weights)))
        return smoothed, jnp.isfinite(smoothed_weights.sum())

    def describe(self, call: Call, estimate: Cloud) -> Marginals:
        probabilities = estimate.weights.normalized() if call.algorithm.is_exact else None
        return Marginals(*estimate.moments(), probabilities=probabilities)

    def pair(self, call: Call, earlier: Cloud, estimate: Cloud, record: Record, row: Row) -> Pairs:
        """All N^2 pairs (x_t^i, x_{t+1}^j), with the weights W_{t+1|T}^j B_t(j, i)."""
        size, next_weights = len(estimate.weights.log), estimate.weights.normalized()[:, None]
        kernel = KernelBlock.of(
            WeightedAncestors.of(record.before).log_kernel_rows(
                call.model, estimate.particles, row.step
            )
        )
        backward = jnp.where(row.moves, kernel.scaled / kernel.row_sum[:, None], jnp.eye(size))
        j, i = jnp.indices((size, size)).reshape(2, -1)
        weights = jnp.where(next_weights > 0, next_weights * backward, 0).ravel()
        return Pairs(take(earlier.particles, i), take(estimate.particles, j), weights)

    def forward_step(
        self,
        call: Call,
        statistics: PyTree,
        before: Cloud,
        outcome: StepResult,
        row: Row,
        extend: Extend,
    ) -> tuple[PyTree, Array]:
        """tau_{t+1}, from tau_t in `statistics`. `extend` gives tau + s."""
        filtered, cloud = WeightedAncestors.of(before), outcome.belief
        extend_all = jax.vmap(extend, (0, 0, None))

        def update_block(
            _: None, next_states: PyTree, counted: Array
        ) -> tuple[None, tuple[PyTree, Array]]:
            # The backward weights W_t^i f(x_{t+1}^j | x_t^i), with a row for each j.
            kernel = KernelBlock.of(filtered.log_kernel_rows(call.model, next_states, row.step))
            # Sum tau_t^i + s(x_t^i, x_{t+1}^j) over i under those weights, and normalise.
            terms = jax.vmap(lambda x: extend_all(statistics, filtered.parents, x))(next_states)
            sums = weighted_sum(kernel.scaled, terms)
            divide = jax.vmap(lambda tree, divisor: jax.tree.map(lambda leaf: leaf / divisor, tree))
            return None, (divide(sums, kernel.row_sum), kernel.row_sum > 0)

        size = len(filtered.log_weights)
        entries = sum(leaf.size for leaf in jax.tree.leaves(statistics))
        needs.forward_ffbsm(statistics, call)
        _, (tau, valid) = over_blocks(update_block, None, cloud.particles, max(size, entries // 4))
        return tau, jnp.all(valid | (cloud.weights.log == -jnp.inf))
