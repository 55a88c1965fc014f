"""How much particle learning and particle Gibbs vary from run to run, at equal cost.

The state is a faint autoregression, whose coefficient the data hardly determine (Kantas et al.
2015). Particle Gibbs has 50 particles, and particle learning 25 for each of its sweeps. The latter
runs twice: with its defaults, and with multinomial resampling at every step. The Kalman filter on a
grid gives the exact posterior.
"""

import argparse
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import motes
from motes import distributions as dist
from motes.samplers import ParticleGibbs, ParticleLearning

TAU = 0.1
PRIOR = {"rho": dist.Uniform(-1, 1), "sigma2": dist.InverseGamma(1, 1)}
EDGES = {"rho": np.linspace(-1, 1, 101), "sigma2": np.linspace(0.6, 1.5, 101)}
GRIDS = {name: (edges[1:] + edges[:-1]) / 2 for name, edges in EDGES.items()}


class Faint(motes.Model):
    rho: jax.Array = motes.param(motes.Interval(-1, 1))
    sigma2: jax.Array = motes.param(motes.Positive())

    def initial(self, step):
        return dist.Normal(0.0, TAU)

    def transition(self, x, step):
        return dist.Normal(self.rho * x, TAU)

    def observation(self, x, step):
        return dist.Normal(x, jnp.sqrt(self.sigma2))


def statistics(x_prev, x, y, step):
    x_prev = 0.0 if x_prev is None else x_prev
    return x_prev * x, x_prev**2, (y - x) ** 2, 1


def given_sums(key, model, sums):
    cross, before, errors, count = sums
    keys, before = jax.random.split(key), before + 1e-6 * TAU**2  # One row says nothing of rho.
    mean, spread = cross / before, TAU / jnp.sqrt(before)
    shock = jax.random.truncated_normal(keys[0], (-1 - mean) / spread, (1 - mean) / spread)
    sigma2 = dist.InverseGamma(1 + count / 2, 1 + errors / 2).sample(keys[1])
    return {"rho": jnp.clip(mean + spread * shock, -0.999999, 0.999999), "sigma2": sigma2}


def given_path(key, model, path, data):
    terms = statistics(jnp.append(0, path[:-1]), path, data.observations, None)
    return given_sums(key, model, (*map(jnp.sum, terms[:3]), len(path)))


def exact(y):
    """Each parameter's posterior probabilities on its grid."""

    def log_density(rho, sigma2):
        value = motes.log_likelihood(Faint(rho, sigma2), y, motes.KalmanFilter())
        return value + PRIOR["sigma2"].log_prob(sigma2)

    logs = jax.vmap(jax.vmap(log_density, (None, 0)), (0, None))(*GRIDS.values())
    mass = jax.nn.softmax(logs, axis=None)
    return {"rho": mass.sum(1), "sigma2": mass.sum(0)}


def experiment(length, sweeps, runs):
    """The exact posterior, and each method's draws by name, run and draw."""
    model, key = Faint(0.5, 1.0), jax.random.key(1)
    y = motes.simulate(model, length, key=jax.random.key(0)).observations
    size, learning = 25 * sweeps, ParticleLearning(statistics, given_sums)

    def learned(pf):
        keys = jax.random.split(key, runs)
        found = [motes.posterior(model, PRIOR, y, pf, key=one, method=learning) for one in keys]
        return {name: np.vstack([one.samples[name] for one in found]) for name in PRIOR}

    eager = motes.ParticleFilter(size, ess_threshold=1, resampler=motes.resamplers.Multinomial())
    # A conjugate draw has nothing to tune, so the chains of one batch are independent runs.
    warmup = sweeps // 10
    method = ParticleGibbs(
        sweeps - warmup, runs, draw=given_path, num_warmup=warmup, thin=1, paths=False
    )
    with warnings.catch_warnings(action="ignore", category=motes.MonteCarloWarning):
        chains = motes.posterior(model, PRIOR, y, motes.ParticleFilter(50), key=key, method=method)
    return exact(y), {
        "particle learning": learned(motes.ParticleFilter(size)),
        "learning, always resampling": learned(eager),
        "particle Gibbs": jax.tree.map(np.asarray, chains.samples),
    }


def errors(truth, draws, name):
    """Each run's error in the posterior mean, in posterior standard deviations."""
    mean = np.average(GRIDS[name], weights=truth[name])
    spread = np.sqrt(np.average((GRIDS[name] - mean) ** 2, weights=truth[name]))
    return (draws[name].mean(1) - mean) / spread


def draw(truth, found):
    figure = Figure(figsize=(9, 8), layout="constrained")
    grid = figure.subplots(len(found), 2, sharex="col", sharey="col")
    for row, (label, draws) in zip(grid, found.items(), strict=True):
        for axes, (name, edges) in zip(row, EDGES.items(), strict=True):
            for run in draws[name]:
                heights = np.histogram(run, edges[::5], density=True)[0]
                axes.plot(GRIDS[name][2::5], heights, color="C0", alpha=0.5, linewidth=1)
            axes.plot(GRIDS[name], truth[name] / np.diff(edges), color="black", label="exact")
            axes.set_title(f"{name}, by {label}")
    figure.axes[0].legend()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--full", action="store_true", help="3,000 and 24,000 sweeps, 50 runs: hours"
    )
    parser.add_argument("--output", default="learning_or_gibbs.png", help="where to put the figure")
    options = parser.parse_args()
    for sweeps, runs in ((3000, 50), (24_000, 50)) if options.full else ((1000, 10),):
        truth, found = experiment(1000, sweeps, runs)
        print(f"{sweeps:,} sweeps. Errors of the mean, in posterior standard deviations:")
        for label, draws in found.items():
            for name in PRIOR:
                own = errors(truth, draws, name)
                print(f"  {label}, {name}: mean {own.mean():+.2f}, spread {own.std():.2f}")
        path = Path(options.output)
        path = path.with_stem(f"{path.stem}_{sweeps}") if options.full else path
        draw(truth, found).savefig(path)
        print(f"Drew {path}")
