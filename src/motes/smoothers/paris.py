"""Forward-only smoothing at a cost that is linear in the particles."""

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
from motes.numerics.keys import Stream, derive, hash_counter
from motes.smoothers.backward_kernel import WeightedAncestors, propose
from motes.smoothers.base import Extend, ForwardSmoother


@final
class PaRIS(ForwardSmoother):
    """`FFBSm` for sums, with a few parents in place of all (Olsson and Westerborn 2017).

    Each particle weighs its true ancestor against a few parents drawn uniformly, so it needs a
    density for `transition` but no bound on it (Dau and Chopin 2023). The bias and the variance of
    a sum are of order T / N. Costs O(N T) in time, and O(N) in memory.

    Args:
        num_draws: How many parents to draw besides the true one. More help where the transition is
            far narrower than the filter's spread.
    """

    num_draws: int = eqx.field(static=True)

    def __init__(self, num_draws: int = 2) -> None:
        self.num_draws = options.whole_number(num_draws, "num_draws")

    def extended(
        self,
        call: Call,
        carried: PyTree,
        before: Cloud,
        outcome: StepResult,
        row: Row,
        extend: Extend,
    ) -> tuple[PyTree, Array]:
        selection, cloud = outcome.detail.selection, outcome.belief
        own = (
            WeightedAncestors(selection.log_weights, selection.parents),
            take(carried, selection.ancestors),
        )
        key = derive(call.key, Stream.BACKWARD, row.step.index)

        def through(pool: WeightedAncestors, inherited: PyTree) -> tuple[Array, PyTree]:
            logs = pool.weigh(call.model, cloud.particles, row.step)
            return logs, jax.vmap(extend)(inherited, pool.parents, cloud.particles)

        def merge(number: Array, so_far: tuple[Array, Array, PyTree]) -> tuple:
            """Average in one more parent. `total` is the sum of the weights over exp(`peak`)."""
            peak, total, mean = so_far
            logs, found = through(*propose(call, hash_counter(key, 0, number)[0], own)[1])
            ratio = jnp.where(logs == -jnp.inf, 0, jnp.exp(-jnp.abs(logs - peak)))
            weight = jnp.where(logs > peak, 1, ratio)
            total = total * jnp.where(logs > peak, ratio, 1) + weight
            return jnp.maximum(peak, logs), total, jax.vmap(_towards)(weight / total, mean, found)

        logs, mean = through(*own)
        start = (logs, jnp.ones_like(logs), mean)
        peak, _, mean = lax.fori_loop(0, self.num_draws, merge, start, unroll=self.num_draws <= 2)
        return mean, jnp.all((peak < jnp.inf) | (cloud.weights.log == -jnp.inf))


def _towards(share: Array, old: PyTree, new: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(share > 0, a + share * (b - a), a), old, new)
