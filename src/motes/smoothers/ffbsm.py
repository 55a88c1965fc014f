"""Smoothers that weigh every pair of particles at neighbouring rows."""

from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from motes.core.timeline import Row
from motes.engine.scan import StepResult
from motes.engine.weights import Cloud, Weights
from motes.filters.call import Call
from motes.filters.particle.base import ParticleAlgorithm
from motes.numerics.ancestors import take
from motes.runtime import memory
from motes.smoothers.backward_kernel import Block, WeightedAncestors, over_blocks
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

    `smooth` reweights each row's particles. `smooth_sum` runs forwards only (Del Moral, Doucet and
    Singh 2010), with a bias and a variance of order T / N. It needs a density for `transition`.
    Costs O(N^2 T) in time; pairs are taken in blocks, so memory is not N^2. With
    `FiniteStateFilter` it is the exact forward-backward algorithm.
    """

    def last(self, call: Call, belief: Cloud) -> Cloud:
        return Cloud(belief.particles, belief.weights)

    def backward_step(
        self, call: Call, estimate: Cloud, record: Record, row: Row
    ) -> tuple[Cloud, Array]:
        pool = WeightedAncestors.of(record.before)

        def visit(found: Array, block: tuple[PyTree, Array], counted: Array) -> tuple[Array, None]:
            kernel = Block.of(pool.weigh_all(call.model, block[0], row.step))
            shares = jnp.where(counted & (block[1] > 0), block[1] / kernel.total, 0)
            return found + weighted_sum(shares, kernel.scaled), None

        items, size = (estimate.particles, estimate.weights.normalized()), len(pool.log_weights)
        weights, _ = over_blocks(visit, jnp.zeros(size), items, size)
        return Cloud(pool.parents, Weights.of(jnp.log(weights))), jnp.isfinite(weights.sum())

    def describe(self, call: Call, estimate: Cloud) -> Marginals:
        lists_states = not isinstance(call.algorithm, ParticleAlgorithm)
        chances = estimate.weights.normalized() if lists_states else None
        return Marginals(*estimate.moments(), probabilities=chances)

    def pair(self, call: Call, earlier: Cloud, estimate: Cloud, record: Record, row: Row) -> Pairs:
        size, shares = len(estimate.weights.log), estimate.weights.normalized()[:, None]
        kernel = Block.of(
            WeightedAncestors.of(record.before).weigh_all(call.model, estimate.particles, row.step)
        )
        backward = jnp.where(row.moves, kernel.scaled / kernel.total[:, None], jnp.eye(size))
        now, then = jnp.indices((size, size)).reshape(2, -1)
        weights = jnp.where(shares > 0, shares * backward, 0).ravel()
        return Pairs(take(earlier.particles, then), take(estimate.particles, now), weights)

    def extended(
        self,
        call: Call,
        carried: PyTree,
        before: Cloud,
        outcome: StepResult,
        row: Row,
        extend: Extend,
    ) -> tuple[PyTree, Array]:
        pool, cloud = WeightedAncestors.of(before), outcome.belief
        from_all = jax.vmap(extend, (0, 0, None))

        def visit(_: None, states: PyTree, counted: Array) -> tuple[None, tuple[PyTree, Array]]:
            kernel = Block.of(pool.weigh_all(call.model, states, row.step))
            sums = weighted_sum(
                kernel.scaled, jax.vmap(lambda x: from_all(carried, pool.parents, x))(states)
            )
            means = jax.vmap(lambda own, total: jax.tree.map(lambda leaf: leaf / total, own))
            return None, (means(sums, kernel.total), kernel.total > 0)

        size = len(pool.log_weights)
        entries = sum(leaf.size for leaf in jax.tree.leaves(carried))
        memory.require(
            8 * memory.size_of(carried), "FFBSm on this statistic", "Use PaRIS().", arguments=call
        )
        found, valid = over_blocks(visit, None, cloud.particles, max(size, entries // 4))[1]
        return found, jnp.all(valid | (cloud.weights.log == -jnp.inf))
