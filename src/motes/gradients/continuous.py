"""Continuous resampling."""

from typing import ClassVar, final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from motes.engine.feynman_kac import Selection
from motes.engine.weights import Cloud
from motes.gaussian.normal import flatten
from motes.gradients.analysis import DependencyAnalysis
from motes.gradients.relaxed import Relaxation, equally_weighted, require_real
from motes.numerics import draws, quasi
from motes.numerics.ancestors import take
from motes.resamplers import Systematic
from motes.resamplers.base import Resampler


@final
class Continuous(Relaxation):
    """Resample from a piecewise linear distribution function (Malik and Pitt 2011).

    For one key the log-likelihood is then continuous in the parameters. It resamples at every step,
    and needs a state that is one real number, and the bootstrap proposal: under any other, equal
    particles have unequal weights, and the likelihood jumps when they cross. The bias, in the
    likelihood too, vanishes as N grows. Costs O(T N log N) in time and O(N T) in memory.
    """

    is_continuous: ClassVar[bool] = True

    def check_model(self, analysis: DependencyAnalysis) -> None:
        require_real(analysis, "Continuous()")
        if sum(leaf.size for leaf in jax.tree.leaves(analysis.state)) != 1:
            raise TypeError(
                "Continuous() sorts the particles, so it needs a state that is one number. Pass "
                "gradient=motes.gradients.OptimalTransport(), or use the default gradient."
            )

    def resample(self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud) -> Selection:
        points = jax.vmap(flatten)(cloud.particles)[:, 0]
        order, size = quasi.spatial_order(lax.stop_gradient(points)[:, None]), len(points)
        points, masses = take((points, cloud.weights.expected_offspring()), order)
        # Half of each weight spreads towards each neighbour. At either end, it stays at the point.
        lengths = (jnp.pad(masses, (1, 0)) + jnp.pad(masses, (0, 1))) / 2
        edges = jnp.pad(points, 1, mode="edge")
        gaps = Systematic().choose(key, lax.stop_gradient(lengths), size)
        teeth = 1 - draws.uniform_from_bits(draws.bits(key))
        # Counted from the gap's own index, so that float32 keeps the fraction in a large cloud.
        ahead = take(jnp.cumsum(lengths - 1) - (lengths - 1), gaps)
        within = (lax.iota(jnp.int32, size) - gaps + teeth - ahead) / take(lengths, gaps)
        low, high = take(edges, gaps), take(edges, gaps + 1)
        return equally_weighted((low + jnp.clip(within, 0, 1) * (high - low))[:, None], cloud)
