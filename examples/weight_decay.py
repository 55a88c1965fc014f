"""Without resampling, the effective sample size decays, and the faster as observations sharpen.

The setting is that of Zhang, Introduction to Particle Filters: ten particles, over five steps.
"""

import argparse

import jax
import numpy as np
from matplotlib.figure import Figure

import motes

NOISES = (3.0, 1.0, 1 / 3)


def experiment(runs):
    """The effective sample size, by level of noise, run and step."""
    never_resamples = motes.ParticleFilter(10, ess_threshold=0)

    def one(noise, key):
        model = motes.models.LinearGaussian(0.9, 1.0, 1.0, noise**2)
        data_key, key = jax.random.split(key)
        y = motes.simulate(model, 5, key=data_key).observations
        return motes.filter(model, y, never_resamples, key=key).ess

    over_keys = jax.jit(jax.vmap(one, (None, 0)))
    keys = jax.random.split(jax.random.key(0), runs)
    return np.stack([over_keys(noise, keys) for noise in NOISES])


def draw(ess):
    figure = Figure(figsize=(9, 3), layout="constrained")
    for axes, noise, runs in zip(figure.subplots(1, 3, sharey=True), NOISES, ess, strict=True):
        axes.plot(runs[:20].T, color="0.8", linewidth=0.8)
        axes.plot(runs.mean(0), "o-", label=f"mean of {len(runs):,} series")
        axes.set(title=f"Observation noise {noise:.2g}", xlabel="step", xticks=range(5))
    figure.axes[0].set(ylabel="effective sample size", ylim=(0, 10.3))
    figure.axes[-1].legend()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="average over 10,000 series, not 200")
    parser.add_argument("--output", default="weight_decay.png", help="where to put the figure")
    options = parser.parse_args()
    ess = experiment(10_000 if options.full else 200)
    for noise, means in zip(NOISES, ess.mean(1), strict=True):
        print(f"Noise {noise:.2f}: the mean effective sample sizes are {means.round(1)}")
    draw(ess).savefig(options.output)
    print(f"Drew {options.output}")
