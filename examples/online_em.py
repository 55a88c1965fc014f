"""Online EM from a poor start, with statistics from FFBSm and from the genealogy.

FFBSm has N particles and the genealogy N^2, so both cost O(N^2) a step (Kantas et al. 2015).
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import motes
from motes import distributions as dist
from motes.estimators import OnlineEM
from motes.smoothers import FFBSm, Genealogy


class Autoregression(motes.Model):
    """Seen with noise of a known size."""

    rho: jax.Array = motes.param()
    tau: jax.Array = motes.param(motes.Positive())

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(self.rho * x, self.tau)

    def observation(self, x, step):
        return dist.Normal(x, 0.2)

    def sufficient_statistics(self, x_prev, x, y, step):
        return x_prev**2, x_prev * x, x**2

    def m_step(self, statistics):
        before, cross, after = statistics
        return {"rho": cross / before, "tau": jnp.sqrt(after - cross**2 / before)}


TRUTH, START = Autoregression(0.8, 1.0), Autoregression(0.1, 0.1)


def step_size(t):
    return t**-0.8


def experiment(length, burn_in, size, runs):
    """For each smoother, the estimates by run, parameter and part of the series."""
    y = motes.simulate(TRUTH, length, key=jax.random.key(0)).observations
    keys = jax.random.split(jax.random.key(1), runs)

    def traces(algorithm, smoother, keys):
        plain = {"average": False, "corrects_bias": False}
        method = OnlineEM(smoother, step_size=step_size, burn_in=burn_in, **plain)
        fits = [motes.fit(START, y, algorithm, key=key, method=method) for key in keys]
        return np.array([[fit.trace.parameters[name] for name in ("rho", "tau")] for fit in fits])

    def guided(size):
        return motes.ParticleFilter(size, ess_threshold=1, proposal=motes.proposals.Extended())

    return {
        "Kalman": traces(motes.KalmanFilter(), None, keys[:1]),
        "genealogy": traces(guided(size**2), Genealogy(), keys),
        "FFBSm": traces(guided(size), FFBSm(), keys),
    }


def draw(found, length):
    figure = Figure(figsize=(8, 6), layout="constrained")
    steps = np.linspace(0, length, found["Kalman"].shape[-1] + 1)[1:]
    for place, (top, bottom) in enumerate(figure.subplots(2, 2, sharex=True).T):
        name = ("rho", "tau")[place]
        top.axhline(getattr(TRUTH, name), color="black", linewidth=0.5)
        for colour, (label, traces) in enumerate(found.items()):
            top.plot(steps, traces[:, place].mean(0), f"C{colour}", label=label)
            errors = (traces[:, place] - found["Kalman"][0, place])[:, len(steps) // 2 :]
            band = np.quantile(errors, [0.1, 0.9], axis=0)
            bottom.plot(steps[len(steps) // 2 :], errors.mean(0), f"C{colour}")
            bottom.fill_between(steps[len(steps) // 2 :], *band, color=f"C{colour}", alpha=0.25)
        top.set_ylabel(name)
        top.legend()
        bottom.set(xlabel="step", ylabel="less Kalman's: mean, and 80% of runs")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="N = 150 and 100 runs: an hour or so")
    parser.add_argument("--output", default="online_em.png", help="where to put the figure")
    options = parser.parse_args()
    length, *rest = (50_000, 5000, 150, 100) if options.full else (20_000, 100, 10, 64)
    found = experiment(length, *rest)
    for name, traces in found.items():
        last, exact = traces[..., -1], found["Kalman"][0, :, -1]
        print(f"{name}: (rho, tau) = {last.mean(0)}, bias {last.mean(0) - exact}, sd {last.std(0)}")
    draw(found, length).savefig(options.output)
    print(f"Drew {options.output}")
