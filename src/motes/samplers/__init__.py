"""The methods of `motes.posterior`.

Use `PMMH` for a fixed series, `SMC2` for the evidence or as data arrives, and `ParticleGibbs` for
many parameters with conjugate draws. `LiuWest`, `ParticleLearning` and `PracticalFilter` cost the
same at every row, and pay for it with errors that grow along the series.
"""

from motes.samplers.gibbs import ParticleGibbs
from motes.samplers.learning import ParticleLearning
from motes.samplers.liu_west import LiuWest
from motes.samplers.pmmh import PMMH
from motes.samplers.practical import PracticalFilter
from motes.samplers.smc2 import SMC2

__all__ = ["PMMH", "SMC2", "LiuWest", "ParticleGibbs", "ParticleLearning", "PracticalFilter"]
