"""The block particle filter (Rebeschini and van Handel 2015).

The units are split into blocks B. Each particle moves by the whole coupled transition, and then
each block is weighed by its own observations and resampled apart from the others:

    z^i        ~ f(. | x_{t-1}^i)
    w_B^i      = prod_{u in B} g_u(y_{t,u} | z^i)
    x_{t,B}^i  = z_B^a,    a ~ Categorical(w_B)
    l_t        = l_{t-1} + sum_B log mean_i w_B^i

Resampling is systematic, and happens at every row. The gradient is that of MOP (gradients/mop.py)
for each block: w_B^i carries a factor w / stop_gradient(w) from each of its ancestors in that
block.
"""

from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.distributions.base import Draw, any_observed
from motes.engine.scan import StepResult
from motes.engine.status import Fault, fault_if
from motes.engine.weights import Cloud, Weights, combine
from motes.filters import residuals
from motes.filters.base import Filter
from motes.filters.particle import units
from motes.filters.particle.base import draw_initial, require_marginal
from motes.numerics.keys import Stream, derive, per_particle
from motes.proposals.bootstrap import as_move, draw_next
from motes.resamplers import Systematic
from motes.runtime import needs
from motes.runtime.sharding import over_particles
from motes.runtime.tracing import masked_stop_gradient


class BlockInfo(NamedTuple):
    """How one cloud led to the next."""

    moved: PyTree
    """The particles z, before resampling."""
    weights: Weights
    """Their weights, with a first axis for the block."""
    ancestors: Int32[Array, "blocks particles"]


def by_block(values: Float[Array, "... units"], block_of: np.ndarray) -> Float[Array, "blocks ..."]:
    """The sum over the units of each block."""
    values = jnp.moveaxis(values, -1, 0)
    if np.array_equal(block_of, np.arange(len(block_of))):
        return values
    return jax.ops.segment_sum(values, block_of, int(block_of.max()) + 1)


def from_ancestors(particles: PyTree, ancestors: Int32[Array, "units particles"]) -> PyTree:
    """Particles in which each unit is copied from an ancestor of its own."""
    return jax.tree.map(lambda leaf: leaf[ancestors.T, jnp.arange(len(ancestors))], particles)


def _unit_ratio(log_terms: Array) -> Array:
    """log(w / stop_gradient(w)), which is 0 and has the derivative of log w."""
    finite = jnp.where(jnp.isfinite(log_terms), log_terms, 0)
    return finite - lax.stop_gradient(finite)


def resampled_by_block(
    key: PRNGKeyArray,
    drawn: Draw,
    log_weights: Float[Array, "blocks particles"],
    block_of: np.ndarray,
    row: Row,
) -> StepResult[PyTree, BlockInfo]:
    """Resample each block on its own weights. The belief of the result is the new particles."""
    count, zeros = log_weights.shape[1], jnp.zeros(log_weights.shape[1])
    weights = jax.vmap(lambda own: Weights.of(combine(zeros, own, drawn.valid)))(log_weights)
    keys = per_particle(derive(key, Stream.THINNING), len(log_weights))
    ancestors = jax.vmap(
        lambda key, own: Systematic().choose(key, own.expected_offspring(), count)
    )(keys, lax.stop_gradient(weights))
    error_source = as_move(drawn, zeros, row).error_source
    fault = jax.vmap(lambda own: own.fault(error_source))(weights).max()
    increment, info = (
        jax.vmap(Weights.log_mean)(weights).sum(),
        BlockInfo(drawn.value, weights, ancestors),
    )
    return StepResult(from_ancestors(drawn.value, ancestors[block_of]), increment, fault, info)


@final
class BlockFilter(Filter):
    """A particle filter for many coupled units, such as towns (Rebeschini and van Handel 2015).

    Units lie along the first axis of each leaf of the state and of the observation. The transition
    may couple them in any way, and needs only a sampler. Given the state, the units' observations
    must be independent, and each must depend only on the state of its own block.

    It is biased unless the blocks are independent, however many particles it has, because
    resampling cuts the dependence between blocks. The bias for each unit does not grow as units are
    added, and falls as blocks get larger; but the particles needed grow exponentially with the size
    of a block. A forecast of a sum over blocks misses their correlation at the last row. Costs
    O(N T) times what one transition does.

    Its gradient is taken block by block, and is consistent for independent blocks. The score of any
    counts that the transition draws is not split by block, and is noisy. So for such a model `fit`
    uses the iterated block filter (Ning and Ionides 2023).

    Args:
        num_particles: N.
        blocks: The number of consecutive units in each block, or a list of lists of units.
    """

    num_particles: int = eqx.field(static=True)
    blocks: units.Blocks = eqx.field(static=True)
    has_pathwise_gradient: ClassVar[bool] = True
    scores_draws: ClassVar[bool] = True

    def __init__(self, num_particles: int = 1000, *, blocks: Any = 1) -> None:
        self.num_particles = options.whole_number(num_particles, "num_particles")
        self.blocks = units.checked_blocks(blocks)

    def block_of(self, x: PyTree) -> np.ndarray:
        """The block of each unit of a state like this."""
        return units.block_of_each(self.blocks, units.count_units(x))

    def init(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> StepResult:
        like, count = laws.state_template(model, timeline), self.num_particles
        num_blocks = int(self.block_of(like).max()) + 1
        needs.cloud(like, count, (model, timeline, key))
        slots = lax.iota(jnp.int32, count)
        drawn = draw_initial(
            model, timeline.opening(), derive(key, Stream.INITIAL), slots, like, None
        )
        fault = fault_if(~(drawn.valid.all() & laws.is_valid(drawn.value)), Fault.INITIAL)
        carried = jnp.broadcast_to(
            _unit_ratio(drawn.log_choices.astype(float)), (num_blocks, count)
        )
        return StepResult(Cloud(drawn.value, Weights.equal(count), past=carried), fault=fault)

    def step(
        self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row
    ) -> StepResult[Cloud, BlockInfo]:
        block_of = self.block_of(jax.tree.map(lambda leaf: leaf[0], belief.particles))
        # Propagate.
        moving, step = masked_stop_gradient((model, row.step), row.moves)
        drawn = over_particles(lambda key, x: draw_next(moving, key, x, row._replace(step=step)))(
            per_particle(key, self.num_particles), belief.particles
        )
        # Reweight and resample each block.
        observing, moved = masked_stop_gradient((model, drawn.value), any_observed(row.y))
        by_unit = jax.vmap(lambda x: units.log_observation_by_unit(observing, x, row))(moved)
        log_g = by_block(by_unit, block_of)
        carried = belief.past + jnp.where(row.moves, _unit_ratio(drawn.log_choices), 0)
        outcome = resampled_by_block(key, drawn, carried + log_g, block_of, row)
        # These terms are all 0, and only carry derivatives.
        increment = outcome.increment - _unit_ratio(jax.nn.logsumexp(carried, 1)).sum()
        carried = jnp.take_along_axis(carried + _unit_ratio(log_g), outcome.detail.ancestors, 1)

        is_mixed = _reads_other_blocks(
            *lax.stop_gradient((drawn.value, log_g)), model, block_of, row
        )
        fault = fault_if(
            is_mixed & (outcome.fault <= Fault.COLLAPSE), Fault.NOT_BY_UNIT, outcome.fault
        )
        cloud = Cloud(outcome.belief, belief.weights, past=carried)
        return StepResult(cloud, increment, fault, outcome.detail)

    def ess(self, outcome: StepResult[Cloud, BlockInfo]) -> Array:
        """That of the block in which it is least."""
        return outcome.detail.weights.ess().min()

    def residuals(
        self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row, outcome: StepResult
    ) -> Array:
        return residuals.from_states(model, key, Cloud(outcome.detail.moved, belief.weights), row)

    def diagnose(self, model: Model, timeline: Timeline, row: Row) -> None:
        require_marginal(model, timeline, row)


def _reads_other_blocks(
    particles: PyTree, log_g: Array, model: Model, block_of: np.ndarray, row: Row
) -> Bool[Array, ""]:
    """Whether a block's weight changes when the other blocks are taken from other particles."""
    num_blocks, count = log_g.shape
    sources = (jnp.arange(num_blocks) + row.step.index) % count
    mixed = jax.tree.map(lambda leaf: leaf[0], from_ancestors(particles, sources[block_of, None]))
    found = lax.stop_gradient(by_block(units.log_observation_by_unit(model, mixed, row), block_of))
    expected = log_g[jnp.arange(num_blocks), sources]
    return jnp.any(jnp.abs(found - expected) > 1e-2 * (1 + jnp.abs(expected)))
