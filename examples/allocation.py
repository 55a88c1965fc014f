"""Which parents to favour ahead of an outlier, and what a second resampling costs.

The setting is that of Olsson, Moulines and Douc (2007), with multinomial resampling at every step.
"""

import argparse

import jax
import numpy as np
from matplotlib.figure import Figure

import motes
from motes import lookaheads

MODEL = motes.models.LinearGaussian(0.9, 0.1**2, 1.0, 1.0, initial_covariance=0.1**2 / 0.19)
Y = np.array([-0.652, -0.345, -0.676, 1.142, 0.721, 20])


def filters(size):
    multinomial = motes.resamplers.Multinomial()

    def single(lookahead):
        return motes.ParticleFilter(
            size, ess_threshold=1, resampler=multinomial, lookahead=lookahead
        )

    return {
        "bootstrap": single(None),
        "Pitt-Shephard": single(lookaheads.PredictedMean()),
        "Pitt-Shephard, resampled again": motes.TwoStageFilter(size, resampler=multinomial),
        "optimal allocation": single(lookaheads.OptimalAllocation(lambda x: x)),
    }


def experiment(num_particles, runs):
    """For each filter, the squared error of its mean, by run and step."""
    exact = motes.filter(MODEL, Y, motes.KalmanFilter()).mean
    keys = jax.random.split(jax.random.key(0), runs)

    def measure(algorithm):
        means = jax.lax.map(lambda key: motes.filter(MODEL, Y, algorithm, key=key).mean, keys)
        return np.square(means - exact)[..., 0]

    return {name: measure(algorithm) for name, algorithm in filters(num_particles).items()}


def draw(errors):
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for (name, squares), marker in zip(errors.items(), "o^vs", strict=True):
        axes.semilogy(squares.mean(0), marker=marker, fillstyle="none", label=name)
    axes.set(xlabel="step (the last is the outlier)", ylabel="squared error of the filter mean")
    axes.legend()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="10,000 particles, not 1,000")
    parser.add_argument("--output", default="allocation.png", help="where to put the figure")
    options = parser.parse_args()
    errors = experiment(10_000 if options.full else 1000, 400)
    for name, squares in errors.items():
        before, last = squares[:, 1:-1].mean(), squares[:, -1].mean()
        print(f"{name}: mean squared error {before:.2e} before the outlier, and {last:.2e} at it")
    draw(errors).savefig(options.output)
    print(f"Drew {options.output}")
