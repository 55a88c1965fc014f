"""motes, through its public interface, on a model written as a user would write it."""

import resource
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import motes
from benchmarks.contenders import logistic, volatility_prior
from benchmarks.contenders.other_models import BLUR, COUPLING, MEMORY, NOISE, SPREAD, WIDTH
from examples.volatility import Volatility
from motes import distributions as dist


class Counts(motes.Model):
    def initial(self, step: object) -> object:
        return dist.Normal(0.0, SPREAD)

    def transition(self, x: jax.Array, step: object) -> object:
        return dist.Normal(MEMORY * x, NOISE)

    def observation(self, x: jax.Array, step: object) -> object:
        return dist.Poisson(jnp.exp(1 + x))


class Wide(motes.Model):
    def initial(self, step: object) -> object:
        return dist.Normal(jnp.zeros(WIDTH), SPREAD)

    def transition(self, x: jax.Array, step: object) -> object:
        return dist.Normal(COUPLING @ x, NOISE)

    def observation(self, x: jax.Array, step: object) -> object:
        return dist.Normal(x, BLUR)


def build(
    parameters: list[float],
    returns: np.ndarray,
    num_particles: int,
    adaptive: bool,
    model: str = "",
    guided: bool = False,
    gradient: bool = False,
) -> Callable[[int], float]:
    algorithm = motes.ParticleFilter(
        num_particles,
        ess_threshold=0.5 if adaptive else 1.0,
        proposal=motes.proposals.Laplace() if guided else None,
    )

    @jax.jit
    def run(model: Volatility, ys: jax.Array, seed: int) -> jax.Array:
        return motes.log_likelihood(model, ys, algorithm, key=jax.random.key(seed))

    chosen = {"counts": Counts(), "wide": Wide()}.get(model, Volatility(*parameters))
    ys = jnp.array(returns)
    if gradient:
        both = jax.jit(jax.value_and_grad(run))
        return lambda seed: float(jax.block_until_ready(both(chosen, ys, seed))[0])
    return lambda seed: float(run(chosen, ys, seed))


def controlled(
    parameters: list[float], returns: np.ndarray, num_particles: int
) -> Callable[[int], float]:
    model, ys, run = Volatility(*parameters), jnp.array(returns), jax.jit(_replicate)
    algorithm = motes.ControlledFilter(num_particles)
    return lambda seed: float(run(model, ys, algorithm, seed))


def _replicate(model: Volatility, ys: jax.Array, algorithm: object, seed: jax.Array) -> jax.Array:
    return motes.log_likelihood(model, ys, algorithm, key=jax.random.key(seed))


def build_batch(
    parameters: list[float],
    returns: np.ndarray,
    num_particles: int,
    adaptive: bool,
    *,
    count: int,
    form: str,
) -> Callable[[int], list]:
    algorithm = motes.ParticleFilter(num_particles, ess_threshold=0.5 if adaptive else 1.0)
    problem = Volatility(*parameters), jnp.array(returns), algorithm
    batched = motes.batch(_replicate, (None, None, None, 0), progress=False)
    return lambda seed: batched(*problem, seed * count + np.arange(count)).tolist()


def build_series(
    parameters: list[float], returns: np.ndarray, num_particles: int, count: int, length: int
) -> Callable[[int], int]:
    """Filters so many windows of the returns, and reports the peak memory of this process."""
    starts = np.arange(count) % (len(returns) - length)
    windows = jnp.array(returns[starts[:, None] + np.arange(length)])
    problem = Volatility(*parameters), windows, motes.ParticleFilter(num_particles)
    batched = motes.batch(_replicate, (None, 0, None, 0), progress=False)

    def run(seed: int) -> int:
        assert np.isfinite(batched(*problem, seed * count + np.arange(count))).all()
        return _peak_bytes()

    return run


def _peak_bytes() -> int:
    # On Linux `ru_maxrss` starts from the parent's peak, which would hide a smaller one.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def build_smoother(
    parameters: list[float], returns: np.ndarray, num_particles: int, task: str
) -> Callable[[int], float]:
    algorithm, smoothers = motes.ParticleFilter(num_particles), motes.smoothers

    @jax.jit
    def run(model: Volatility, ys: jax.Array, seed: int) -> jax.Array:
        key = jax.random.key(seed)
        if task in ("FFBSm", "PaRIS"):
            method = smoothers.FFBSm() if task == "FFBSm" else smoothers.PaRIS(2)
            return motes.smooth_sum(product, model, ys, algorithm, key=key, method=method).value
        method = smoothers.BackwardSampling(exact=task == "exact")
        paths = motes.smooth(model, ys, algorithm, key=key, method=method).paths
        return jnp.sum(paths[:, :-1] * paths[:, 1:]) / num_particles

    model, ys = Volatility(*parameters), jnp.array(returns)
    return lambda seed: float(run(model, ys, seed))


def product(x_prev: jax.Array, x: jax.Array, y: jax.Array, step: object) -> jax.Array:
    return x_prev * x


def build_sampler(
    scale: float, design: np.ndarray, num_particles: int, bridge: bool = True, **options: object
) -> Callable[[int], float]:
    @jax.jit
    def run(design: jax.Array, seed: int) -> jax.Array:
        posterior = motes.temper(
            {"beta": motes.distributions.Normal(jnp.zeros(design.shape[1]), scale)},
            lambda theta: logistic.log_likelihood(design, theta["beta"]),
            num_particles=num_particles,
            key=jax.random.key(seed),
            **options,
        )
        return posterior.log_evidence if bridge else jnp.nansum(posterior.stages.log_increment)

    rows = jnp.array(design)
    return lambda seed: float(run(rows, seed))


def _build_posterior(
    start: list[float], returns: np.ndarray, num_particles: int, method: object
) -> Callable[[int], object]:
    prior = {
        "mu": motes.distributions.Normal(*volatility_prior.MU),
        "phi": motes.distributions.Beta(*volatility_prior.PHI),
        "sigma": motes.distributions.LogNormal(*volatility_prior.SIGMA),
    }
    problem = Volatility(*start), prior, jnp.array(returns), motes.ParticleFilter(num_particles)

    def run(seed: int) -> object:
        # The runs are short on purpose, and the benchmark prints its own diagnostics.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", motes.MonteCarloWarning)
            return motes.posterior(*problem, key=jax.random.key(seed), method=method)

    return run


def _draws(samples: dict) -> np.ndarray:
    return np.array([samples[name] for name in volatility_prior.NAMES], float)


def build_pmmh(
    start: list[float],
    returns: np.ndarray,
    num_particles: int,
    num_chains: int,
    num_warmup: int,
    num_samples: int,
    random_walk: bool = False,
) -> Callable[[int], list]:
    move = motes.mcmc.RandomWalk() if random_walk else None
    method = motes.samplers.PMMH(num_samples, num_chains, num_warmup=num_warmup, move=move)
    posterior = _build_posterior(start, returns, num_particles, method)
    return lambda seed: _draws(posterior(seed).samples).tolist()


def build_smc2(
    start: list[float],
    returns: np.ndarray,
    num_particles: int,
    num_theta: int,
    moves: int | None = None,
) -> Callable[[int], dict]:
    """It also reports `peak_bytes`, the most that this process has held in memory so far."""
    method = motes.samplers.SMC2(num_theta, num_moves=moves, max_particles=num_particles)
    posterior = _build_posterior(start, returns, num_particles, method)

    def run(seed: int) -> dict:
        result = posterior(seed)
        return {
            "means": _draws(result.samples).mean((1, 2)).tolist(),
            "log_evidence": float(result.log_evidence),
            "peak_bytes": _peak_bytes(),
        }

    return run
