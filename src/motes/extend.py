"""The base class of every slot, and the types and functions that their methods use.

A subclass works wherever a built-in strategy of its slot does. docs/extending.md has an example of
each. Only the members that the reference lists are public.
"""

from motes.core.laws import log_observation
from motes.core.timeline import Row, Step, Timeline
from motes.distributions.base import Distribution
from motes.engine.feynman_kac import BatchedFeynmanKac, Move, Selection
from motes.engine.scan import StepResult
from motes.engine.step import StepInfo, Trigger
from motes.engine.weights import Cloud, Weights
from motes.estimators.iterative import IterativeEstimator
from motes.estimators.objective import Objective
from motes.filters.base import Belief, Filter
from motes.filters.call import Call
from motes.filters.particle.base import FeynmanKacFilter
from motes.gradients.relaxed import Relaxation
from motes.gradients.surrogate import SurrogateGradient
from motes.lookaheads.base import Lookahead
from motes.mcmc.base import Kernel, MoveInfo, Point, Target, accept
from motes.proposals.base import Proposal
from motes.proposals.bootstrap import predict
from motes.resamplers.base import Resampler
from motes.samplers.pmcmc.population import PopulationMCMC
from motes.smoothers.base import BackwardSmoother, ForwardSmoother, Marginals
from motes.smoothers.history import Record
from motes.smoothers.paths import Paths, PathSmoother

__all__ = [
    "BackwardSmoother",
    "BatchedFeynmanKac",
    "Belief",
    "Call",
    "Cloud",
    "Distribution",
    "FeynmanKacFilter",
    "Filter",
    "ForwardSmoother",
    "IterativeEstimator",
    "Kernel",
    "Lookahead",
    "Marginals",
    "Move",
    "MoveInfo",
    "Objective",
    "PathSmoother",
    "Paths",
    "Point",
    "PopulationMCMC",
    "Proposal",
    "Record",
    "Relaxation",
    "Resampler",
    "Row",
    "Selection",
    "Step",
    "StepInfo",
    "StepResult",
    "SurrogateGradient",
    "Target",
    "Timeline",
    "Trigger",
    "Weights",
    "accept",
    "log_observation",
    "predict",
]
