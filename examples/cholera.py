"""Monthly cholera deaths in Dhaka, 1891-1940 (King, Ionides, Pascual and Bouma 2008).

The deaths and their covariates are published with the packages pomp and pypomp, as `dacca`. With no
files, ten years are simulated with made-up covariates. The model is a stochastic differential
equation, whose Euler steps are cut off at zero as in the paper.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import motes
from motes import distributions as dist
from motes.dynamics import Covariates, SubSteps

START, STEP_SIZE, TINY = 1891.0, 1 / 240, 1e-18
STAGES = ("S", "I", "R1", "R2", "R3")
SHARES = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7])
SPLINES = [f"seas_{j}" for j in range(1, 7)]
# In turn, a negative value of the first of each zeroes them all, and flags the particle.
REPAIRS = (("S", "I"), ("I", "S"), ("deaths",), ("R1", "R2"), ("R2", "R3"), ("R3", "S"))


class Cholera(motes.Model):
    """Rates are per year. The defaults are the paper's estimates."""

    covariates: Covariates
    recovery: jax.Array = motes.param(motes.Positive(), default=20.8)
    waning: jax.Array = motes.param(motes.Positive(), default=19.1)
    fatality: jax.Array = motes.param(motes.Positive(), default=0.06)
    trend: jax.Array = motes.param(default=-0.498)
    """In the logarithm of transmission, over a century."""
    volatility: jax.Array = motes.param(motes.Positive(), default=3.13)
    error: jax.Array = motes.param(motes.Positive(), default=0.23)
    log_transmission: jax.Array = motes.param(default=(0.747, 6.38, -3.44, 4.23, 3.33, 4.55))
    log_reservoir: jax.Array = motes.param(
        default=np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
    )
    mortality: float = 0.02

    def initial(self, step):
        sizes = jnp.round(self.covariates(step.time)["population"] * SHARES / SHARES.sum())
        return dist.Dirac(dict(zip(STAGES, sizes, strict=True)) | {"deaths": 0.0, "flagged": 0})

    def euler_step(self, x, step):
        now, h = self.covariates(step.time), step.dt
        beta = jnp.exp(self.log_transmission @ now["splines"] + self.trend * now["trend"] / 100)
        reservoir = jnp.exp(self.log_reservoir @ now["splines"])
        births = now["growth"] + self.mortality * now["population"]
        passing = 3 * self.waning

        def moved(transmission):
            infections = (reservoir + transmission * x["I"] / now["population"]) * x["S"]
            flows = {
                "S": births - infections + passing * x["R3"],
                "I": infections - (self.fatality + self.recovery) * x["I"],
                "R1": self.recovery * x["I"] - passing * x["R1"],
                "R2": passing * (x["R1"] - x["R2"]),
                "R3": passing * (x["R2"] - x["R3"]),
            }
            new = {name: x[name] + h * (flows[name] - self.mortality * x[name]) for name in STAGES}
            new["deaths"] = x["deaths"] + h * self.fatality * x["I"]
            flagged = rests = x["flagged"] > 0
            for names in REPAIRS:
                is_negative = new[names[0]] < 0
                new |= {name: jnp.where(is_negative, 0, new[name]) for name in names}
                flagged |= is_negative
            new = {name: jnp.where(rests, x[name], value) for name, value in new.items()}
            return new | {"flagged": flagged.astype(int)}

        return dist.Pushforward(moved, dist.Normal(beta, self.volatility / jnp.sqrt(h)))

    def transition(self, x, step):
        return SubSteps(self.euler_step, x, step, step_size=STEP_SIZE, reset=("deaths", "flagged"))

    def observation(self, x, step):
        return Floored(x["deaths"], self.error, x["flagged"] > 0)


class Floored:
    """Normal errors in proportion to the deaths, with the paper's floor under the density."""

    def __init__(self, deaths, error, is_flagged):
        self.is_flagged = is_flagged
        self.law = dist.Normal(deaths, jnp.where(is_flagged, 1, error * deaths + TINY))

    def sample(self, key):
        return self.law.sample(key)

    def log_prob(self, y):
        floor = np.log(TINY)
        return jnp.where(self.is_flagged, floor, jnp.logaddexp(self.law.log_prob(y), floor))


def build(deaths, table):
    """The model and the data, from frames with the published columns."""
    columns = {"population": "pop", "growth": "dpopdt", "trend": "trend", "splines": SPLINES}
    model = Cholera(Covariates.from_frame(table, columns, time="time"))
    return model, motes.Data.from_frame(deaths, "deaths", time="time", start=START)


def made_up(years=10):
    times = START + np.arange(100 * years + 1) / 100
    bumps = np.exp(4 * np.cos(2 * np.pi * (times[:, None] - (np.arange(6) + 0.5) / 6)))
    table = pd.DataFrame(bumps / bumps.sum(1, keepdims=True), columns=SPLINES)
    table = table.assign(time=times, trend=times - 1916, dpopdt=2e4)
    table["pop"] = 2.4e6 + 2e4 * (times - START)
    deaths = pd.DataFrame({"time": START + np.arange(1, 12 * years + 1) / 12, "deaths": 0.0})
    simulated = motes.simulate(*build(deaths, table), key=jax.random.key(1))
    return deaths.assign(deaths=np.asarray(simulated.observations)), table


def evaluate(model, data, key, runs=10, num_particles=5000):
    """The logarithm of the mean of several runs' likelihoods, and its standard error."""
    pf = motes.ParticleFilter(num_particles)
    keys = jax.random.split(key, runs)
    logs = np.array([motes.log_likelihood(model, data, pf, key=one) for one in keys], float)
    ratios = np.exp(logs - logs.max())
    return logs.max() + np.log(ratios.mean()), ratios.std(ddof=1) / ratios.mean() / runs**0.5


if __name__ == "__main__":
    from tables import read

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", help="CSV files of the deaths and of the covariates")
    parser.add_argument("--fit", action="store_true", help="also fit, which takes some minutes")
    options = parser.parse_args()
    if len(options.paths) not in (0, 2):
        parser.error("give the deaths and then the covariates, or neither")
    columns = ["deaths"], ["pop", "dpopdt", "trend", *SPLINES]
    frames = [
        read(path, "time", names) for path, names in zip(options.paths, columns, strict=False)
    ]
    model, data = build(*(frames or made_up()))
    report = "Log-likelihood {:.2f}, with a standard error of {:.2f}"
    print(report.format(*evaluate(model, data, jax.random.key(2))), "at the paper's estimates")
    if options.fit:
        began = time.perf_counter()
        fit = motes.fit(model, data, key=jax.random.key(0))
        print(f"{fit}\nThe fit took {(time.perf_counter() - began) / 60:.1f} minutes")
        print(report.format(*evaluate(fit.model, data, jax.random.key(3), 40)), "with fresh keys")
