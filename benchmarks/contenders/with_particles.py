"""particles, with no summaries collected. Its own arithmetic is float64, its only precision."""

from collections.abc import Callable

import numpy as np
import particles
from particles import collectors, distributions, smc_samplers, state_space_models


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


class _Logistic(smc_samplers.StaticModel):
    def loglik(self, theta: np.ndarray, t: int | None = None) -> np.ndarray:
        # In float32 like the others, and in blocks that stay in cache. `log1p` takes twice as long.
        betas, totals = theta["beta"].astype(np.float32), []
        for start in range(0, len(betas), 64):
            z = betas[start : start + 64] @ self.data
            totals.append(np.sum(np.minimum(z, 0) - np.log(1 + np.exp(-np.abs(z))), axis=1))
        return np.concatenate(totals, dtype=float)


class _Tempering(smc_samplers.AdaptiveTempering):
    def update_path_sampling_est(self, x: object, delta: float) -> None:
        """Skip a second estimate of the evidence, which the benchmark does not read."""


def build_sampler(
    scale: float,
    design: np.ndarray,
    num_particles: int,
    move: str = "random walk",
    moves: int = 9,
    ess: float = 0.5,
    waste_free: bool = True,
) -> Callable[[int], float]:
    """A waste-free cloud is all the states of its chains, and it is chains that `SMC` counts."""
    size = design.shape[1]
    normal = distributions.MvNormal(np.zeros(size), scale, np.eye(size))
    model = _Logistic(design.T.astype(np.float32), distributions.StructDist({"beta": normal}))
    kernel = {
        "random walk": smc_samplers.ArrayRandomWalk,
        "independent": smc_samplers.ArrayIndependentMetropolis,
    }[move]()
    sequence = smc_samplers.MCMCSequenceWF if waste_free else smc_samplers.AdaptiveMCMCSequence
    num_chains = num_particles // (moves + 1) if waste_free else num_particles

    def run(seed: int) -> float:
        np.random.seed(seed)  # noqa: NPY002 (the library draws from NumPy's global generator)
        tempering = _Tempering(model, waste_free, moves + 1, sequence(kernel, moves + 1), ess)
        smc = particles.SMC(fk=tempering, N=num_chains, collect="off")
        smc.run()
        return float(smc.logLt)

    return run
