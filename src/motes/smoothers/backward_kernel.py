"""The backward kernel: the law of a state's parent, in proportion to weight times transition.

It is either weighed in full, for all pairs, or sampled at a fixed cost from the true ancestor.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, PRNGKeyArray, PyTree, UInt32

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Step
from motes.engine.weights import Cloud
from motes.filters.call import Call
from motes.filters.particle.base import ParticleAlgorithm
from motes.numerics import draws
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive, hash_counter
from motes.numerics.platform import dispatch, left_to_xla
from motes.runtime.tracing import select

Carry = TypeVar("Carry")

# 2**32 over the golden ratio. Its multiples spread evenly over the 32-bit words.
_GOLDEN = np.uint32(0x9E3779B9)
# So do those of 2**32 (sqrt(2) - 1), and the two together cover the square.
_SILVER = np.uint32(0x6A09E667)
# A block of this many pairs stays in the cache.
_BLOCK = 2**17
# An accelerator launches kernels for each block, and would take longer to launch than to run those.
_ACCELERATOR_BLOCK = 2**22
# With fewer states in a block, building each parent's law again would take most of the time.
_FEWEST_IN_BLOCK = 8


class WeightedAncestors(NamedTuple):
    """Weighted states, any of which may be a parent."""

    log_weights: Float[Array, " particles"]
    parents: PyTree

    @classmethod
    def of(cls, cloud: Cloud) -> "WeightedAncestors":
        return cls(cloud.weights.log_relative(), cloud.particles)

    def weigh(self, model: Model, states: PyTree, step: Step) -> Float[Array, " particles"]:
        """The kernel's unnormalised logarithm, from each state to the parent in the same place."""
        return self._with(log_transitions(model, self.parents, states, step))

    def weigh_all(
        self, model: Model, states: PyTree, step: Step
    ) -> Float[Array, "states particles"]:
        """The same from each state to every parent."""

        def towards(x: PyTree) -> Array:
            return jax.vmap(lambda a: laws.transition(model, a, step).log_prob(x))(self.parents)

        return self._with(jax.vmap(towards)(states))

    def _with(self, log_densities: Array) -> Array:
        # A parent with no weight is out of the filter, and may be NaN.
        found = self.log_weights + log_densities.astype(self.log_weights.dtype)
        return jnp.where(self.log_weights == -jnp.inf, -jnp.inf, found)


def log_transitions(model: Model, parents: PyTree, states: PyTree, step: Step) -> Array:
    return jax.vmap(lambda a, b: laws.transition(model, a, step).log_prob(b))(parents, states)


def living(alive: Bool[Array, " particles"], merit: Array) -> Int32[Array, " particles"]:
    """Slots with the best particle in place of each dead one, whose derivative may be NaN."""
    return jnp.where(alive, lax.iota(jnp.int32, len(alive)), jnp.argmax(merit))


def count_of(states: PyTree) -> int:
    return len(jax.tree.leaves(states)[0])


class Block(NamedTuple):
    """The kernel from a few states to every parent."""

    scaled: Float[Array, "states particles"]
    """Over the largest in its row."""
    total: Float[Array, " states"]
    log_total: Float[Array, " states"]
    """Of the unnormalised row: the state's predictive density. Not finite for a faulty row."""

    @classmethod
    def of(cls, logs: Float[Array, "states particles"]) -> "Block":
        peak = lax.stop_gradient(jnp.max(logs, 1))
        scaled = jnp.exp(logs - jnp.where(peak == -jnp.inf, 0, peak)[:, None])
        total = jnp.sum(scaled, 1)
        return cls(scaled, total, peak + jnp.log(total))


def over_blocks(
    visit: Callable[[Carry, PyTree, Array], tuple[Carry, PyTree]],
    carry: Carry,
    items: PyTree,
    width: int,
) -> tuple[Carry, PyTree]:
    """`visit(carry, some_items, counted)` in turn, where each item makes `width` pairs.

    The last block is filled up with repeats, which are not `counted`.
    """
    few, many = (
        -(-count_of(items) // max(pairs // width, _FEWEST_IN_BLOCK))
        for pairs in (_ACCELERATOR_BLOCK, _BLOCK)
    )
    split = partial(_in_blocks, visit, carry, items)
    if few == many:
        return split(many)
    return dispatch(cpu=partial(split, many), accelerator=partial(split, few))


def _in_blocks(
    visit: Callable[[Carry, PyTree, Array], tuple[Carry, PyTree]],
    carry: Carry,
    items: PyTree,
    count: int,
) -> tuple[Carry, PyTree]:
    size = count_of(items)
    if count == 1:
        return visit(carry, items, jnp.ones(size, bool))
    places = lax.iota(jnp.int32, count * -(-size // count)).reshape(count, -1)
    places = left_to_xla(places, "blocks of all pairs of particles")
    blocks = (take(items, jnp.minimum(places, size - 1)), places < size)
    carry, kept = lax.scan(lambda carry, block: visit(carry, *block), carry, blocks)
    return carry, jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:size], kept)


def draw_exactly(
    model: Model, key: PRNGKeyArray, pool: WeightedAncestors, states: PyTree, step: Step
) -> tuple[Int32[Array, " states"], Bool[Array, ""]]:
    """A parent's slot for each state, and whether every density was sound.

    A group of parents is chosen first, and then one within it, so few random numbers are needed.
    """
    size = len(pool.log_weights)
    width = math.isqrt(size)
    places = lax.iota(jnp.int32, width * -(-size // width))
    pool = take(pool, jnp.minimum(places, size - 1))
    pool = pool._replace(log_weights=jnp.where(places < size, pool.log_weights, -jnp.inf))

    def gumbel_max(weights: Array, paths: Array, first: int) -> Array:
        words = hash_counter(key, paths[:, None], first + lax.iota(jnp.int32, weights.shape[1]))[0]
        return jnp.argmax(weights / -jnp.log(draws.uniform_from_bits(words)), 1).astype(jnp.int32)

    def visit(_: None, block: tuple[PyTree, Array], counted: Array) -> tuple[None, tuple]:
        kernel, paths = Block.of(pool.weigh_all(model, block[0], step)), block[1]
        groups = kernel.scaled.reshape(len(paths), -1, width)
        totals = groups.sum(2)
        group = gumbel_max(totals, paths, width)
        within = gumbel_max(jax.vmap(take)(groups, group), paths, 0)
        return None, (group * width + within, totals.sum(1) > 0)

    items = (states, lax.iota(jnp.int32, count_of(states)))
    slots, valid = over_blocks(visit, None, items, size)[1]
    return jnp.minimum(slots, size - 1), valid.all()


def _scatter(word: UInt32[Array, ""], pool: PyTree, count: int) -> tuple[Array, PyTree]:
    words = lax.iota(jnp.uint32, count) * _SILVER + word
    slots = draws.index_from_bits(words, count_of(pool)).astype(jnp.int32)
    return slots, take(pool, slots)


def propose(call: Call, word: UInt32[Array, ""], pool: PyTree) -> tuple[Array, PyTree]:
    """For each slot another, uniform over the pool, and what is there. All share one random word.

    That suits a mean over particles, to which only each one's own law matters.
    """
    size = count_of(pool)
    if cast(ParticleAlgorithm, call.algorithm).sorts_states:
        # One turn would move every path the same way, and no N would average that out.
        return _scatter(word, pool, size)
    turn = draws.index_from_bits(word, size).astype(jnp.int32)
    turned = lax.iota(jnp.int32, size) + turn

    def rolled(leaf: Array) -> Array:
        twice = lax.collapse(lax.broadcast(leaf, (2,)), 0, 2)
        return lax.dynamic_slice_in_dim(twice, turn, size, allow_negative_indices=False)

    return jnp.where(turned < size, turned, turned - size), jax.tree.map(rolled, pool)


class Choice(NamedTuple):
    """A parent for each path."""

    slots: Int32[Array, " paths"]
    parents: PyTree
    valid: Bool[Array, ""]


def metropolis(
    call: Call,
    pool: WeightedAncestors,
    slots: Array,
    states: PyTree,
    step: Step,
    *,
    move: Array | None = None,
) -> Choice:
    """One move from the parents in `slots` (Dau and Chopin 2023), which leaves the kernel as it is.

    The proposal is uniform over the cloud after resampling, whose weights are near enough equal to
    be left to the acceptance ratio. All paths share two random words: one shifts the proposals,
    and one a lattice of uniforms. Given the number of a `move` the proposals are scattered, so that
    no two paths go alike. Without, there must be one path for each particle.
    """
    key = call.key if move is None else derive(call.key, Stream.PART, move)
    word, shift = hash_counter(key, Stream.BACKWARD, step.index)
    own, chances = take(pool, slots), lax.iota(jnp.uint32, len(slots)) * _GOLDEN + shift
    proposed, other = (
        propose(call, word, pool) if move is None else _scatter(word, pool, len(slots))
    )

    def decide() -> Choice:
        new, old = other.weigh(call.model, states, step), own.weigh(call.model, states, step)
        accepted = draws.uniform_from_bits(chances) < jnp.exp(new - old)
        chosen = jax.vmap(select)(accepted, (proposed, other.parents), (slots, own.parents))
        return Choice(*chosen, jnp.all((new < jnp.inf) & (old < jnp.inf)) & jnp.any(old > -jnp.inf))

    # The first row needs no move. The branch also keeps the gathers above from fusing with the
    # densities, which XLA would then compile without vector instructions.
    return lax.cond(step.index > 0, decide, lambda: Choice(slots, own.parents, jnp.array(True)))
