"""Which parents an auxiliary particle filter favours, having seen the next observation.

A look-ahead changes no expectation, because the weights correct for it. `Predictive()` with one
of the automatic proposals is the fully adapted filter.
"""

from motes.lookaheads.allocation import OptimalAllocation
from motes.lookaheads.multistep import MultiStep
from motes.lookaheads.predictions import Custom, PredictedMean, Predictive

__all__ = ["Custom", "MultiStep", "OptimalAllocation", "PredictedMean", "Predictive"]
