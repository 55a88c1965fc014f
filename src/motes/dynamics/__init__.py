"""Transitions built from dynamics: what `transition` returns when much happens between two rows."""

from motes.dynamics.compartments import EulerMultinomial
from motes.dynamics.covariates import Covariates
from motes.dynamics.diffusions import EulerMaruyama
from motes.dynamics.jumps import Gillespie
from motes.dynamics.ode import ODE
from motes.dynamics.seasons import seasonal_basis
from motes.dynamics.stepping import SubSteps

__all__ = [
    "ODE",
    "Covariates",
    "EulerMaruyama",
    "EulerMultinomial",
    "Gillespie",
    "SubSteps",
    "seasonal_basis",
]
