"""Three differentiable ways to resample."""

import math
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from motes.core import options
from motes.engine.feynman_kac import Selection
from motes.engine.weights import Cloud
from motes.gaussian.normal import flatten
from motes.gradients.analysis import DependencyAnalysis
from motes.gradients.relaxed import Relaxation, equally_weighted, require_real
from motes.numerics.small import product, total
from motes.resamplers.base import Resampler
from motes.runtime import memory

# Sinkhorn's iteration closes a share of about epsilon of its gap each time.
_SWEEPS_OVER_EPSILON = 6
_FEWEST_SWEEPS = 10
_WORKING_MATRICES = 6


@final
class OptimalTransport(Relaxation):
    """Move the cloud onto equal weights by an entropic transport plan (Corenflos et al. 2021).

    Each new particle is an average of old ones, so the cloud narrows. The likelihood and its
    gradient both have a bias that falls with `epsilon`, and that no N removes. It needs a
    real-valued state, and reaches a proposal's own parameters. A resampling costs O(N^2 / epsilon)
    in time and O(N^2) in memory, so a hundred or so particles is usual.

    Args:
        epsilon: How far the plan blurs, as a share of the cloud's variance in each entry.
    """

    epsilon: float = eqx.field(static=True)

    def __init__(self, epsilon: float = 0.25) -> None:
        self.epsilon = options.number(epsilon, "epsilon", "a share of at least 0.001", low=1e-3)

    def check_model(self, analysis: DependencyAnalysis) -> None:
        require_real(analysis, "OptimalTransport")

    def resample(self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud) -> Selection:
        points, wanted = jax.vmap(flatten)(cloud.particles), cloud.weights.log_relative()
        memory.require(
            _WORKING_MATRICES * len(points) ** 2 * points.dtype.itemsize,
            f"OptimalTransport with {len(points):,} particles",
            "Lower `num_particles`, or use the default gradient.",
            arguments=cloud,
        )
        centre, variance = points.mean(0), points.var(0)
        scaled = (points - centre) * lax.rsqrt(jnp.where(variance > 0, variance, 1))
        costs = total((scaled[:, None] - scaled) ** 2, 2) / 2

        @jax.checkpoint
        def sweep(sources: Array, blur: Array) -> tuple[Array, None]:
            targets = -jax.nn.logsumexp(wanted + (sources - costs) / blur, 1)
            return -blur * jax.nn.logsumexp(targets - costs / blur, 1), None

        # A wide blur moves mass far in few sweeps, so the first half narrows down from one.
        count = max(math.ceil(_SWEEPS_OVER_EPSILON / self.epsilon), _FEWEST_SWEEPS)
        blurs = self.epsilon * max(1 / self.epsilon, 1) ** np.maximum(np.linspace(1, -1, count), 0)
        sources, _ = lax.scan(sweep, jnp.zeros_like(wanted), jnp.asarray(blurs, wanted.dtype))
        plan = jax.nn.softmax(wanted + (sources - costs) / self.epsilon, 1)
        return equally_weighted(centre + product(plan, points - centre), cloud)
