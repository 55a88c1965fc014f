"""The effect of the British seat-belt law of 1983 on the number of van drivers killed.

Monthly deaths are Poisson, about a level that takes a random walk, a fixed monthly pattern and the
effect of the law (Durbin and Koopman). The 192 months of 1969-84 are published as `vandrivers` in
the R package sspir. With no file, a series like them is simulated.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import motes
from motes import distributions as dist

PUBLISHED = {"effect": -0.278, "sigma": 0.0245}
"""Their estimates. They call the effect lambda."""

FORMAT = "a CSV file with the columns month (as 1969-01), killed, and law (0 or 1)"
FILTER = motes.ParticleFilter(500)


class VanDrivers(motes.Model):
    effect: jax.Array = motes.param(default=0.0)
    sigma: jax.Array = motes.param(motes.Positive(), default=0.05)
    seasons: jax.Array = motes.param(default=(0.0,) * 11)
    """January to November. December makes the sum zero."""

    def initial(self, step):
        return dist.Normal(2.3, 1.0)  # vague: from 1 to 70 deaths a month

    def transition(self, level, step):
        return dist.Normal(level, self.sigma * jnp.sqrt(step.dt))

    def observation(self, level, step):
        season = jnp.append(self.seasons, -self.seasons.sum())[step.time.astype(int) % 12]
        return dist.Poisson(jnp.exp(level + season + self.effect * step.inputs))


def monthly(frame):
    """The series, with time in months from January 1970, so that a month may be left out."""
    if "month" in frame and pd.to_numeric(frame["month"].astype(str), "coerce").notna().any():
        raise ValueError("Column 'month' holds numbers, not dates. Write each as 1969-01.")
    dated = motes.Data.from_frame(frame, "killed", inputs="law", time="month")
    months = np.asarray(dated.times).astype(int).astype("datetime64[D]").astype("datetime64[M]")
    return motes.Data(dated.observations, months.astype(int), dated.inputs)


def simulated(key):
    months = np.arange("1969-01", "1985-01", dtype="datetime64[M]")
    law = months >= np.datetime64("1983-02")
    truth = VanDrivers(**PUBLISHED, seasons=0.15 * np.cos(np.arange(1, 12) * np.pi / 6))
    blank = motes.Data(np.zeros(len(months)), months.astype(int), law)
    return motes.Data(motes.simulate(truth, blank, key=key).observations, blank.times, law)


def experiment(data):
    fit = motes.fit(VanDrivers(), data, FILTER, key=jax.random.key(0))
    return fit, motes.smooth(fit.model, data, FILTER, key=jax.random.key(1))


def draw(data, fit, smoothed):
    figure = Figure(figsize=(9, 4), layout="constrained")
    axes, years = figure.subplots(), 1970 + data.times / 12
    trend, spread = smoothed.mean + fit.model.effect * data.inputs, 2 * np.sqrt(smoothed.variance)
    axes.plot(years, data.observations, ".", color="gray", label="van drivers killed")
    axes.plot(years, np.exp(trend), label="level and law, with two standard deviations")
    axes.fill_between(years, np.exp(trend - spread), np.exp(trend + spread), alpha=0.3)
    axes.plot(years, np.exp(smoothed.mean), "--", color="C0", label="level alone")
    axes.legend()
    return figure


if __name__ == "__main__":
    from tables import read

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help=FORMAT)
    parser.add_argument("--output", default="van_drivers.png", help="where to put the figure")
    options = parser.parse_args()
    if options.path:
        data = monthly(read(options.path, "month", ["killed", "law"]))
    else:
        data = simulated(jax.random.key(1))
    fit, smoothed = experiment(data)
    low, high = 100 * np.expm1(fit.confidence_intervals()["effect"])
    change = 100 * np.expm1(fit.model.effect)
    print(fit, f"\nPublished: {PUBLISHED}", sep="\n")
    print(f"The law changed deaths by {change:.0f}% (95% interval {low:.0f}% to {high:.0f}%)")
    draw(data, fit, smoothed).savefig(options.output)
    print(f"Drew {options.output}")
