"""Ready-made models. Each is short enough to copy from, and has a closed form for EM."""

from motes.models.linear import LinearGaussian
from motes.models.nonlinear import BearingsOnly, Growth
from motes.models.regimes import HiddenMarkov, SwitchingLinear
from motes.models.volatility import StochasticVolatility

__all__ = [
    "BearingsOnly",
    "Growth",
    "HiddenMarkov",
    "LinearGaussian",
    "StochasticVolatility",
    "SwitchingLinear",
]
