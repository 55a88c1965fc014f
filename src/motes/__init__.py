"""Differentiable particle filtering on JAX.

Write a state-space model once, as a `Model`, then `check`, `simulate`, `filter` and `forecast` it,
differentiate its `log_likelihood`, `fit` it, and sample its `posterior`. `temper` and `smc` serve
other targets. `batch` spreads work over devices, and `save` and `load` keep its results.
"""

from motes import (
    distributions,
    dynamics,
    estimators,
    extend,
    gradients,
    lookaheads,
    mcmc,
    models,
    montecarlo,
    plot,
    proposals,
    rare,
    resamplers,
    samplers,
    smoothers,
    triggers,
)
from motes.core.constraints import Interval, Positive, PositiveDefinite, Simplex
from motes.core.data import Data
from motes.core.model import Model, param
from motes.core.panel import Panel
from motes.core.storing import load, save
from motes.diagnostics.checking import check
from motes.diagnostics.tuning import tune
from motes.engine.simulation import simulate
from motes.engine.status import CollapseWarning, ModelError, MonteCarloWarning
from motes.estimators.comparison import compare
from motes.estimators.fitting import fit
from motes.estimators.profiles import profile
from motes.filters.backtesting import backtest
from motes.filters.filtering import filter
from motes.filters.finite import FiniteStateFilter
from motes.filters.forecasting import forecast
from motes.filters.gaussian.ensemble import EnsembleKalmanFilter
from motes.filters.gaussian.gaussian_sum import GaussianSumFilter
from motes.filters.gaussian.kalman import (
    CubatureKalmanFilter,
    ExtendedKalmanFilter,
    KalmanFilter,
    UnscentedKalmanFilter,
)
from motes.filters.gaussian.laplace import LaplaceFilter
from motes.filters.gaussian.localisation import taper
from motes.filters.particle.block import BlockFilter
from motes.filters.particle.controlled import ControlledFilter
from motes.filters.particle.particle_filter import ParticleFilter, TwoStageFilter
from motes.filters.particle.quasi import QuasiParticleFilter
from motes.filters.particle.rao_blackwell import RaoBlackwellizedFilter
from motes.filters.particle.tempered import TemperedFilter
from motes.filters.saving import Save
from motes.filters.skeleton import SkeletonFilter
from motes.gradients.information import observed_information
from motes.gradients.likelihood import log_likelihood
from motes.runtime.batching import batch
from motes.samplers.posterior import posterior
from motes.samplers.temper import temper
from motes.sequential.models import FeynmanKac
from motes.sequential.running import smc
from motes.smoothers.smoothing import smooth
from motes.smoothers.sums import smooth_sum

__all__ = [
    "BlockFilter",
    "CollapseWarning",
    "ControlledFilter",
    "CubatureKalmanFilter",
    "Data",
    "EnsembleKalmanFilter",
    "ExtendedKalmanFilter",
    "FeynmanKac",
    "FiniteStateFilter",
    "GaussianSumFilter",
    "Interval",
    "KalmanFilter",
    "LaplaceFilter",
    "Model",
    "ModelError",
    "MonteCarloWarning",
    "Panel",
    "ParticleFilter",
    "Positive",
    "PositiveDefinite",
    "QuasiParticleFilter",
    "RaoBlackwellizedFilter",
    "Save",
    "Simplex",
    "SkeletonFilter",
    "TemperedFilter",
    "TwoStageFilter",
    "UnscentedKalmanFilter",
    "backtest",
    "batch",
    "check",
    "compare",
    "distributions",
    "dynamics",
    "estimators",
    "extend",
    "filter",
    "fit",
    "forecast",
    "gradients",
    "load",
    "log_likelihood",
    "lookaheads",
    "mcmc",
    "models",
    "montecarlo",
    "observed_information",
    "param",
    "plot",
    "posterior",
    "profile",
    "proposals",
    "rare",
    "resamplers",
    "samplers",
    "save",
    "simulate",
    "smc",
    "smooth",
    "smooth_sum",
    "smoothers",
    "taper",
    "temper",
    "triggers",
    "tune",
]
