"""Continuous resampling (Malik and Pitt 2011).

Sort the particles, so that x^1 <= ... <= x^N. Their step distribution function is replaced by a
piecewise linear one, F, which is inverted at the points of systematic resampling:

    mass spread evenly between x^k and x^{k+1}  = (W^k + W^{k+1}) / 2
    mass at x^1 and at x^N                      = W^1 / 2 and W^N / 2
    new x^i  = F^{-1}((i - U) / N),             with one uniform U, and the weight 1 / N
"""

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
    may_fail: ClassVar[bool] = False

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
        points, weights = take((points, cloud.weights.expected_offspring()), order)
        # Half of each weight spreads towards each neighbour. At either end, it stays at the point.
        masses = (jnp.pad(weights, (1, 0)) + jnp.pad(weights, (0, 1))) / 2
        edges = jnp.pad(points, 1, mode="edge")
        intervals = Systematic().choose(key, lax.stop_gradient(masses), size)
        uniform = 1 - draws.uniform_from_bits(draws.bits(key))
        # The mass before each interval is summed less the interval's index, so that float32 keeps
        # the fraction in a large cloud.
        excess_before = take(jnp.cumsum(masses - 1) - (masses - 1), intervals)
        mass_inside = lax.iota(jnp.int32, size) - intervals + uniform - excess_before
        fraction = mass_inside / take(masses, intervals)
        low, high = take(edges, intervals), take(edges, intervals + 1)
        return equally_weighted((low + jnp.clip(fraction, 0, 1) * (high - low))[:, None], cloud)
