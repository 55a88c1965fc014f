"""Adaptive MCMC by stochastic approximation (Andrieu and Thoms 2008), during the warm-up.

The chains share a mean m, a covariance C and the kernel's adaptation parameters a. At step t of n,
with x their positions, u the kernel's update (such as the acceptance probability less the rate to
aim at), and E an average over the chains:

    m' = m + r_t E[x - m]
    C' = (1 - r_t) (C + (m' - m) (m' - m)^T) + r_t E[(x - m') (x - m')^T]
    a' = a + g_t E[u]

    r_t = 4 / (t + 8),    g_t = min((t / 10 + 1)^(-1/2), (n - t) / (0.2 n))

The paper adapts throughout the run. Here g_t falls to 0 and adaptation ends with the warm-up, so
the kernel that gives the draws leaves the target exactly invariant. The preconditioner is refitted
to m and C only at every tenth step, since that takes a Cholesky factorisation.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from motes.distributions.base import Scalar
from motes.mcmc.base import AdaptationParameters, MoveInfo, apply_update
from motes.mcmc.positions import Vector
from motes.mcmc.preconditioner import Preconditioner, second_moments

# Step t enters the moments with a weight in proportion to t^3, so the transient is forgotten.
_FORGETTING = 4
_REFIT_EVERY = 10
# A covariance that is known counts as this many draws for each entry.
_KNOWN_DRAWS = 10
# The preconditioner is fixed after this fraction of the warm-up. The rest tunes only the adaptation
# parameters, so that they suit the preconditioner that will be used.
_REFIT_FRACTION = 0.9


class WarmupState(NamedTuple):
    """The state of the adaptation, which all chains share."""

    preconditioner: Preconditioner
    adapted: AdaptationParameters
    mean: Vector
    covariance: Array
    moves: Scalar
    """The expected number of accepted moves so far, over all chains."""

    @classmethod
    def at(
        cls,
        starts: Float[Array, "chains size"],
        whole: np.ndarray,
        num_adapted: int,
        scales: ArrayLike = 1,
    ) -> "WarmupState":
        """The initial state, for a target whose standard deviations are thought to be `scales`."""
        mean = starts.mean(0)
        covariance = second_moments(jnp.ones(1), starts[:1] * 0)
        variances = jnp.full_like(mean, jnp.square(scales))
        covariance += jnp.diag(variances) if covariance.ndim == 2 else variances
        preconditioner = Preconditioner.fitted(mean, covariance, 1, whole)
        return cls(preconditioner, jnp.zeros(num_adapted), mean, covariance, jnp.zeros(()))

    def knowing(self, mean: Vector, root: Array) -> "WarmupState":
        """The state for a target whose mean, and a square root of whose covariance, are known."""
        size = len(mean)
        covariance, count = second_moments(jnp.ones(size), root.T), _KNOWN_DRAWS * size
        preconditioner = Preconditioner.fitted(mean, covariance, count, np.zeros(size, bool))
        return WarmupState(
            preconditioner, self.adapted, mean, covariance, self.moves + count * size
        )

    def after(
        self,
        values: Array,
        reports: MoveInfo,
        whole: np.ndarray,
        step: Array,
        num_steps: Array,
        head_start: ArrayLike = 0,
    ) -> "WarmupState":
        """The state after this step of the warm-up, which brought the chains to `values`.

        The first m and C have the weight of `head_start` earlier steps.
        """
        rate = _FORGETTING / (step + head_start + 2.0 * _FORGETTING)
        deviations = values - self.mean
        shift = rate * deviations.mean(0)
        scatter = second_moments(jnp.full(len(values), rate / len(values)), deviations - shift)
        covariance = (1 - rate) * (self.covariance + second_moments(jnp.ones(1), shift[None]))
        mean, covariance = self.mean + shift, covariance + scatter
        moves = self.moves + reports.acceptance.sum()
        preconditioner = lax.cond(
            (step % _REFIT_EVERY == _REFIT_EVERY - 1) & (step < _REFIT_FRACTION * num_steps),
            lambda: Preconditioner.fitted(mean, covariance, moves / len(mean), whole),
            lambda: self.preconditioner,
        )
        gain = jnp.minimum((step / 10 + 1) ** -0.5, (num_steps - step) / (0.2 * num_steps))
        adapted = apply_update(self.adapted, gain * reports.adaptation_update.mean(0))
        return WarmupState(preconditioner, adapted, mean, covariance, moves)
