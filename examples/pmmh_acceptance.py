"""PMMH gives the same posterior with any number of particles, and mixes better with more.

The model is a random walk seen with noise, and the proposal a fixed random walk on its two
variances (Kantas et al. 2015). The Kalman filter on a grid gives the exact posterior.
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import motes
from motes import distributions as dist

PRIOR = {"tau2": dist.InverseGamma(1, 1), "sigma2": dist.InverseGamma(1, 1)}
ITERATIONS = {100: 500_000, 200: 200_000, 500: 150_000, 1000: 100_000}
"""For each number of particles, in the full experiment."""
GRID = np.linspace(0.02, 3, 150)


class Walk(motes.Model):
    tau2: jax.Array = motes.param(motes.Positive())
    sigma2: jax.Array = motes.param(motes.Positive())

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(x, jnp.sqrt(self.tau2))

    def observation(self, x, step):
        return dist.Normal(x, jnp.sqrt(self.sigma2))


def exact(y):
    """Each variance's posterior density on the grid."""

    def log_density(tau2, sigma2):
        log_prior = PRIOR["tau2"].log_prob(tau2) + PRIOR["sigma2"].log_prob(sigma2)
        return log_prior + motes.log_likelihood(Walk(tau2, sigma2), y, motes.KalmanFilter())

    logs = jax.vmap(jax.vmap(log_density, (None, 0)), (0, None))(GRID, GRID)
    mass = jax.nn.softmax(logs, axis=None) / (GRID[1] - GRID[0])
    return {"tau2": mass.sum(1), "sigma2": mass.sum(0)}


def experiment(length, iterations):
    """The exact densities, and the chains for each number of particles."""
    model = Walk(1.0, 1.0)
    y = motes.simulate(model, length, key=jax.random.key(0)).observations

    def chains(size, count):
        move = motes.mcmc.RandomWalk(0.07)
        method = motes.samplers.PMMH(count // 4, 4, num_warmup=200, move=move)
        pf = motes.ParticleFilter(size, ess_threshold=1)
        return motes.posterior(model, PRIOR, y, pf, key=jax.random.key(size), method=method)

    # Stuck chains are what the small filters are here to show.
    with warnings.catch_warnings(action="ignore", category=motes.MonteCarloWarning):
        return exact(y), {size: chains(size, count) for size, count in iterations.items()}


def autocorrelations(draws, most=100):
    centred = np.asarray(draws) - np.mean(draws)
    products = [np.mean(centred[:, lag:] * centred[:, : -lag or None]) for lag in range(most)]
    return np.array(products) / products[0]


def draw(densities, found):
    figure = Figure(figsize=(9, 6), layout="constrained")
    for (top, bottom), name in zip(figure.subplots(2, 2).T, PRIOR, strict=True):
        for size, result in found.items():
            label = f"N = {size:,}, accepting {result.acceptance_rate.mean():.2f}"
            top.hist(np.ravel(result.samples[name]), 25, density=True, histtype="step")
            bottom.plot(autocorrelations(result.samples[name]), label=label)
        top.plot(GRID, densities[name], color="black", label="exact")
        top.set(xlabel=name, xlim=GRID[densities[name] > 1e-3][[0, -1]])
        bottom.set(xlabel="lag", ylabel="autocorrelation")
    for axes in figure.axes[::3]:
        axes.legend(loc="upper right")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="100,000 iterations or more for each N")
    parser.add_argument("--output", default="pmmh_acceptance.png", help="where to put the figure")
    options = parser.parse_args()
    iterations = {size: count // (1 if options.full else 50) for size, count in ITERATIONS.items()}
    densities, found = experiment(500, iterations)
    means = (f"{name} {np.average(GRID, weights=row):.3f}" for name, row in densities.items())
    print("Exact means:", *means)
    for size, result in found.items():
        print(f"\nN = {size:,}\n{result}")
    draw(densities, found).savefig(options.output)
    print(f"Drew {options.output}")
