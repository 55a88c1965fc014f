"""The backward kernel, which is the law of a particle's parent given the particle.

With W_t the filter's weights and f the transition density:

    B_t(j, i) = W_t^i f(x_{t+1}^j | x_t^i) / sum_k W_t^k f(x_{t+1}^j | x_t^k)

`KernelBlock` and `over_blocks` evaluate it for all N^2 pairs, and `draw_exactly` samples it
at that cost. `metropolis` samples it at a fixed cost for each j, by starting from the true ancestor
(Dau and Chopin 2023).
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
from motes.filters.particle.base import FeynmanKacFilter
from motes.numerics import draws
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive, hash_counter
from motes.numerics.platform import dispatch, left_to_xla
from motes.runtime.tracing import select

Carry = TypeVar("Carry")

# 2**32 over the golden ratio. Its multiples spread evenly over the 32-bit words.
_GOLDEN = np.uint32(0x9E3779B9)
# The multiples of 2**32 (sqrt(2) - 1) do too, and pairs of the two spread evenly over the square.
_SILVER = np.uint32(0x6A09E667)
# A block of this many pairs stays in the cache.
_BLOCK = 2**17
# An accelerator launches kernels for each block, and on small blocks the launches would dominate.
_ACCELERATOR_BLOCK = 2**22
# With fewer states in a block, building each parent's law again would take most of the time.
_FEWEST_IN_BLOCK = 8


class WeightedAncestors(NamedTuple):
    """The particles x_t^i and their log-weights, as candidates for the parent of a later state."""

    log_weights: Float[Array, " particles"]
    parents: PyTree

    @classmethod
    def of(cls, cloud: Cloud) -> "WeightedAncestors":
        return cls(cloud.weights.log_relative(), cloud.particles)

    def log_kernel(self, model: Model, states: PyTree, step: Step) -> Float[Array, " particles"]:
        """log W_t^j f(x_{t+1}^j | x_t^j) for each j, up to a constant."""
        return self._add_log_weights(log_transitions(model, self.parents, states, step))

    def log_kernel_rows(
        self, model: Model, states: PyTree, step: Step
    ) -> Float[Array, "states particles"]:
        """log W_t^i f(x_{t+1}^j | x_t^i) in row j and column i, up to a constant."""

        def log_densities_of(x: PyTree) -> Array:
            return jax.vmap(lambda a: laws.transition(model, a, step).log_prob(x))(self.parents)

        return self._add_log_weights(jax.vmap(log_densities_of)(states))

    def _add_log_weights(self, log_densities: Array) -> Array:
        # A parent with zero weight may be NaN, so its density is ignored.
        log_products = self.log_weights + log_densities.astype(self.log_weights.dtype)
        return jnp.where(self.log_weights == -jnp.inf, -jnp.inf, log_products)


def log_transitions(model: Model, parents: PyTree, states: PyTree, step: Step) -> Array:
    return jax.vmap(lambda a, b: laws.transition(model, a, step).log_prob(b))(parents, states)


def live_indices(alive: Bool[Array, " particles"], weights: Array) -> Int32[Array, " particles"]:
    """Each particle's own index, or that of the largest weight if the particle is not `alive`.

    A particle with zero weight may have a derivative of NaN, so it must not be evaluated.
    """
    return jnp.where(alive, lax.iota(jnp.int32, len(alive)), jnp.argmax(weights))


def count_of(states: PyTree) -> int:
    return len(jax.tree.leaves(states)[0])


class KernelBlock(NamedTuple):
    """Some rows j of the backward kernel, before they are normalised."""

    scaled: Float[Array, "states particles"]
    """W_t^i f(x_{t+1}^j | x_t^i), divided by the largest entry in its row."""
    row_sum: Float[Array, " states"]
    """The sum of each row of `scaled`."""
    log_row_sum: Float[Array, " states"]
    """The log of each row's sum before scaling. It is not finite for an invalid row.

    Up to a constant, the sum is the predictive density of x_{t+1}^j.
    """

    @classmethod
    def of(cls, logs: Float[Array, "states particles"]) -> "KernelBlock":
        row_max = lax.stop_gradient(jnp.max(logs, 1))
        scaled = jnp.exp(logs - jnp.where(row_max == -jnp.inf, 0, row_max)[:, None])
        row_sum = jnp.sum(scaled, 1)
        return cls(scaled, row_sum, row_max + jnp.log(row_sum))


def over_blocks(
    visit: Callable[[Carry, PyTree, Array], tuple[Carry, PyTree]],
    carry: Carry,
    items: PyTree,
    width: int,
) -> tuple[Carry, PyTree]:
    """Scan `visit(carry, block, counted)` over blocks of the items.

    Each item makes `width` pairs. The last block is padded with repeats, at which the mask
    `counted` is False.
    """
    accelerator_blocks, cpu_blocks = (
        -(-count_of(items) // max(pairs // width, _FEWEST_IN_BLOCK))
        for pairs in (_ACCELERATOR_BLOCK, _BLOCK)
    )
    scan_in = partial(_in_blocks, visit, carry, items)
    if accelerator_blocks == cpu_blocks:
        return scan_in(cpu_blocks)
    return dispatch(
        cpu=partial(scan_in, cpu_blocks), accelerator=partial(scan_in, accelerator_blocks)
    )


def _in_blocks(
    visit: Callable[[Carry, PyTree, Array], tuple[Carry, PyTree]],
    carry: Carry,
    items: PyTree,
    num_blocks: int,
) -> tuple[Carry, PyTree]:
    size = count_of(items)
    if num_blocks == 1:
        return visit(carry, items, jnp.ones(size, bool))
    positions = lax.iota(jnp.int32, num_blocks * -(-size // num_blocks)).reshape(num_blocks, -1)
    positions = left_to_xla(positions, "blocks of all pairs of particles")
    blocks = (take(items, jnp.minimum(positions, size - 1)), positions < size)
    carry, outputs = lax.scan(lambda carry, block: visit(carry, *block), carry, blocks)
    return carry, jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:size], outputs)


def draw_exactly(
    model: Model, key: PRNGKeyArray, candidates: WeightedAncestors, states: PyTree, step: Step
) -> tuple[Int32[Array, " states"], Bool[Array, ""]]:
    """An exact draw of each state's parent index, and whether every density was valid.

    The parents are split into groups of about sqrt(N). The Gumbel-max trick chooses a group and
    then a parent in it, so a draw needs about 2 sqrt(N) random numbers and not N.
    """
    size = len(candidates.log_weights)
    group_size = math.isqrt(size)
    positions = lax.iota(jnp.int32, group_size * -(-size // group_size))
    candidates = take(candidates, jnp.minimum(positions, size - 1))
    candidates = candidates._replace(
        log_weights=jnp.where(positions < size, candidates.log_weights, -jnp.inf)
    )

    def gumbel_max(weights: Array, paths: Array, offset: int) -> Array:
        words = hash_counter(key, paths[:, None], offset + lax.iota(jnp.int32, weights.shape[1]))[0]
        return jnp.argmax(weights / -jnp.log(draws.uniform_from_bits(words)), 1).astype(jnp.int32)

    def draw_block(_: None, block: tuple[PyTree, Array], counted: Array) -> tuple[None, tuple]:
        next_states, paths = block
        kernel = KernelBlock.of(candidates.log_kernel_rows(model, next_states, step))
        groups = kernel.scaled.reshape(len(paths), -1, group_size)
        group_weights = groups.sum(2)
        group = gumbel_max(group_weights, paths, group_size)
        within = gumbel_max(jax.vmap(take)(groups, group), paths, 0)
        return None, (group * group_size + within, group_weights.sum(1) > 0)

    items = (states, lax.iota(jnp.int32, count_of(states)))
    _, (indices, valid) = over_blocks(draw_block, None, items, size)
    return jnp.minimum(indices, size - 1), valid.all()


def _lattice_proposals(
    word: UInt32[Array, ""], candidates: PyTree, count: int
) -> tuple[Array, PyTree]:
    """`count` uniform indices from a randomly shifted lattice, and the candidates at them."""
    words = lax.iota(jnp.uint32, count) * _SILVER + word
    indices = draws.index_from_bits(words, count_of(candidates)).astype(jnp.int32)
    return indices, take(candidates, indices)


def propose(call: Call, word: UInt32[Array, ""], candidates: PyTree) -> tuple[Array, PyTree]:
    """For each particle a uniform index into the candidates, and the candidate at that index.

    All particles share one random word, usually as a cyclic shift, so the indices are not
    independent. That suits a mean over particles, which depends only on the marginal law of each
    index.
    """
    size = count_of(candidates)
    if cast(FeynmanKacFilter, call.algorithm).sorts_states:
        # In a sorted cloud, one shift would move all paths alike, and no N would average that out.
        return _lattice_proposals(word, candidates, size)
    shift = draws.index_from_bits(word, size).astype(jnp.int32)
    shifted = lax.iota(jnp.int32, size) + shift

    def rolled(leaf: Array) -> Array:
        twice = lax.collapse(lax.broadcast(leaf, (2,)), 0, 2)
        return lax.dynamic_slice_in_dim(twice, shift, size, allow_negative_indices=False)

    return jnp.where(shifted < size, shifted, shifted - size), jax.tree.map(rolled, candidates)


class BackwardDraw(NamedTuple):
    """A draw from the backward kernel: the index and the state of a parent for each path."""

    indices: Int32[Array, " paths"]
    parents: PyTree
    valid: Bool[Array, ""]


def metropolis(
    call: Call,
    candidates: WeightedAncestors,
    indices: Array,
    states: PyTree,
    step: Step,
    *,
    move: Array | None = None,
) -> BackwardDraw:
    """One Metropolis move from the parents at `indices` (Dau and Chopin 2023).

    It leaves the backward kernel invariant. From the parent i it proposes k, and accepts with the
    probability

        min(1, W_t^k f(x_{t+1} | x_t^k) / (W_t^i f(x_{t+1} | x_t^i)))

    The paper proposes from the weights. Ours proposes uniformly from the cloud after resampling,
    whose weights are nearly equal and can be left to the acceptance ratio. All paths share two
    random words: one shifts the proposals, and the other shifts a lattice of uniforms. If the
    number of the `move` is given, the proposals come from a lattice too, so that no two paths move
    alike. Otherwise there must be one path for each particle.
    """
    key = call.key if move is None else derive(call.key, Stream.PART, move)
    word, shift = hash_counter(key, Stream.BACKWARD, step.index)
    current = take(candidates, indices)
    uniform_bits = lax.iota(jnp.uint32, len(indices)) * _GOLDEN + shift
    proposed_index, proposed = (
        propose(call, word, candidates)
        if move is None
        else _lattice_proposals(word, candidates, len(indices))
    )

    def accept_or_reject() -> BackwardDraw:
        log_new = proposed.log_kernel(call.model, states, step)
        log_old = current.log_kernel(call.model, states, step)
        accepted = draws.uniform_from_bits(uniform_bits) < jnp.exp(log_new - log_old)
        chosen = jax.vmap(select)(
            accepted, (proposed_index, proposed.parents), (indices, current.parents)
        )
        valid = jnp.all((log_new < jnp.inf) & (log_old < jnp.inf)) & jnp.any(log_old > -jnp.inf)
        return BackwardDraw(*chosen, valid)

    # The first row needs no move. The branch also keeps the gathers above from fusing with the
    # densities, which XLA would then compile without vector instructions.
    return lax.cond(
        step.index > 0,
        accept_or_reject,
        lambda: BackwardDraw(indices, current.parents, jnp.array(True)),
    )
