"""Tuning a kernel from the chains that it moves (Andrieu and Thoms 2008)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from motes.distributions.base import Scalar
from motes.mcmc.base import AdaptationParameters, Report, turned
from motes.mcmc.positions import Vector
from motes.mcmc.preconditioner import Preconditioner, second_moments

# Step t enters the moments with a weight in proportion to t^3, so that the way in is forgotten.
_FORGETTING = 4
_REFIT_EVERY = 10
# The rest of the warm-up tunes only the dials, to the geometry that will be used.
_SHARE_FOR_GEOMETRY = 0.9


class Tuning(NamedTuple):
    """What all chains share."""

    preconditioner: Preconditioner
    adapted: AdaptationParameters
    mean: Vector
    covariance: Array
    moves: Scalar
    """How many were accepted."""

    @classmethod
    def at(
        cls,
        starts: Float[Array, "chains size"],
        whole: np.ndarray,
        num_adapted: int,
        scales: ArrayLike = 1,
    ) -> "Tuning":
        """For a target that is thought to have these standard deviations."""
        mean = starts.mean(0)
        covariance = second_moments(jnp.ones(1), starts[:1] * 0)
        variances = jnp.full_like(mean, jnp.square(scales))
        covariance += jnp.diag(variances) if covariance.ndim == 2 else variances
        preconditioner = Preconditioner.fitted(mean, covariance, 1, whole)
        return cls(preconditioner, jnp.zeros(num_adapted), mean, covariance, jnp.zeros(()))

    def after(
        self, values: Array, reports: Report, whole: np.ndarray, step: Array, num_steps: Array
    ) -> "Tuning":
        """Once this step of the warm-up has brought the chains to these values."""
        share, distances = _FORGETTING / (step + 2.0 * _FORGETTING), values - self.mean
        shift = share * distances.mean(0)
        spread = second_moments(jnp.full(len(values), share / len(values)), distances - shift)
        covariance = (1 - share) * (self.covariance + second_moments(jnp.ones(1), shift[None]))
        mean, covariance = self.mean + shift, covariance + spread
        moves = self.moves + reports.acceptance.sum()
        preconditioner = lax.cond(
            (step % _REFIT_EVERY == _REFIT_EVERY - 1) & (step < _SHARE_FOR_GEOMETRY * num_steps),
            lambda: Preconditioner.fitted(mean, covariance, moves / len(mean), whole),
            lambda: self.preconditioner,
        )
        gain = jnp.minimum((step / 10 + 1) ** -0.5, (num_steps - step) / (0.2 * num_steps))
        adapted = turned(self.adapted, gain * reports.push.mean(0))
        return Tuning(preconditioner, adapted, mean, covariance, moves)
