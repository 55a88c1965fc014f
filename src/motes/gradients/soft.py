"""Soft resampling."""

from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from motes.core import options
from motes.engine.feynman_kac import Selection
from motes.engine.weights import Cloud
from motes.gradients.relaxed import Relaxation
from motes.numerics.ancestors import take
from motes.resamplers.base import Resampler


@final
class Soft(Relaxation):
    """Resample from a mix of the weights and equal ones (Karkus, Hsu and Lee 2018).

    Importance weights make up the difference, so the likelihood stays unbiased, and they carry
    part of the derivative that resampling loses. The gradient has a bias that no N removes. It
    reaches a proposal's own parameters, and so can train one. Costs O(N T) in time and memory.

    Args:
        alpha: The share of the true weights in the mix. At 1 the derivative ignores resampling, as
            in variational SMC (Naesseth, Linderman, Ranganath and Blei 2018). Less lowers the bias
            and raises the variance.
    """

    alpha: float = eqx.field(static=True)
    uses_resampler: ClassVar[bool] = True

    def __init__(self, alpha: float = 0.5) -> None:
        self.alpha = options.number(alpha, "alpha", "a share from 0 to 1", high=1)

    def resample(self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud) -> Selection:
        mixed = self.alpha * cloud.weights.expected_offspring() + (1 - self.alpha)
        ancestors = resampler.choose(key, lax.stop_gradient(mixed), len(mixed))
        parents, own, chance = take(
            (cloud.particles, cloud.weights.log_relative(), mixed), ancestors
        )
        # The mean of these weights is 1 whatever the parameters, so its derivative is only error.
        level = jax.nn.logsumexp(own - jnp.log(chance))
        level = jnp.where(level > -jnp.inf, level - lax.stop_gradient(level), 0)
        return Selection(parents, own - jnp.log(chance) - level, ancestors)
