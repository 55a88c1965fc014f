"""The prior on the volatility model, and the unconstrained scale on which the peers move.

mu is normal, phi is beta and sigma is log-normal. A `free` array has mu, logit(phi) and log(sigma)
on its last axis. `xp` is NumPy or `jax.numpy`, since particles runs where JAX is not installed.
"""

from types import ModuleType

import numpy as np

NAMES = ("mu", "phi", "sigma")
MU = (0.0, 1.0)
PHI = (18.0, 2.0)
SIGMA = (-1.6, 0.5)
FIRST_STEP = 0.3
"""The standard deviation from which a peer's random walk adapts: about half of the prior's."""


def constrain(free: np.ndarray, xp: ModuleType = np) -> tuple[np.ndarray, ...]:
    return free[..., 0], 1 / (1 + xp.exp(-free[..., 1])), xp.exp(free[..., 2])


def unconstrain(mu: np.ndarray, phi: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    return np.stack([mu, np.log(phi) - np.log1p(-phi), np.log(sigma)], -1)


def sample(generator: np.random.Generator, size: int) -> np.ndarray:
    mu, phi = generator.normal(*MU, size), generator.beta(*PHI, size)
    return unconstrain(mu, phi, generator.lognormal(*SIGMA, size))


def log_density(free: np.ndarray, xp: ModuleType = np) -> np.ndarray:
    """On the free scale, so with the Jacobian. Up to a constant, which Metropolis does not need."""
    squares = ((free[..., 0] - MU[0]) / MU[1]) ** 2 + ((free[..., 2] - SIGMA[0]) / SIGMA[1]) ** 2
    return PHI[0] * free[..., 1] - sum(PHI) * xp.logaddexp(0, free[..., 1]) - squares / 2


def summarise(free: np.ndarray, weights: np.ndarray, log_evidence: float) -> dict:
    """What `build_smc2` reports of a weighted cloud."""
    means = np.average(constrain(np.asarray(free)), 1, np.asarray(weights))
    return {"means": means.tolist(), "log_evidence": float(log_evidence)}
