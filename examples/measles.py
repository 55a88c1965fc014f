"""Fit an SIR model to the 1948 measles outbreak in Consett, from scattered starting points.

The 42 weekly reports are published with King and Ionides' course on simulation-based inference for
epidemiological dynamics. With no file, an outbreak is simulated.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import motes
from motes import distributions as dist
from motes.dynamics import EulerMultinomial

POPULATION = 38_000


class Measles(motes.Model):
    """Rates are per week. The defaults are the course's best estimates."""

    infection: jax.Array = motes.param(motes.Positive(), default=3.78805)
    reporting: jax.Array = motes.param(motes.Interval(0, 1), default=0.0578516)
    susceptible: jax.Array = motes.param(motes.Interval(0, 1), default=0.588462)
    recovery: float = 2.0

    def initial(self, step):
        susceptible = jnp.round(self.susceptible * POPULATION).astype(int)
        return dist.Dirac({"S": susceptible, "I": 1, "cases": 0})

    def rates(self, x, step):
        return {("S", "I"): self.infection * x["I"] / POPULATION, ("I", None): self.recovery}

    def transition(self, x, step):
        counters = {"cases": ("I", None)}
        return EulerMultinomial(self.rates, x, step, step_size=1 / 7, counters=counters)

    def observation(self, x, step):
        return dist.NegativeBinomial(self.reporting * x["cases"], 10.0)


def weekly(frame):
    return motes.Data.from_frame(frame, "reports", time="week", start=0)


def simulated():
    """The largest of a few outbreaks, since half of them end with the first case."""
    frame = pd.DataFrame({"week": np.arange(1, 43), "reports": 0})
    data, keys = weekly(frame), jax.random.split(jax.random.key(1), 8)
    runs = jax.vmap(lambda key: motes.simulate(Measles(), data, key=key).observations)(keys)
    return frame.assign(reports=np.asarray(runs[runs.sum(1).argmax()]))


def experiment(data, num_starts=4):
    """`susceptible` acts through a rounding, so `fit` does without a gradient."""
    points = np.random.default_rng(0).uniform([5, 0.05, 0.1], [30, 0.9, 0.9], (num_starts, 3))
    starts = [Measles(*point) for point in points]
    return motes.fit(starts[0], data, key=jax.random.key(0), starts=starts)


def draw(frame, model):
    pf, key = motes.ParticleFilter(10_000), jax.random.key(2)
    cases = motes.filter(model, weekly(frame), pf, key=key)
    mean = model.reporting * cases.mean["cases"]
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(np.sort(frame["week"]), mean, label="filtered mean")
    axes.plot(frame["week"], frame["reports"], "k.", label="reports")
    axes.set_xlabel("week")
    axes.legend()
    return figure


if __name__ == "__main__":
    from tables import read

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="a CSV file with the columns week and reports")
    parser.add_argument("--output", default="measles.png", help="where to put the figure")
    options = parser.parse_args()
    frame = read(options.path, "week", ["reports"]) if options.path else simulated()
    fit = experiment(weekly(frame))
    print(fit, f"From each start: {np.round(fit.starts.log_likelihood, 1)}", sep="\n")
    draw(frame, fit.model).savefig(options.output)
    print(f"Drew {options.output}")
