"""Sequential quasi-Monte Carlo (Gerber and Chopin 2015).

Let s sort the particles x_{t-1} along a Hilbert curve, and F be the cumulative sum of the weights
in that order. With U uniform, v^i scrambled Sobol points, and Γ the proposal as a map of normals:

    a_t^i = s(F^{-1}((i - 1 + U) / N))
    x_t^i = Γ(x_{t-1}^{a_t^i}, Φ^{-1}(v^i))

The weights are those of `particle_filter.py`. The paper draws points with one more coordinate, and
sorts them by it to resample. Here the grid (i - 1 + U) / N is that coordinate, so the points need
no sort, and the resampling is systematic. Noise that is not normal stays pseudo-random.
"""

from typing import ClassVar, cast, final

import equinox as eqx
import jax
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.distributions.base import Draw
from motes.engine.feynman_kac import BatchedFeynmanKac, Move
from motes.engine.step import Trigger
from motes.engine.weights import Cloud, Weights
from motes.filters.particle.base import draw_initial
from motes.filters.particle.particle_filter import (
    GuidedFilter,
    checked_lookahead,
    checked_proposal,
)
from motes.gaussian.normal import flatten
from motes.lookaheads.base import Lookahead
from motes.numerics import quasi
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive
from motes.proposals.base import Proposal
from motes.proposals.noise import NoiseKernel, NoiseProposal, noise_size
from motes.resamplers import Systematic
from motes.resamplers.base import Resampler
from motes.triggers import ESS

_NAME = "QuasiParticleFilter"


@final
class QuasiParticleFilter(GuidedFilter):
    """A particle filter on evenly spread points in place of random ones (Gerber and Chopin 2015).

    Each step sorts the particles, along a Hilbert curve above one dimension, and takes both the
    ancestors and the normal noise from one scrambled Sobol set. Other noise stays random. The
    likelihood is unbiased, and its variance falls faster than 1 / N, by less as the dimension
    grows. Costs O(T N log N).

    Args:
        num_particles: N. A power of 2 is best.
        proposal: `Bootstrap()` by default, or an automatic one from `motes.proposals`.
        lookahead: From `motes.lookaheads`.
    """

    num_particles: int = eqx.field(static=True)
    trigger: Trigger = eqx.field(repr=False)
    resampler: Resampler = eqx.field(repr=False)
    proposal: Proposal
    lookahead: Lookahead | None
    sorts_states: ClassVar[bool] = True

    def __init__(
        self,
        num_particles: int = 1024,
        *,
        proposal: Proposal | None = None,
        lookahead: Lookahead | None = None,
    ) -> None:
        self.num_particles = options.whole_number(num_particles, "num_particles")
        self.trigger, self.resampler = ESS(1), Systematic()
        proposal = checked_proposal(proposal)
        if not isinstance(proposal, NoiseProposal):
            raise TypeError(
                f"{_NAME} cannot feed its points to a custom proposal. Use "
                "motes.proposals.Laplace(), or ParticleFilter(proposal=...)."
            )
        self.proposal, self.lookahead = proposal, checked_lookahead(lookahead)

    def first_draws(
        self,
        model: Model,
        timeline: Timeline,
        key: PRNGKeyArray,
        slots: Array,
        noise: Array | None = None,
    ) -> Draw:
        step, like = timeline.opening(), laws.state_template(model, timeline)
        size = laws.initial(model, step).noise_size()
        if not (timeline.moves_first and size):
            return super().first_draws(model, timeline, key, slots, noise)
        normals = quasi.normals(derive(key, Stream.POINTS, -1), self.num_particles, size)
        slot_normals = take(normals, slots)
        return draw_initial(model, step, derive(key, Stream.INITIAL), slots, like, slot_normals)

    def feynman_kac(
        self, model: Model, key: PRNGKeyArray, cloud: Cloud, row: Row
    ) -> BatchedFeynmanKac:
        size = noise_size(model, take(cloud.particles, 0), row.step, _NAME)
        if row.moves is not True:
            size = max(size, laws.initial(model, row.step).noise_size())
        normals = quasi.normals(key, self.num_particles, size + 1)
        kernel = NoiseKernel(model, cast(NoiseProposal, self.proposal), _NAME, normals)
        return HilbertSorted(self.looking_ahead(model, kernel))


@final
class HilbertSorted(BatchedFeynmanKac):
    """Resampling in Hilbert order, so that the systematic grid is the points' first coordinate."""

    inner: BatchedFeynmanKac

    def move(self, keys: PRNGKeyArray, parents: PyTree, row: Row) -> Move:
        return self.inner.move(keys, parents, row)

    def look_ahead(self, key: PRNGKeyArray, cloud: Cloud, row: Row) -> Array | None:
        return self.inner.look_ahead(key, cloud, row)

    def choose(
        self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud, weights: Weights, row: Row
    ) -> Array:
        order = quasi.spatial_order(jax.vmap(flatten)(cloud.particles))
        expected_offspring = take(weights.expected_offspring(), order)
        return take(order, resampler.draw(key, expected_offspring, len(order)))
