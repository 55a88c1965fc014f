"""Fit Wood's (2010) model to Nicholson's (1957) blowflies, from a poor start.

The adults were counted every second day. The counts are published with the R package pomp, as
population I of `blowflies`. With no file, a population is simulated. Each day, with N adults now
and L adults 14 days ago,

    next N = Poisson(P L exp(-L / N0) e) + Binomial(N, exp(-delta f)),

where e and f are gamma variables with mean 1 and standard deviations sigma_P and sigma_d.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import motes
from motes import distributions as dist
from motes.dynamics import SubSteps

DELAY = 14
POOR_START = {"P": 8.0, "delta": 0.4, "N0": 300.0, "sigma_P": 0.5, "sigma_d": 0.3, "sigma_y": 0.3}


class Blowflies(motes.Model):
    """The state is the last 15 daily counts, oldest first. The defaults are pomp's estimates."""

    first_counts: jax.Array
    P: jax.Array = motes.param(motes.Positive(), default=3.2838)
    delta: jax.Array = motes.param(motes.Positive(), default=0.16073)
    N0: jax.Array = motes.param(motes.Positive(), default=679.94)
    sigma_P: jax.Array = motes.param(motes.Positive(), default=1.3512)
    sigma_d: jax.Array = motes.param(motes.Positive(), default=0.74677)
    sigma_y: jax.Array = motes.param(motes.Positive(), default=0.026649)

    def initial(self, step):
        return dist.Dirac(self.first_counts)

    def one_day(self, x, step):
        parents, adults = x[0], x[-1]
        # A Poisson count whose mean has gamma noise is negative binomial.
        mean = self.P * parents * jnp.exp(-parents / self.N0)
        recruits = dist.NegativeBinomial(mean, self.sigma_P**-2)
        death_noise = dist.Gamma(self.sigma_d**-2, self.sigma_d**-2)

        def sample(key):
            first, second, third = jax.random.split(key, 3)
            survivors = dist.Binomial(adults, jnp.exp(-self.delta * death_noise.sample(first)))
            return jnp.append(x[1:], recruits.sample(second) + survivors.sample(third))

        return dist.Simulator(sample)

    def transition(self, x, step):
        return SubSteps(self.one_day, x, step, step_size=1)

    def observation(self, x, step):
        return dist.NegativeBinomial(x[-1], self.sigma_y**-2)


def build(frame, **parameters):
    """The model and the data. The first 14 days give the first state, and the rest are fitted."""
    counts = frame.dropna(subset="count").sort_values("day")
    if counts["day"].isna().any():
        raise ValueError("A count has no day. Fill in the column `day`, or drop that row.")
    days = counts["day"].iloc[0] + np.arange(DELAY + 1)
    first_counts = np.interp(days, counts["day"], counts["count"]).round().astype(int)
    later = frame[frame["day"] > days[-1]]
    data = motes.Data.from_frame(later, "count", time="day", start=days[-1])
    return Blowflies(jnp.asarray(first_counts), **parameters), data


def simulated():
    frame = pd.DataFrame({"day": np.arange(0, 400, 2), "count": 900})
    path = motes.simulate(*build(frame), key=jax.random.key(1))
    frame.loc[frame["day"] > DELAY, "count"] = np.asarray(path.observations)
    return frame


if __name__ == "__main__":
    from tables import read

    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("path", nargs="?", help="a CSV file with the columns day and count")
    parser.add_argument("--max-seconds", type=float, help="stop the fit after so long")
    options = parser.parse_args()
    frame = read(options.path, "day", ["count"]) if options.path else simulated()
    start, data = build(frame, **POOR_START)
    limit = {} if options.max_seconds is None else {"max_seconds": options.max_seconds}
    print(motes.fit(start, data, key=jax.random.key(0), **limit))
