"""Transitions built from dynamics: what `transition` returns when much happens between two rows."""

from motes.dynamics.compartments import EulerMultinomial
from motes.dynamics.covariates import Covariates
from motes.dynamics.diffusions import EulerMaruyama
from motes.dynamics.jumps import Gillespie
from motes.dynamics.stepping import SubSteps

__all__ = ["Covariates", "EulerMaruyama", "EulerMultinomial", "Gillespie", "SubSteps"]
