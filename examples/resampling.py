"""Importance sampling degenerates unless it resamples, and the optimal proposal slows that.

The setting is that of Kantas, Advanced Computational Methods in Statistics, sections 4.3 and 4.5.
"""

import argparse

import jax
import numpy as np
from matplotlib.figure import Figure

import motes

MODEL = motes.models.LinearGaussian(0.6, 1.0, 1.0, 2.0, initial_covariance=4.0)
# On a linear-Gaussian model, each of the automatic proposals is the optimal one.
PROPOSALS = {"bootstrap": motes.proposals.Bootstrap(), "optimal": motes.proposals.Laplace()}
THRESHOLDS = {"SIS": 0, "SIR": 1}


def experiment(length, num_particles, runs):
    """For each filter and step: the mean effective sample size, and the mean's squared error."""
    data_key, key = jax.random.split(jax.random.key(0))
    y = motes.simulate(MODEL, length, key=data_key).observations
    exact = motes.filter(MODEL, y, motes.KalmanFilter()).mean

    def measure(algorithm):
        results = jax.vmap(lambda key: motes.filter(MODEL, y, algorithm, key=key))(
            jax.random.split(key, runs)
        )
        return np.mean(results.ess, 0), np.mean((results.mean - exact) ** 2, (0, 2))

    return {
        (scheme, name): measure(
            motes.ParticleFilter(num_particles, ess_threshold=threshold, proposal=proposal)
        )
        for scheme, threshold in THRESHOLDS.items()
        for name, proposal in PROPOSALS.items()
    }


def draw(found):
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    for (scheme, name), (ess, errors) in found.items():
        style = ("C0" if name == "bootstrap" else "C1") + ("--" if scheme == "SIS" else "-")
        left.semilogy(ess, style, label=f"{scheme}, {name}")
        right.semilogy(errors, style)
    left.set(xlabel="step", ylabel="effective sample size")
    right.set(xlabel="step", ylabel="squared error of the filter mean")
    figure.legend(loc="outside upper center", ncols=4)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="100 steps and 1,000 particles")
    parser.add_argument("--output", default="resampling.png", help="where to put the figure")
    options = parser.parse_args()
    found = experiment(100, 1000, 200) if options.full else experiment(50, 200, 100)
    for (scheme, name), (ess, errors) in found.items():
        print(f"{scheme}, {name}: last ESS {ess[-1]:.1f}, mean squared error {errors.mean():.2g}")
    draw(found).savefig(options.output)
    print(f"Drew {options.output}")
