"""Measles in 20 towns that a gravity model couples (Ionides, Ning and Wheeler 2024)."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import motes
from benchmarks.problems import read
from examples.london import ADMISSION_DAY, ORIGIN, SCHOOL_AGE, SHARE_IN_TERM, TERMS
from motes import distributions as dist
from motes.dynamics import Covariates, EulerMultinomial

COUPLED = dict(alpha=0.99, iota=0, R0=30, cohort=0.5, amplitude=0.3, gamma=80, sigma=52, g=500)
COUPLED |= dict(sigmaSE=0.05, rho=0.5, psi=0.1, S_0=0.036, E_0=7e-5, I_0=6e-5)
"""The values of the authors' simulation, which are the same in every town."""


class Towns(motes.Model):
    """`examples/london.py` in each town. A parameter is one number, or one for each."""

    demography: Covariates
    gravity: jax.Array
    g: jax.Array = motes.param(motes.Positive())
    R0: jax.Array = motes.param(motes.Positive())
    amplitude: jax.Array = motes.param(motes.Interval(0, 1))
    sigmaSE: jax.Array = motes.param(motes.Positive())
    psi: jax.Array = motes.param(motes.Positive())
    sigma: jax.Array = motes.param(motes.Positive())
    gamma: jax.Array = motes.param(motes.Positive())
    rho: jax.Array = motes.param(motes.Interval(0, 1))
    alpha: jax.Array
    iota: jax.Array
    cohort: jax.Array
    S_0: jax.Array
    E_0: jax.Array
    I_0: jax.Array
    mu: float = 0.02

    def initial(self, step: object) -> dist.Dirac:
        population = self.demography(step.time)["population"]
        shares = {"S": self.S_0, "E": self.E_0, "I": self.I_0, "cases": 0}
        return dist.Dirac(
            {name: jnp.round(population * share).astype(int) for name, share in shares.items()}
        )

    def rates(self, x: dict, step: object) -> dict:
        now, h, day = self.demography(step.time), step.dt, 365 * (step.time % 1)
        in_term = jnp.any((day >= TERMS[:, 0]) & (day <= TERMS[:, 1]))
        season = 1 + self.amplitude * jnp.where(in_term, 1 / SHARE_IN_TERM - 1, -1)
        beta = self.R0 * season * -jnp.expm1(-(self.gamma + self.mu) * h) / h
        is_admission = jnp.abs(day - ADMISSION_DAY) < 365 * h / 2
        prevalence = (x["I"] / now["population"]) ** self.alpha
        travel = self.g * (self.gravity @ prevalence - self.gravity.sum(1) * prevalence)
        pressure = jnp.maximum((x["I"] + self.iota) ** self.alpha + travel, 0) / now["population"]
        return {
            (None, "S"): now["children"] * (1 - self.cohort + self.cohort * is_admission / h),
            ("S", "E"): beta * pressure,
            ("E", "I"): self.sigma,
            ("I", "cases"): self.gamma,
        } | {(name, None): self.mu for name in "SEI"}

    def transition(self, x: dict, step: object) -> EulerMultinomial:
        x, noise = x | {"cases": 0 * x["cases"]}, {("S", "E"): self.sigmaSE}
        return EulerMultinomial(self.rates, x, step, step_size=1 / 365, noise=noise)

    def observation(self, x: dict, step: object) -> dist.Rounded:
        mean = self.rho * (x["cases"] + 1e-5)
        scale = jnp.sqrt(mean * (1 - self.rho + self.psi**2 * mean))
        return dist.Rounded(dist.Normal(mean, scale), low=0)


def build(is_coupled: bool, **changes: object) -> tuple[Towns, motes.Data]:
    """The simulated coupled towns, or the real ones at He, Ionides and King's (2010) estimates."""
    gravity, yearly = read("spatial/measles_gravity"), read("spatial/measles_demography")
    towns = list(gravity.columns)
    population, births = (
        yearly.pivot(index="year", columns="town", values=name)[towns] for name in ("pop", "births")
    )
    table = pd.concat(
        {"population": population, "children": births.set_axis(births.index + SCHOOL_AGE)}, axis=1
    ).dropna()
    columns = {name: table[name].to_numpy() for name in ("population", "children")}
    estimates = read("spatial/measles_he2010_estimates").set_index("town").loc[towns]
    values = COUPLED if is_coupled else {name: estimates.get(name, 0) for name in COUPLED}
    values = {
        name: jnp.asarray(np.asarray(value), float) for name, value in (values | changes).items()
    }
    cases = read("spatial/measles_coupled_simulated" if is_coupled else "spatial/measles_cases")
    times = cases["time"] - ORIGIN
    model = Towns(
        Covariates(columns, table.index - ORIGIN), jnp.asarray(gravity.to_numpy()), **values
    )
    return model, motes.Data(cases[towns], times, start=times.min() - 1 / 52)
