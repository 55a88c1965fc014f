"""Resampling by entropic optimal transport (Corenflos, Thornton, Deligiannidis and Doucet 2021).

With z the particles standardised entry by entry, and C_ij = |z^i - z^j|^2 / 2, Sinkhorn's iteration
finds the plan P whose rows sum to 1 and whose columns sum to N W^j:

    u_i      = -logsumexp_j(log(N W^j) + (v_j - C_ij) / epsilon)
    v_j      = -epsilon logsumexp_i(u_i - C_ij / epsilon)
    P_ij     ∝ W^j exp((v_j - C_ij) / epsilon)          normalised over j
    new x^i  = sum_j P_ij x^j,                          with the weight 1 / N

The paper iterates until convergence. Ours makes a fixed number of iterations, of order 1 / epsilon,
so that JAX can differentiate through them.
"""

import math
from typing import ClassVar, final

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
from motes.runtime import needs

# Each Sinkhorn iteration removes a fraction of about epsilon of the remaining error.
_ITERATIONS_TIMES_EPSILON = 6
_FEWEST_ITERATIONS = 10


@final
class OptimalTransport(Relaxation):
    """Move the cloud onto equal weights by an entropic transport plan (Corenflos et al. 2021).

    Each new particle is an average of old ones, so the cloud narrows. The likelihood and its
    gradient both have a bias that falls with `epsilon`, and that no N removes. It needs a
    real-valued state, and reaches a proposal's own parameters. A resampling costs O(N^2 / epsilon)
    in time and O(N^2) in memory, so a hundred or so particles is usual.

    Args:
        epsilon: The entropic regularisation, as a fraction of the cloud's variance in each entry.
    """

    epsilon: float = eqx.field(static=True)
    may_fail: ClassVar[bool] = False

    def __init__(self, epsilon: float = 0.25) -> None:
        self.epsilon = options.number(epsilon, "epsilon", "a share of at least 0.001", low=1e-3)

    def check_model(self, analysis: DependencyAnalysis) -> None:
        require_real(analysis, "OptimalTransport")

    def resample(self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud) -> Selection:
        points, log_weights = jax.vmap(flatten)(cloud.particles), cloud.weights.log_relative()
        needs.transport(points)
        centre, variance = points.mean(0), points.var(0)
        z = (points - centre) * lax.rsqrt(jnp.where(variance > 0, variance, 1))
        costs = total((z[:, None] - z) ** 2, 2) / 2

        @jax.checkpoint
        def sinkhorn_step(v: Array, epsilon: Array) -> tuple[Array, None]:
            u = -jax.nn.logsumexp(log_weights + (v - costs) / epsilon, 1)
            return -epsilon * jax.nn.logsumexp(u - costs / epsilon, 1), None

        # A large epsilon converges quickly, so the first half of the iterations anneal it from 1.
        count = max(math.ceil(_ITERATIONS_TIMES_EPSILON / self.epsilon), _FEWEST_ITERATIONS)
        powers = np.maximum(np.linspace(1, -1, count), 0)
        epsilons = self.epsilon * max(1 / self.epsilon, 1) ** powers
        v, _ = lax.scan(
            sinkhorn_step, jnp.zeros_like(log_weights), jnp.asarray(epsilons, log_weights.dtype)
        )
        plan = jax.nn.softmax(log_weights + (v - costs) / self.epsilon, 1)
        return equally_weighted(centre + product(plan, points - centre), cloud)
