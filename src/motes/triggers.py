"""When a particle filter resamples. Each rule measures how far the weights W are from equal.

    ESS                      1 / sum_i (W^i)^2             <  fraction N
    CoefficientOfVariation   sqrt(N sum_i (W^i)^2 - 1)     >  limit
    Entropy                  exp(-sum_i W^i log W^i)       <  fraction N

With a look-ahead, the rule measures the first-stage weights, which resampling would use.
"""

import math
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from motes.core import options
from motes.engine.step import Trigger
from motes.engine.weights import Weights

__all__ = ["ESS", "CoefficientOfVariation", "Entropy"]

_FRACTION = "a fraction of the particles from 0 to 1"


@final
class ESS(Trigger):
    """Resample when the effective sample size is below `fraction` of N; at 1 always, at 0 never."""

    fraction: float = eqx.field(static=True)

    def __init__(self, fraction: float = 0.5) -> None:
        self.fraction = options.number(fraction, "fraction", _FRACTION, high=1)

    def never_fires(self) -> bool:
        return self.fraction == 0

    def is_due(self, weights: Weights) -> ArrayLike:
        if self.fraction == 1:
            return True
        return weights.ess() < self.fraction * len(weights.log)


@final
class CoefficientOfVariation(Trigger):
    """Resample when the weights' standard deviation is above `limit` times their mean.

    This is `ESS(1 / (1 + limit**2))` (Kong, Liu and Wong 1994).
    """

    limit: float = eqx.field(static=True)

    def __init__(self, limit: float = 1.0) -> None:
        self.limit = options.number(limit, "limit", "0 or more")

    def never_fires(self) -> bool:
        return self.limit == math.inf

    def is_due(self, weights: Weights) -> ArrayLike:
        return ESS(1 / (1 + self.limit**2)).is_due(weights)


@final
class Entropy(Trigger):
    """Resample when the weights' entropy is below that of `fraction` times N equal weights.

    At the same fraction this fires less often than `ESS`, which one large weight sways more.
    """

    fraction: float = eqx.field(static=True)

    def __init__(self, fraction: float = 0.5) -> None:
        self.fraction = options.number(fraction, "fraction", _FRACTION, high=1)

    def never_fires(self) -> bool:
        return self.fraction == 0

    def is_due(self, weights: Weights) -> ArrayLike:
        if self.fraction == 1:
            return True
        terms = jnp.where(weights.scaled > 0, weights.scaled * weights.log_relative(), 0)
        return -jnp.sum(terms) / weights.total < jnp.log(self.fraction)
