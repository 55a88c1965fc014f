"""The methods of `motes.posterior`.

Use `PMMH` for a fixed series, `SMC2` for the evidence or as data arrives, and `ParticleGibbs` for
many parameters with conjugate draws. `LiuWest`, `ParticleLearning` and `PracticalFilter` cost the
same at every row, and pay for it with errors that grow along the series.
"""

from motes.samplers.online.liu_west import LiuWest
from motes.samplers.online.particle_learning import ParticleLearning
from motes.samplers.online.practical import PracticalFilter
from motes.samplers.pmcmc.particle_gibbs import ParticleGibbs
from motes.samplers.pmcmc.pmmh import PMMH
from motes.samplers.smc2.sampler import SMC2

__all__ = ["PMMH", "SMC2", "LiuWest", "ParticleGibbs", "ParticleLearning", "PracticalFilter"]
