"""particles, with no summaries collected. Its own arithmetic is float64, its only precision."""

from collections.abc import Callable

import joblib
import numpy as np
import particles
from particles import collectors, distributions, mcmc, smc_samplers, state_space_models

from benchmarks.contenders import volatility_prior
from benchmarks.contenders.other_models import BLUR, COUPLING, MEMORY, NOISE, SPREAD, WIDTH


class _Counts(state_space_models.StateSpaceModel):
    def PX0(self) -> distributions.ProbDist:
        return distributions.Normal(scale=SPREAD)

    def PX(self, t: int, xp: np.ndarray) -> distributions.ProbDist:
        return distributions.Normal(MEMORY * xp, NOISE)

    def PY(self, t: int, xp: np.ndarray, x: np.ndarray) -> distributions.ProbDist:
        return distributions.Poisson(np.exp(1 + x))


class _Wide(state_space_models.StateSpaceModel):
    def PX0(self) -> distributions.ProbDist:
        return distributions.MvNormal(np.zeros(WIDTH), SPREAD)

    def PX(self, t: int, xp: np.ndarray) -> distributions.ProbDist:
        return distributions.MvNormal(xp @ COUPLING.T, NOISE)

    def PY(self, t: int, xp: np.ndarray, x: np.ndarray) -> distributions.ProbDist:
        return distributions.MvNormal(x, BLUR)


def build(
    parameters: list[float],
    returns: np.ndarray,
    num_particles: int,
    adaptive: bool,
    model: str = "",
) -> Callable[[int], float]:
    mu, phi, sigma = parameters
    volatility = state_space_models.StochVol(mu=mu, rho=phi, sigma=sigma)
    chosen = {"counts": _Counts(), "wide": _Wide()}.get(model, volatility)

    def run(seed: int) -> float:
        np.random.seed(seed)  # noqa: NPY002 (the library draws from NumPy's global generator)
        smc = particles.SMC(
            fk=state_space_models.Bootstrap(ssm=chosen, data=returns),
            N=num_particles,
            resampling="systematic",
            ESSrmin=0.5 if adaptive else 1.0,
            collect="off",
        )
        smc.run()
        return float(smc.logLt)

    return run


def _share(seeds: np.ndarray, *problem: object) -> list[float]:
    return list(map(build(*problem), seeds))


def build_batch(*problem: object, count: int, form: str) -> Callable[[int], list]:
    """Replicates share the cores through joblib's processes, as in the library's own `multiSMC`."""
    num_jobs = joblib.cpu_count()

    def run(seed: int) -> list:
        shares = np.array_split(seed * count + np.arange(count), num_jobs)
        found = joblib.Parallel(num_jobs)(joblib.delayed(_share)(one, *problem) for one in shares)
        return np.concatenate(found).tolist()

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


_FREE = np.dtype([(name, float) for name in volatility_prior.NAMES])


class _FreePrior:
    """The part of `StructDist` that the samplers use, for the prior on the free scale."""

    dtype = _FREE

    def rvs(self, size: int) -> np.ndarray:
        return volatility_prior.sample(np.random, size).view(_FREE)[:, 0]

    def logpdf(self, theta: np.ndarray) -> np.ndarray:
        return volatility_prior.log_density(smc_samplers.view_2d_array(theta))


class _Bootstrap(particles.FeynmanKac):
    """The volatility model in plain NumPy. `StochVol` spends most of a step in `scipy.stats`."""

    def __init__(self, ssm: dict, data: np.ndarray) -> None:
        super().__init__(len(data))
        free = np.array([ssm[name] for name in volatility_prior.NAMES])
        self.mu, self.phi, self.sigma = map(float, volatility_prior.constrain(free))
        self.data = data

    def M0(self, size: int) -> np.ndarray:
        spread = self.sigma / np.sqrt(1 - self.phi**2)
        return np.random.normal(self.mu, spread, size)  # noqa: NPY002

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        noise = np.random.normal((1 - self.phi) * self.mu, self.sigma, len(xp))  # noqa: NPY002
        return self.phi * xp + noise

    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        return -0.5 * (x + self.data[t] ** 2 * np.exp(-x) + _LOG_TWO_PI)


_LOG_TWO_PI = np.log(2 * np.pi)
_MODEL = {"ssm_cls": dict, "fk_cls": _Bootstrap, "prior": _FreePrior()}


def _chain(seed: list[int], start: list[float], **options: object) -> np.ndarray:
    np.random.seed(seed)  # noqa: NPY002 (the library draws from NumPy's global generator)
    theta0 = volatility_prior.unconstrain(*start).view(_FREE)
    sampler = mcmc.PMMH(theta0=theta0, **_MODEL, **options)
    sampler.run()
    return sampler.arr


def build_pmmh(
    start: list[float],
    returns: np.ndarray,
    num_particles: int,
    num_chains: int,
    num_warmup: int,
    num_samples: int,
    covariance: list | None = None,
) -> Callable[[int], list]:
    """Chains share the cores through joblib's processes, as in the library's own `multiSMC`."""
    guess = volatility_prior.FIRST_STEP**2 * np.eye(len(start))
    options = {
        "data": returns,
        "Nx": num_particles,
        "niter": 1 + num_warmup + num_samples,  # It counts the start.
        "adaptive": covariance is None,
        "rw_cov": guess if covariance is None else np.array(covariance),
    }
    num_jobs = min(num_chains, joblib.cpu_count())

    def run(seed: int) -> list:
        jobs = (joblib.delayed(_chain)([seed, i], start, **options) for i in range(num_chains))
        free = np.array(joblib.Parallel(num_jobs)(jobs))[:, -num_samples:]
        return np.array(volatility_prior.constrain(free)).tolist()

    return run


def build_smc2(
    start: list[float],
    returns: np.ndarray,
    num_particles: int,
    num_theta: int,
    moves: int,
    independent: bool = False,
    waste_free: bool = False,
) -> Callable[[int], dict]:
    kernel = (
        smc_samplers.ArrayIndependentMetropolis if independent else smc_samplers.ArrayRandomWalk
    )
    sequence = smc_samplers.MCMCSequenceWF if waste_free else smc_samplers.AdaptiveMCMCSequence
    options = {"wastefree": waste_free, "len_chain": moves + 1, "init_Nx": num_particles}
    num_chains = num_theta // (moves + 1) if waste_free else num_theta

    def run(seed: int) -> dict:
        np.random.seed(seed)  # noqa: NPY002 (the library draws from NumPy's global generator)
        nested = smc_samplers.SMC2(
            data=returns, move=sequence(kernel(), moves + 1), **_MODEL, **options
        )
        smc = particles.SMC(fk=nested, N=num_chains, ESSrmin=0.5, collect="off")
        smc.run()
        free = smc_samplers.view_2d_array(smc.X.theta)
        return volatility_prior.summarise(free, smc.W, smc.logLt)

    return run
