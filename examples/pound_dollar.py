"""The posterior of stochastic volatility on the pound/dollar series, by PMMH and by SMC².

The priors are those of Kim, Shephard and Chib (1998). Their 945 daily returns of 1981-85 are
published as `exchange` in the R package bssm. With no file, a series like them is simulated.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import motes
from motes import distributions as dist
from motes.samplers import PMMH, SMC2

PUBLISHED = {"mu": -0.869798, "phi": 0.97779, "sigma": 0.15850}
"""Their posterior means; that of `mu` is twice the logarithm of their beta."""


class Persistence:
    """(phi + 1) / 2 is Beta(20, 1.5). Any object with these two methods is a prior."""

    def sample(self, key):
        return 2 * dist.Beta(20, 1.5).sample(key) - 1

    def log_prob(self, phi):
        return dist.Beta(20, 1.5).log_prob((phi + 1) / 2) - jnp.log(2)


class Scale:
    """The square of sigma is InverseGamma(2.5, 0.025)."""

    def sample(self, key):
        return jnp.sqrt(dist.InverseGamma(2.5, 0.025).sample(key))

    def log_prob(self, sigma):
        return dist.InverseGamma(2.5, 0.025).log_prob(sigma**2) + jnp.log(2 * sigma)


def experiment(returns, names=("PMMH", "SMC2"), seed=0):
    model, key = motes.models.StochasticVolatility(), jax.random.key(seed)
    prior = {"mu": dist.Normal(0.0, 10**0.5), "phi": Persistence(), "sigma": Scale()}
    # SMC² can start small, since it grows its filters if their noise stops it moving.
    methods = {"PMMH": (512, PMMH()), "SMC2": (128, SMC2())}
    return {
        name: motes.posterior(
            model, prior, returns, motes.ParticleFilter(size), key=key, method=one
        )
        for name, (size, one) in methods.items()
        if name in names
    }


def draw(found):
    figure = Figure(figsize=(10, 6), layout="constrained")
    history = found["SMC2"].history
    for (top, bottom), name in zip(figure.subplots(2, 3).T, PUBLISHED, strict=True):
        edges = np.linspace(*np.quantile(found["PMMH"].samples[name], [0.002, 0.998]), 30)
        for label, result in found.items():
            top.hist(
                np.ravel(result.samples[name]), edges, density=True, histtype="step", label=label
            )
        top.axvline(PUBLISHED[name], color="black", linestyle="--", label="published mean")
        top.set_title(name)
        mean, spread = history.mean[name], 2 * np.sqrt(history.variance[name])
        bottom.plot(mean, color="C1")
        bottom.fill_between(range(len(mean)), mean - spread, mean + spread, color="C1", alpha=0.3)
        bottom.set_xlabel("days seen")
    figure.axes[0].legend()
    figure.axes[3].set_ylabel("mean, and two standard deviations")
    return figure


if __name__ == "__main__":
    from tables import read

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="a CSV file of percentage returns")
    parser.add_argument("--column", default="ret_demeaned", help="the column that holds them")
    parser.add_argument("--output", default="pound_dollar.png", help="where to put the figure")
    options = parser.parse_args()
    if options.path:
        column = read(options.path, "date", [options.column], needs_time=False)[options.column]
        returns = column - column.mean()
    else:
        truth = motes.models.StochasticVolatility(**PUBLISHED)
        returns = motes.simulate(truth, 945, key=jax.random.key(1)).observations
    found = experiment(returns)
    print(*found.values(), sep="\n\n")
    print(f"\nSMC2 ended with {found['SMC2'].history.num_particles[-1]} particles in each filter")
    draw(found).savefig(options.output)
    print(f"Drew {options.output}")
