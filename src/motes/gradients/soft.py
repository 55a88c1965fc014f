"""Soft resampling (Karkus, Hsu and Lee 2018).

Ancestors are drawn from a mixture of the weights and the uniform law, and importance weights
correct for that:

    P(a^i = j)  = Q^j = alpha W^j + (1 - alpha) / N
    w^i         = W^{a^i} / Q^{a^i}

The derivative passes through w and the parents, but not through the choice of a. The paper
normalises w. Ours keeps its value, so that the likelihood stays unbiased, and removes only the
derivative of its sum.
"""

from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from motes.core import options
from motes.engine.feynman_kac import Selection
from motes.engine.weights import Cloud
from motes.gradients.relaxed import Relaxation
from motes.numerics.ancestors import take
from motes.resamplers.base import Resampler
from motes.runtime.tracing import only_derivative


@final
class Soft(Relaxation):
    """Resample from a mix of the weights and equal ones (Karkus, Hsu and Lee 2018).

    Importance weights make up the difference, so the likelihood stays unbiased, and they carry
    part of the derivative that resampling loses. The gradient has a bias that no N removes. It
    reaches the arrays of a proposal or a look-ahead, and so can train one.
    Costs O(N T) in time and memory.

    Args:
        alpha: The true weights' part of the mixture. At 1 the derivative ignores resampling, as
            in variational SMC (Naesseth, Linderman, Ranganath and Blei 2018). Less lowers the bias
            and raises the variance.
    """

    alpha: float = eqx.field(static=True)
    uses_resampler: ClassVar[bool] = True
    has_ancestors: ClassVar[bool] = True
    may_fail: ClassVar[bool] = False

    def __init__(self, alpha: float = 0.5) -> None:
        self.alpha = options.number(alpha, "alpha", "a share from 0 to 1", high=1)

    @property
    def reweights(self) -> bool:
        return self.alpha < 1

    def offspring(self, expected: Array) -> Array:
        return self.alpha * expected + (1 - self.alpha)

    def resample(self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud) -> Selection:
        mixture = self.offspring(cloud.weights.expected_offspring())
        ancestors = resampler.draw(key, lax.stop_gradient(mixture), len(mixture))
        parents, log_weights, parent_mixture = take(
            (cloud.particles, cloud.weights.log_relative(), mixture), ancestors
        )
        # These weights have expectation 1 for all θ, so the derivative of their sum is only error.
        log_sum = jax.nn.logsumexp(log_weights - jnp.log(parent_mixture))
        log_sum = only_derivative(log_sum)
        return Selection(parents, log_weights - jnp.log(parent_mixture) - log_sum, ancestors)
