"""Fit an SEIR model to weekly measles in London, 1950-1963 (He, Ionides and King 2010).

The reports and the yearly population and births are published with the R package spatPomp, as
`he10measles` and `he10demography`. With no files, four years are simulated with a made-up
demography. Four parameters start 30% off, and the others stay at the paper's estimates.
The paper adds 1e-300 to each report's probability, which a density in logarithms does not need.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import motes
from motes import distributions as dist
from motes.dynamics import Covariates, EulerMultinomial

# Time counts in years from here. Near 1950, float32 would blur the dates of terms by an hour.
ORIGIN = 1950
TERMS = np.array([[7, 100], [115, 199], [252, 300], [308, 356]])
SHARE_IN_TERM, ADMISSION_DAY, SCHOOL_AGE = 0.7589, 251, 4
POOR_START = {
    "R0": 1.3 * 56.8,
    "amplitude": 0.7 * 0.554,
    "sigmaSE": 1.3 * 0.0878,
    "psi": 0.7 * 0.116,
}
FIXED = ("sigma", "gamma", "alpha", "iota", "cohort", "rho")


class London(motes.Model):
    """Rates are per year. The names and the defaults are the paper's."""

    demography: Covariates
    R0: jax.Array = motes.param(motes.Positive(), default=56.8)
    amplitude: jax.Array = motes.param(motes.Interval(0, 1), default=0.554)
    """The share by which transmission falls below its mean in the school holidays."""
    sigmaSE: jax.Array = motes.param(motes.Positive(), default=0.0878)
    """The intensity of the white noise on transmission."""
    psi: jax.Array = motes.param(motes.Positive(), default=0.116)
    """The overdispersion of the reports."""
    sigma: jax.Array = motes.param(motes.Positive(), default=28.9)
    """The rate at which the exposed become infectious."""
    gamma: jax.Array = motes.param(motes.Positive(), default=30.4)
    """The rate of recovery."""
    alpha: jax.Array = motes.param(motes.Positive(), default=0.976)
    """The mixing exponent."""
    iota: jax.Array = motes.param(motes.Positive(), default=2.9)
    """The mean number of infectious visitors."""
    cohort: jax.Array = motes.param(motes.Interval(0, 1), default=0.557)
    """The share of a year's children who become susceptible together, on starting school."""
    rho: jax.Array = motes.param(motes.Interval(0, 1), default=0.488)
    """The share of cases that are reported."""
    mu: float = 0.02
    """The rate of death."""

    def initial(self, step):
        population = self.demography(step.time)["population"]
        shares = {"S": 0.0297, "E": 5.17e-5, "I": 5.14e-5, "cases": 0}
        return dist.Dirac(
            {name: jnp.round(population * share).astype(int) for name, share in shares.items()}
        )

    def rates(self, x, step):
        now, h, day = self.demography(step.time), step.dt, 365 * (step.time % 1)
        in_term = jnp.any((day >= TERMS[:, 0]) & (day <= TERMS[:, 1]))
        season = 1 + self.amplitude * jnp.where(in_term, 1 / SHARE_IN_TERM - 1, -1)
        beta = self.R0 * season * -jnp.expm1(-(self.gamma + self.mu) * h) / h
        is_admission = jnp.abs(day - ADMISSION_DAY) < 365 * h / 2
        return {
            (None, "S"): now["children"] * (1 - self.cohort + self.cohort * is_admission / h),
            ("S", "E"): beta * (x["I"] + self.iota) ** self.alpha / now["population"],
            ("E", "I"): self.sigma,
            ("I", "cases"): self.gamma,
        } | {(name, None): self.mu for name in "SEI"}

    def transition(self, x, step):
        noise = {("S", "E"): self.sigmaSE}
        return EulerMultinomial(self.rates, x | {"cases": 0}, step, step_size=1 / 365, noise=noise)

    def observation(self, x, step):
        mean = self.rho * (x["cases"] + 1e-5)
        scale = jnp.sqrt(mean * (1 - self.rho + self.psi**2 * mean))
        return dist.Rounded(dist.Normal(mean, scale), low=0)


def build(cases, demography, **parameters):
    """The model and the data, from the frames of weekly reports and of yearly demography."""
    yearly = demography[demography["town"] == "London"].set_index("year").sort_index()
    if (np.diff(yearly.index) != 1).any() or yearly[["pop", "births"]].isna().any(axis=None):
        raise ValueError("The demography must have one whole row for London in each of its years.")
    children = yearly["births"].set_axis(yearly.index + SCHOOL_AGE)
    table = pd.DataFrame({"population": yearly["pop"], "children": children}).dropna()
    covariates = Covariates({name: table[name] for name in table}, table.index - ORIGIN)
    times = cases["time"] - ORIGIN
    data = motes.Data(cases["London"], times, start=times.min() - 1 / 52)
    return London(covariates, **parameters), data


def made_up(years=4):
    span = np.arange(ORIGIN - SCHOOL_AGE - 1, ORIGIN + years + 2)
    demography = pd.DataFrame({"town": "London", "year": span, "pop": 3.3e6, "births": 55_000})
    cases = pd.DataFrame({"time": ORIGIN + np.arange(5, 365 * years, 7) / 365.25, "London": 0})
    simulated = motes.simulate(*build(cases, demography), key=jax.random.key(1))
    return cases.assign(London=np.asarray(simulated.observations)), demography


if __name__ == "__main__":
    from tables import read

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "paths",
        nargs="*",
        help="two CSV files: the reports, with the columns time (in years) and London, and the "
        "demography, with town, year, pop and births",
    )
    parser.add_argument("--max-seconds", type=float, help="stop the fit after so long")
    options = parser.parse_args()
    if len(options.paths) not in (0, 2):
        parser.error("give the reports and then the demography, or neither")
    columns = ("time", ["London"]), ("year", ["pop", "births"], ["town"])
    frames = [read(path, *names) for path, names in zip(options.paths, columns, strict=False)]
    start, data = build(*(frames or made_up()), **POOR_START)
    limit = {} if options.max_seconds is None else {"max_seconds": options.max_seconds}
    print(motes.fit(start, data, key=jax.random.key(0), fixed=FIXED, **limit))
