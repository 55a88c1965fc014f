"""Markov kernels on pytrees, to `sample` as chains or to use as the moves of a particle method.

A setting that is left out is tuned: from the warm-up of a chain, or from the cloud. One that is
given is used as it stands.
"""

from motes.mcmc.adapters import BlackJAX
from motes.mcmc.base import PseudoMarginal
from motes.mcmc.chains import sample
from motes.mcmc.gibbs import Gibbs
from motes.mcmc.metropolis import MALA, PCN, Independent, RandomWalk
from motes.mcmc.window import Window

__all__ = [
    "MALA",
    "PCN",
    "BlackJAX",
    "Gibbs",
    "Independent",
    "PseudoMarginal",
    "RandomWalk",
    "Window",
    "sample",
]
