"""A small model with conjugate priors, and its exact posterior from a grid, without motes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import motes
from motes import distributions as dist
from tests import models

SHAPE, SCALE = 3.0, 1.5
PRIOR = {"q": dist.InverseGamma(SHAPE, SCALE), "h": dist.InverseGamma(SHAPE, SCALE)}
Y = models.series(40, gaps=(5, 17)) * 1.3


class Noisy(motes.Model):
    q: jax.Array = motes.param(motes.Positive(), default=1.0)
    h: jax.Array = motes.param(motes.Positive(), default=1.0)
    rho: jax.Array = motes.param(motes.Interval(-1, 1), default=0.8)

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(self.rho * x, jnp.sqrt(self.q))

    def observation(self, x, step):
        return dist.Normal(x, jnp.sqrt(self.h))


def statistics(x_prev, x, y, step):
    """For each variance, a count and a sum of squares."""
    seen = jnp.where(jnp.isnan(y), 0, jnp.stack([1, (y - x) ** 2]))
    moved = jnp.zeros(2) if x_prev is None else jnp.stack([1, (x - 0.8 * x_prev) ** 2])
    return {"q": moved, "h": seen}


def draw(key, model, sums):
    counts, squares = jnp.stack([sums["q"], sums["h"]], 1)
    q, h = dist.InverseGamma(SHAPE + counts / 2, SCALE + squares / 2).sample(key)
    return {"q": q, "h": h}


class Exact(NamedTuple):
    """After each row."""

    mean: dict
    variance: dict
    log_evidence: np.ndarray
    state_mean: np.ndarray
    state_variance: np.ndarray


def exact(y=Y, has_start=False):
    logs = np.linspace(-5, 6, 221)
    values = dict(zip("qh", np.exp(np.meshgrid(logs, logs)), strict=True))
    cell = (logs[1] - logs[0]) ** 2 * values["q"] * values["h"]
    log_mass = np.log(cell) + sum(
        stats.invgamma.logpdf(v, SHAPE, 0, SCALE) for v in values.values()
    )
    mean, variance, rows = 0 * cell, 0 * cell + 1, []
    for index, seen in enumerate(y):
        if index or has_start:
            mean, variance = 0.8 * mean, 0.64 * variance + values["q"]
        if not np.isnan(seen):
            spread = variance + values["h"]
            log_mass = log_mass + stats.norm.logpdf(seen, mean, np.sqrt(spread))
            gain = variance / spread
            mean, variance = mean + gain * (seen - mean), gain * values["h"]
        shares = special.softmax(log_mass)
        moments = [np.sum(shares * v**power) for v in values.values() for power in (1, 2)]
        states = np.sum(shares * mean), np.sum(shares * (variance + mean**2))
        rows.append([*moments, special.logsumexp(log_mass), *states])
    q, qq, h, hh, evidence, x, xx = np.transpose(rows)
    return Exact({"q": q, "h": h}, {"q": qq - q**2, "h": hh - h**2}, evidence, x, xx - x**2)


def assert_near(samples, means, spreads, within=0.15):
    """Means within so many posterior standard deviations, and spreads within that fraction."""
    for name, mean in means.items():
        draws = np.asarray(samples[name], float)
        assert abs(draws.mean() - mean) < within * spreads[name], (name, draws.mean(), mean)
        assert abs(draws.std() / spreads[name] - 1) < within, (name, draws.std(), spreads[name])


def assert_exact(samples, within=0.15, **data):
    truth = exact(**data)
    spreads = {name: np.sqrt(rows[-1]) for name, rows in truth.variance.items()}
    assert_near(samples, {name: rows[-1] for name, rows in truth.mean.items()}, spreads, within)
