"""Ready-made models, short enough to copy from. Those with densities have a closed form for EM."""

from motes.models.epidemics import SEIR, SIR, JumpSIR
from motes.models.linear import LinearGaussian
from motes.models.nonlinear import BearingsOnly, Growth
from motes.models.predation import LotkaVolterra
from motes.models.regimes import HiddenMarkov, SwitchingLinear
from motes.models.volatility import StochasticVolatility

__all__ = [
    "SEIR",
    "SIR",
    "BearingsOnly",
    "Growth",
    "HiddenMarkov",
    "JumpSIR",
    "LinearGaussian",
    "LotkaVolterra",
    "StochasticVolatility",
    "SwitchingLinear",
]
