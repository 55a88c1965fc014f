"""Fit a compartment model to the 1978 influenza outbreak in a boarding school.

The numbers of boys in bed on 14 days are published as `bsflu` in the R package pomp. With no file,
an outbreak is simulated.
"""

import argparse

import jax
import numpy as np
import pandas as pd

import motes
from motes import distributions as dist
from motes.dynamics import EulerMultinomial

BOYS = 763


class Influenza(motes.Model):
    """Rates are per day. The defaults are those of King and Ionides' course."""

    infection: jax.Array = motes.param(motes.Positive(), default=3.57235)
    confinement: jax.Array = motes.param(motes.Positive(), default=1.94169)
    reporting: jax.Array = motes.param(motes.Interval(0, 1), default=0.984544)

    def initial(self, step):
        return dist.Dirac({"S": BOYS - 1, "I": 1, "in_bed": 0})

    def rates(self, x, step):
        return {
            ("S", "I"): self.infection * x["I"] / BOYS,
            ("I", "in_bed"): self.confinement,
            ("in_bed", None): 0.332468,
        }

    def transition(self, x, step):
        return EulerMultinomial(self.rates, x, step, step_size=1 / 12)

    def observation(self, x, step):
        return dist.Poisson(self.reporting * x["in_bed"] + 1e-6)


def daily(frame):
    return motes.Data.from_frame(frame, "B", time="day", start=0)


def simulated():
    """The largest of a few outbreaks, since half of them end with the first case."""
    frame = pd.DataFrame({"day": np.arange(1, 15), "B": 0})
    data, keys = daily(frame), jax.random.split(jax.random.key(1), 8)
    runs = jax.vmap(lambda key: motes.simulate(Influenza(), data, key=key).observations)(keys)
    return frame.assign(B=np.asarray(runs[runs.sum(1).argmax()]))


if __name__ == "__main__":
    from tables import read

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="a CSV file with the columns day and B")
    path = parser.parse_args().path
    data = daily(read(path, "day", ["B"]) if path else simulated())
    print(motes.fit(Influenza(2.5, 1.0, 0.9), data, key=jax.random.key(0)))
