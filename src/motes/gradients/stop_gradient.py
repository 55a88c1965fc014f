"""Stop-gradient resampling (Ścibior and Wood 2021), which is `MOP` in a form that JAX can follow.

With sg for stop-gradient, the ancestors are those of the ordinary filter, and each offspring keeps
the derivative of its ancestor's weight:

    a^i ~ sg(W),    w^i = (W^{a^i} / sg(W^{a^i}))^alpha

Every value is then the ordinary filter's. At alpha = 1 the derivative of any weighted mean is
consistent, and that of the log-likelihood is the one that the reverse pass of `mop.py` gives.
Unlike in the paper, the new weights are divided by their mean, whose derivative is only noise.
"""

from collections.abc import Hashable
from typing import ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from motes.core.timeline import Row
from motes.engine.feynman_kac import Selection
from motes.engine.weights import Cloud, Weights
from motes.gradients.analysis import DependencyAnalysis
from motes.gradients.relaxed import Relaxation
from motes.numerics.ancestors import take
from motes.resamplers.base import Resampler
from motes.runtime.tracing import only_derivative


@final
class StopGradient(Relaxation):
    """The ordinary resampling, with weights that keep their derivative."""

    alpha: float = eqx.field(static=True)
    sees_choices: bool = eqx.field(static=True)
    uses_resampler: ClassVar[bool] = True
    has_ancestors: ClassVar[bool] = True
    may_fail: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return "MOP"

    def check_parameters(self, analysis: DependencyAnalysis) -> frozenset[Hashable]:
        blind = "`filter` differentiates only with the bootstrap proposal. Drop `proposal`."
        return analysis.check_draws(blind=None if self.sees_choices else blind)

    def initial_weights(self, log_choices: Array) -> Weights:
        return Weights.of(only_derivative(log_choices).astype(float))

    def carried(self, weights: Weights, row: Row) -> Weights:
        if self.alpha == 1:
            return weights
        forgotten = jnp.where(row.moves, 1 - self.alpha, 0)
        return Weights.of(weights.log - forgotten * only_derivative(weights.log))

    def resample(self, resampler: Resampler, key: PRNGKeyArray, cloud: Cloud) -> Selection:
        expected = lax.stop_gradient(cloud.weights.expected_offspring())
        ancestors = resampler.draw(key, expected, len(expected))
        parents, log_weights = take((cloud.particles, cloud.weights.log), ancestors)
        log_weights = only_derivative(log_weights)
        return Selection(parents, log_weights - log_weights.mean(), ancestors)
