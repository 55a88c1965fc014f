"""What a model's methods return.

A distribution has `sample(key)` and `log_prob(value)`, which is one number for the whole value.
Objects from NumPyro and distreqx, or any other with those two methods, work as they are.
"""

from motes.distributions.composed import Joint, Mixture, Pushforward
from motes.distributions.continuous import (
    Beta,
    Gamma,
    InverseGamma,
    LogNormal,
    Normal,
    StudentT,
    Uniform,
    WrappedNormal,
)
from motes.distributions.counts import Binomial, Categorical, Multinomial, NegativeBinomial, Poisson
from motes.distributions.dirac import Dirac
from motes.distributions.implicit import Density, Simulator
from motes.distributions.multivariate import MultivariateNormal

__all__ = [
    "Beta",
    "Binomial",
    "Categorical",
    "Density",
    "Dirac",
    "Gamma",
    "InverseGamma",
    "Joint",
    "LogNormal",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Pushforward",
    "Simulator",
    "StudentT",
    "Uniform",
    "WrappedNormal",
]
