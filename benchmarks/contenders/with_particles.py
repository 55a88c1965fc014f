"""particles, with no summaries collected. It computes in float64, its only precision."""

from collections.abc import Callable

import numpy as np
import particles
from particles import state_space_models


def build(
    parameters: list[float], returns: np.ndarray, num_particles: int, adaptive: bool
) -> Callable[[int], float]:
    mu, phi, sigma = parameters
    model = state_space_models.StochVol(mu=mu, rho=phi, sigma=sigma)

    def run(seed: int) -> float:
        np.random.seed(seed)  # noqa: NPY002 (the library draws from NumPy's global generator)
        smc = particles.SMC(
            fk=state_space_models.Bootstrap(ssm=model, data=returns),
            N=num_particles,
            resampling="systematic",
            ESSrmin=0.5 if adaptive else 1.0,
            collect="off",
        )
        smc.run()
        return float(smc.logLt)

    return run
