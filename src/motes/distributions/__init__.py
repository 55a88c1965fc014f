"""What a model's methods return.

A distribution has `sample(key)` and `log_prob(value)`, which is one number for the whole value.
Objects from NumPyro and distreqx, or any other with those two methods, work as they are.
"""

from motes.distributions.chain import Chain
from motes.distributions.coarsened import Censored, Rounded
from motes.distributions.composed import Joint, Mixture, Pushforward
from motes.distributions.continuous import (
    Beta,
    Exponential,
    Gamma,
    HalfNormal,
    InverseGamma,
    LogNormal,
    Normal,
    StudentT,
    Uniform,
    WrappedNormal,
)
from motes.distributions.counts import (
    Bernoulli,
    BetaBinomial,
    Binomial,
    Categorical,
    Multinomial,
    NegativeBinomial,
    Poisson,
)
from motes.distributions.dirac import Dirac
from motes.distributions.dirichlet import Dirichlet
from motes.distributions.implicit import Density, Simulator
from motes.distributions.multivariate import LowRankNormal, MultivariateNormal
from motes.distributions.truncated import Truncated

__all__ = [
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Categorical",
    "Censored",
    "Chain",
    "Density",
    "Dirac",
    "Dirichlet",
    "Exponential",
    "Gamma",
    "HalfNormal",
    "InverseGamma",
    "Joint",
    "LogNormal",
    "LowRankNormal",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Pushforward",
    "Rounded",
    "Simulator",
    "StudentT",
    "Truncated",
    "Uniform",
    "WrappedNormal",
]
