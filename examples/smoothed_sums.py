"""How the error of a smoothed sum grows along a series: on the genealogy, and under FFBSm.

FFBSm has N particles and the genealogy N^2, so both cost O(N^2) a step (Kantas et al. 2015).
"""

import argparse

import jax
import numpy as np
from matplotlib.figure import Figure

import motes
from motes.smoothers import FFBSm, Genealogy

MODEL = motes.models.LinearGaussian(0.8, 0.1, 1.0, 1.0, initial_covariance=0.1 / 0.36)


def product(x_prev, x, y, step):
    return x_prev[0] * x[0]


def experiment(length, sizes, runs):
    """For each smoother and N, the error of the running sum, by run and step."""
    y = motes.simulate(MODEL, length, key=jax.random.key(0)).observations
    exact = motes.smooth_sum(product, MODEL, y, motes.KalmanFilter()).running
    keys = jax.random.split(jax.random.key(1), runs)

    def errors(method, size):
        pf = motes.ParticleFilter(size, ess_threshold=1, resampler=motes.resamplers.Multinomial())
        sums = [motes.smooth_sum(product, MODEL, y, pf, key=key, method=method) for key in keys]
        return np.array([one.running - exact for one in sums])

    return {
        "genealogy": {size**2: errors(Genealogy(), size**2) for size in sizes},
        "FFBSm": {size: errors(FFBSm(), size) for size in sizes},
    }


def growth(errors):
    """The power of the length as which the variance grows, over the last nine tenths."""
    steps = np.geomspace(errors.shape[1] / 10, errors.shape[1] - 1, 20).astype(int)
    return np.polyfit(np.log(steps), np.log(errors.var(0)[steps]), 1)[0]


def draw(found):
    figure = Figure(figsize=(8, 7), layout="constrained")
    grid = figure.subplots(3, 2, sharex=True, sharey="row")
    for column, (name, by_size) in zip(grid.T, found.items(), strict=True):
        for size, errors in by_size.items():
            steps = np.arange(1, errors.shape[1] + 1)
            curves = (errors.mean(0), errors.var(0) / steps, np.square(errors).mean(0) / steps)
            for axes, curve in zip(column, curves, strict=True):
                axes.plot(steps, curve, label=f"{size:,} particles")
        column[0].set_title(name)
        column[0].legend()
        column[-1].set_xlabel("steps, T")
    for axes, label in zip(grid[:, 0], ("bias", "variance / T", "squared error / T"), strict=True):
        axes.set_ylabel(label)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="60,000 steps and 300 runs: hours")
    parser.add_argument("--output", default="smoothed_sums.png", help="where to put the figure")
    options = parser.parse_args()
    found = (
        experiment(60_000, (50, 100, 200), 300) if options.full else experiment(1000, (25, 50), 100)
    )
    for name, by_size in found.items():
        for size, errors in by_size.items():
            bias, variance = errors[:, -1].mean(), errors[:, -1].var()
            power = f"T^{growth(errors):.1f}"
            print(f"{name}, {size:,} particles: bias {bias:.2f}, variance {variance:.1f}, {power}")
    draw(found).savefig(options.output)
    print(f"Drew {options.output}")
