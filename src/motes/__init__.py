"""Differentiable particle filtering on JAX.

Write a state-space model once, as a `Model`, then `simulate`, `filter`, differentiate its
`log_likelihood` and `fit` it.
"""

from motes import distributions, estimators, gradients, proposals, resamplers
from motes.core.constraints import Interval, Positive, PositiveDefinite, Simplex
from motes.core.data import Data
from motes.core.model import Model, param
from motes.engine.simulation import simulate
from motes.engine.status import CollapseWarning, ModelError
from motes.estimators.fitting import fit
from motes.filters.filtering import filter
from motes.filters.kalman import KalmanFilter
from motes.filters.particle import ParticleFilter
from motes.gradients.likelihood import log_likelihood

__all__ = [
    "CollapseWarning",
    "Data",
    "Interval",
    "KalmanFilter",
    "Model",
    "ModelError",
    "ParticleFilter",
    "Positive",
    "PositiveDefinite",
    "Simplex",
    "distributions",
    "estimators",
    "filter",
    "fit",
    "gradients",
    "log_likelihood",
    "param",
    "proposals",
    "resamplers",
    "simulate",
]
