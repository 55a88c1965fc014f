"""The particle filter."""

from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.model import Model
from motes.core.timeline import Row, Step, Timeline
from motes.distributions.base import Draw
from motes.engine.scan import Outcome, Run, begin
from motes.engine.status import Fault, fault_if
from motes.engine.step import Selection, particle_step
from motes.engine.weights import Cloud, Weights
from motes.filters.base import Algorithm, Summary
from motes.kernels.keys import Stream, derive, offset
from motes.proposals import Bootstrap
from motes.proposals.base import Proposal
from motes.resamplers import Systematic
from motes.resamplers.base import Resampler
from motes.runtime import memory

# A step holds the particles three times (before, resampled, moved), and vectors of weights,
# positions and ancestors. What the model itself allocates is not counted.
_COPIES_OF_STATE = 3
_WORKING_VECTORS = 6


@final
class ParticleFilter(Algorithm):
    """Sequential importance sampling with resampling. Costs O(N T) in time and O(N) in memory.

    The estimate of the likelihood is unbiased, so that of its logarithm is low by about half its
    variance.

    Args:
        num_particles: N.
        ess_threshold: Resample when the effective sample size falls below this fraction of N.
            1 resamples at every step, and 0 never.
        resampler: From `motes.resamplers`; `Systematic()` by default.
        proposal: From `motes.proposals`; `Bootstrap()` by default.
    """

    num_particles: int = eqx.field(static=True)
    ess_threshold: float = eqx.field(static=True)
    resampler: Resampler
    proposal: Proposal
    is_random: ClassVar[bool] = True

    def __init__(
        self,
        num_particles: int = 1000,
        *,
        ess_threshold: float = 0.5,
        resampler: Resampler | None = None,
        proposal: Proposal | None = None,
    ) -> None:
        self.num_particles = options.whole_number(num_particles, "num_particles")
        self.ess_threshold = options.number(
            ess_threshold, "ess_threshold", "a fraction of the particles from 0 to 1", high=1
        )
        self.resampler = options.instance(
            Systematic() if resampler is None else resampler,
            Resampler,
            "resampler",
            "motes.resamplers.Systematic()",
        )
        self.proposal = options.instance(
            Bootstrap() if proposal is None else proposal,
            Proposal,
            "proposal",
            "motes.proposals.Bootstrap()",
        )

    def begin(self, model: Model, timeline: Timeline, key: PRNGKeyArray) -> Run[Cloud]:
        template = laws.state_template(model, timeline)
        each = _COPIES_OF_STATE * memory.size_of(template)
        each += _WORKING_VECTORS * jnp.result_type(float).itemsize
        memory.require(
            self.num_particles * each,
            f"A filter with {self.num_particles:,} particles",
            "Lower `num_particles`.",
            arguments=(model, timeline, key),
        )
        slots = lax.iota(jnp.int32, self.num_particles)
        drawn = draw_initial(model, timeline.opening(), key, slots, template)
        sound = drawn.valid.all()
        # Otherwise the first row sees these very particles, and finds any NaN in them for free.
        if timeline.moves_first:
            sound &= laws.is_sound(drawn.value)
        fault = fault_if(~sound, Fault.INITIAL)
        return begin(Cloud(drawn.value, Weights.equal(self.num_particles)), fault)

    def step(
        self, model: Model, key: PRNGKeyArray, belief: Cloud, row: Row
    ) -> Outcome[Cloud, Selection]:
        outcome = particle_step(
            self.proposal.feynman_kac(model),
            belief,
            row,
            step_key(key, row.step),
            resampler=self.resampler,
            ess_threshold=self.ess_threshold,
            may_resample=row.step.index > 0,
        )
        unmoved = (outcome.fault == Fault.TRANSITION) & jnp.logical_not(row.moves)
        return outcome._replace(fault=fault_if(unmoved, Fault.INITIAL, outcome.fault))

    def summarize(self, belief: Cloud) -> Summary:
        return Summary(*belief.moments(), belief.weights.ess())

    def diagnose(self, model: Model, timeline: Timeline, row: Row) -> None:
        x = jax.tree.map(jnp.zeros_like, laws.state_template(model, timeline))
        law = laws.observation(model, x, row.step)
        if not law.can_marginalize(laws.conform(row.y, law.template())):
            raise ValueError(
                f"Row {int(row.step.index)} of `data` is partly missing, and the law that "
                "`observation` returns cannot leave entries out. Use MultivariateNormal, a Joint "
                "or an entrywise distribution, or mark the whole row as missing."
            )


def draw_initial(model: Model, step: Step, key: PRNGKeyArray, slots: Array, like: PyTree) -> Draw:
    """The first draws of these particles, in the run with this key."""
    keys = offset(derive(key, Stream.INITIAL), slots)
    return jax.vmap(lambda key: laws.draw_state(laws.initial(model, step), key, like))(keys)


def step_key(key: PRNGKeyArray, step: Step) -> PRNGKeyArray:
    """The key of one step of the run with this key."""
    return derive(key, Stream.STEP, step.index)
