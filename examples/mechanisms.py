"""Simulate each ready-made mechanistic model, and fit its rates again from a wrong start.

`JumpSIR` and `LotkaVolterra` are exact jump processes, and the other two take Euler steps.
"""

import argparse
import dataclasses

import jax
import numpy as np

import motes
from motes.models import SEIR, SIR, JumpSIR, LotkaVolterra

TOWN = {"population": 10_000, "infected": 20}
CASES = {
    "SIR": (SIR(0.6, 0.3, **TOWN, step_size=0.25), 40, ("infection", "recovery")),
    "SEIR": (SEIR(0.9, 0.3, **TOWN, step_size=0.25), 40, ("infection", "recovery")),
    "JumpSIR": (JumpSIR(0.6, 0.2, population=300, infected=10), 25, ("infection", "recovery")),
    "LotkaVolterra": (
        LotkaVolterra(predation=0.01, noise=3.0, prey=30, predators=30),
        15,
        ("birth", "death"),  # With only the prey seen, all three rates are nearly confounded.
    ),
}
"""The truth, the number of rows, and the rates to estimate."""


def experiment(name):
    truth, length, free = CASES[name]
    times = np.arange(1.0, length + 1)
    y = motes.simulate(truth, motes.Data(0 * times, times, start=0), key=jax.random.key(0))
    start = dataclasses.replace(truth, **{one: 1.3 * getattr(truth, one) for one in free})
    fixed = {"reporting", "dispersion", "onset", "noise", "predation"} & vars(truth).keys()
    data = motes.Data(y.observations, times, start=0)
    return motes.fit(start, data, key=jax.random.key(1), fixed=sorted(fixed))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=CASES)
    only = parser.parse_args().only
    for name, (truth, _, free) in CASES.items():
        if only in (None, name):
            print(f"{name}, simulated with", *(f"{one} {getattr(truth, one):.4g}" for one in free))
            print(experiment(name), end="\n\n")
