"""PaRIS, the particle-based rapid incremental smoother (Olsson and Westerborn 2017).

It is forward-only FFBSm, with the mean over all N parents replaced by a mean over a few. Let
(x_t^i, u^i, tau_t^i) be the cloud after any resampling, so that x_t^j is the true ancestor of
x_{t+1}^j. With s the term of the sum and K = `num_draws`, for each particle j:

    i_0 = j,    i_1, ..., i_K uniform on 1, ..., N
    v_k                = u^{i_k} f(x_{t+1}^j | x_t^{i_k})
    tau_{t+1}^j        = sum_k v_k [tau_t^{i_k} + s(x_t^{i_k}, x_{t+1}^j)] / sum_k v_k
    E[sum | y_{0:t+1}] ≈ sum_j W_{t+1}^j tau_{t+1}^j

The paper draws each i_k from the backward kernel by rejection, and weights the draws equally. That
needs a bound on f, and its expected time can be infinite. As in Dau and Chopin (2023), ours starts
from the true ancestor, which already is a draw from that kernel. Choosing among the K + 1
candidates in proportion to v_k would leave the kernel invariant. Ours averages over that choice, at
a fixed cost. For each k, all particles share one random number: see `backward_kernel.propose`.
"""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from motes.core import options
from motes.core.timeline import Row
from motes.engine.scan import StepResult
from motes.engine.weights import Cloud
from motes.filters.call import Call
from motes.numerics.ancestors import take
from motes.numerics.keys import hash_counter
from motes.smoothers.backward_kernel import WeightedAncestors, propose
from motes.smoothers.base import Extend, ForwardSmoother


@final
class PaRIS(ForwardSmoother):
    """`FFBSm` for sums, with a few parents in place of all (Olsson and Westerborn 2017).

    Each particle averages over its true ancestor and a few parents drawn uniformly, so it needs a
    density for `transition` but no bound on it (Dau and Chopin 2023). The bias and the variance of
    a sum are of order T / N. Costs O(N T) in time, and O(N) in memory.

    Args:
        num_draws: How many parents to draw besides the true one. More help where the transition is
            far narrower than the filter's spread.
    """

    num_draws: int = eqx.field(static=True)

    def __init__(self, num_draws: int = 2) -> None:
        self.num_draws = options.whole_number(num_draws, "num_draws")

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
        selection, cloud = outcome.detail.selection, outcome.belief
        resampled = (
            WeightedAncestors(selection.log_weights, selection.parents),
            take(statistics, selection.ancestors),
        )
        key = call.backward_key(row)

        def evaluate(candidates: WeightedAncestors, their_tau: PyTree) -> tuple[Array, PyTree]:
            """log v and tau + s, for one candidate parent of each particle."""
            log_v = candidates.log_kernel(call.model, cloud.particles, row.step)
            return log_v, jax.vmap(extend)(their_tau, candidates.parents, cloud.particles)

        def add_draw(k: Array, running: tuple[Array, Array, PyTree]) -> tuple:
            """Add one candidate to the mean. The sum of v so far is `sum_v` * exp(`log_max`)."""
            log_max, sum_v, tau = running
            _, drawn = propose(call, hash_counter(key, 0, k)[0], resampled)
            log_v, term = evaluate(*drawn)
            # Rescale by the new maximum. One exponential serves, whether or not this v is it.
            ratio = jnp.where(log_v == -jnp.inf, 0, jnp.exp(-jnp.abs(log_v - log_max)))
            v = jnp.where(log_v > log_max, 1, ratio)
            sum_v = sum_v * jnp.where(log_v > log_max, ratio, 1) + v
            return jnp.maximum(log_max, log_v), sum_v, jax.vmap(_update_mean)(v / sum_v, tau, term)

        # Start from the true ancestors, and then add the K uniform draws.
        log_v, tau = evaluate(*resampled)
        start = (log_v, jnp.ones_like(log_v), tau)
        log_max, _, tau = lax.fori_loop(
            0, self.num_draws, add_draw, start, unroll=self.num_draws <= 2
        )
        return tau, jnp.all((log_max < jnp.inf) | (cloud.weights.log == -jnp.inf))


def _update_mean(weight: Array, mean: PyTree, term: PyTree) -> PyTree:
    """(1 - weight) mean + weight term. A term with no weight is ignored, even if it is NaN."""
    return jax.tree.map(lambda a, b: jnp.where(weight > 0, a + weight * (b - a), a), mean, term)
