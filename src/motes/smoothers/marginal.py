"""Smoothers that weigh every pair of particles at neighbouring rows."""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from motes.core.timeline import Row
from motes.engine.scan import Outcome
from motes.engine.weights import Cloud, Weights
from motes.filters.call import Call
from motes.filters.clouds import ParticleAlgorithm
from motes.kernels.ancestors import take
from motes.kernels.keys import Stream, derive
from motes.runtime import memory
from motes.runtime.tracing import select
from motes.smoothers.base import Extend, Marginals, Pairs, Tracker, Walker, weighted_sum
from motes.smoothers.history import Record
from motes.smoothers.kernel import Block, Pool, over_blocks


@final
class FFBSm(Walker, Tracker):
    """Forward filtering, backward smoothing (Doucet, Godsill and Andrieu 2000).

    `smooth` reweights each row's particles. `smooth_sum` runs forwards only (Del Moral, Doucet and
    Singh 2010), with a bias and a variance of order T / N. It needs a density for `transition`.
    Costs O(N^2 T) in time; pairs are taken in blocks, so memory is not N^2. With
    `FiniteStateFilter` it is the exact forward-backward algorithm.
    """

    def last(self, call: Call, belief: Cloud) -> Cloud:
        return Cloud(belief.particles, belief.weights)

    def retreat(self, call: Call, estimate: Cloud, record: Record, row: Row) -> tuple[Cloud, Array]:
        pool = Pool.of(record.before)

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
            Pool.of(record.before).weigh_all(call.model, estimate.particles, row.step)
        )
        backward = jnp.where(row.moves, kernel.scaled / kernel.total[:, None], jnp.eye(size))
        now, then = jnp.indices((size, size)).reshape(2, -1)
        weights = jnp.where(shares > 0, shares * backward, 0).ravel()
        return Pairs(take(earlier.particles, then), take(estimate.particles, now), weights)

    def extended(
        self, call: Call, carried: PyTree, before: Cloud, outcome: Outcome, row: Row, extend: Extend
    ) -> tuple[PyTree, Array]:
        pool, cloud = Pool.of(before), outcome.belief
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
        found, sound = over_blocks(visit, None, cloud.particles, max(size, entries // 4))[1]
        return found, jnp.all(sound | (cloud.weights.log == -jnp.inf))


class _Information(NamedTuple):
    """The backward filter, ahead of a row."""

    later: Pool
    """States at the row after, weighted by the likelihood of the rows from there on."""
    following: Any
    """The step that leads to them."""
    smoothed: Cloud
    """Of the row after."""
    is_blank: Array


@final
class TwoFilter(Walker):
    """Join the forward filter with a backward information filter (Briers, Doucet and Maskell 2010).

    The backward filter weighs particles of its own by the likelihood of all later rows. Its
    artificial prior is the forward filter's prediction, and it draws by that filter's proposal, so
    it needs only a density for `transition`. It is consistent, about as accurate as `FFBSm`, and
    costs O(N^2 T) in time: about twice as much.
    """

    def last(self, call: Call, belief: Cloud) -> _Information:
        cloud = Cloud(belief.particles, belief.weights)
        return _Information(Pool.of(cloud), call.timeline.row(0).step, cloud, jnp.array(True))

    def retreat(
        self, call: Call, estimate: _Information, record: Record, row: Row
    ) -> tuple[_Information, Array]:
        other = call._replace(key=derive(call.key, Stream.BACKWARD, -3))
        before = select(row.moves, record.before, other.begin().belief)
        fresh = other.step(before, row).belief
        # A second draw may miss an observation that the first explained.
        missed = fresh.weights.peak == -jnp.inf
        fresh = jax.lax.cond(missed, lambda: call.step(record.before, row).belief, lambda: fresh)
        later, own, size = estimate.later, Pool.of(fresh), len(fresh.weights.log)

        def joined(_: None, some: Pool, counted: Array) -> tuple[None, Array]:
            logs = some.weigh_all(call.model, later.parents, estimate.following).T
            logs = jnp.where(later.log_weights == -jnp.inf, -jnp.inf, logs + later.log_weights)
            return None, Block.of(logs).log_total

        def predicted(_: None, states: PyTree, counted: Array) -> tuple[None, Array]:
            return None, Block.of(Pool.of(before).weigh_all(call.model, states, row.step)).log_total

        logs = jnp.where(
            estimate.is_blank, own.log_weights, over_blocks(joined, None, own, size)[1]
        )
        smoothed = Cloud(fresh.particles, Weights.of(logs))
        priors = over_blocks(predicted, None, fresh.particles, size)[1]
        likelihoods = jnp.where(logs == -jnp.inf, logs, smoothed.weights.log_relative() - priors)
        found = _Information(
            Pool(likelihoods, fresh.particles), row.step, smoothed, jnp.array(False)
        )
        return found, jnp.all(likelihoods < jnp.inf) & jnp.isfinite(logs.max())

    def describe(self, call: Call, estimate: _Information) -> Marginals:
        return Marginals(*estimate.smoothed.moments())

    def marginals(self, call: Call) -> tuple[Any, Marginals]:
        return self._walk(call, lambda call, joined, *_: self.describe(call, joined))
