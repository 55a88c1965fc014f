"""particles, with no summaries collected. It computes in float64, its only precision."""

from collections.abc import Callable

import numpy as np
import particles
from particles import collectors, state_space_models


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


class _Summed(state_space_models.StochVol):
    def add_func(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.zeros_like(x) if t == 0 else xp * x

    def upper_bound_log_pt(self, t: int) -> float:
        return -np.log(self.sigma * np.sqrt(2 * np.pi))


def build_smoother(
    parameters: list[float], returns: np.ndarray, num_particles: int, task: str
) -> Callable[[int], float]:
    mu, phi, sigma = parameters
    model = state_space_models.Bootstrap(ssm=_Summed(mu=mu, rho=phi, sigma=sigma), data=returns)

    def run(seed: int) -> float:
        np.random.seed(seed)  # noqa: NPY002 (the library draws from NumPy's global generator)
        if task in ("FFBSm", "PaRIS"):
            collector = collectors.Online_smooth_ON2() if task == "FFBSm" else collectors.Paris()
            smc = particles.SMC(fk=model, N=num_particles, collect=[collector])
            smc.run()
            return float(getattr(smc.summaries, collector.summary_name)[-1])
        smc = particles.SMC(fk=model, N=num_particles, collect="off", store_history=True)
        smc.run()
        draw = (
            smc.hist.backward_sampling_ON2 if task == "exact" else smc.hist.backward_sampling_mcmc
        )
        paths = np.array(draw(num_particles))
        return float(np.sum(paths[:-1] * paths[1:]) / num_particles)

    return run
