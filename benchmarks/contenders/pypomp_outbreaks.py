"""The Dhaka and London models of pypomp, and an SIR model on its approximate binomial sampler."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.stats import nbinom
from pypomp import functional
from pypomp.core.model_mechanics import vectorized
from pypomp.models.dacca import covars as dhaka_covariates
from pypomp.models.dacca import dhaka
from pypomp.models.dacca import theta as dhaka_parameters
from pypomp.models.dacca import ys as dhaka_deaths
from pypomp.models.measles.uk_measles import UKMeasles
from pypomp.random import fast_binomial

from examples.london import London
from motes.models import SIR


def dhaka_frames() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The deaths and covariates that pypomp ships."""
    table = dhaka_covariates.rename(columns=lambda name: name.replace("seas", "seas_"))
    return dhaka_deaths.reset_index(names="time"), table.reset_index(names="time")


def _filter(model: pypomp.Pomp, named: dict, num_particles: int) -> Callable[[int], float]:
    structure = model.to_struct()

    @jax.jit
    def run(theta: jax.Array, seed: int) -> jax.Array:
        keys = jax.random.key(seed).reshape(1, 1)
        return functional.pfilter(structure, theta, num_particles, keys)["logLik"][0, 0]

    theta = jnp.array([[named[name] for name in structure.param_names]])
    return lambda seed: float(run(theta, seed))


def build_dhaka(num_particles: int) -> Callable[[int], float]:
    return _filter(dhaka(), dhaka_parameters, num_particles)


def london_frames() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The reports and the demography that pypomp ships."""
    tables = UKMeasles.subset(["London"])
    reports = tables["measles"][tables["measles"]["date"].dt.year.between(1950, 1963)]
    times = 1950 + (reports["date"] - pd.Timestamp("1950")).dt.days / 365.25
    cases = pd.DataFrame({"time": times, "London": reports["cases"]}).reset_index(drop=True)
    return cases, tables["demog"].rename(columns={"unit": "town"})


def build_london(model: London, num_particles: int) -> Callable[[int], float]:
    shares = {"S_0": 0.0297, "E_0": 5.17e-5, "I_0": 5.14e-5}
    names = "R0 sigma gamma iota rho sigmaSE psi cohort amplitude mu alpha"
    named = {name: float(getattr(model, name)) for name in names.split()}
    named |= shares | {"R_0": 1 - sum(shares.values())}
    theta = pypomp.PompParameters(named)
    built = UKMeasles.pomp("London", theta, model="001", interp_method="linear", dt=1 / 365)
    return _filter(built, named, num_particles)


def build_sir(model: SIR, reports: np.ndarray, num_particles: int) -> Callable[[int], float]:
    # pypomp passes these arguments by name, and wants all of them.
    def initial(theta_: dict, key: jax.Array, covars: dict, t0: float) -> dict:
        infected = float(model.infected)
        return {"S": model.population - infected, "I": infected, "R": 0.0, "cases": 0.0}

    @vectorized
    def moved(X_: dict, theta_: dict, key: jax.Array, covars: dict, t: float, dt: float) -> dict:
        keys, force = jax.random.split(key), theta_["infection"] * X_["I"] / model.population
        ill = fast_binomial(keys[0], X_["S"], -jnp.expm1(-force * dt))
        chance = jnp.broadcast_to(-jnp.expm1(-theta_["recovery"] * dt), force.shape)
        well = fast_binomial(keys[1], X_["I"], chance)
        changes = {"S": -ill, "I": ill - well, "R": well, "cases": ill}
        return {name: X_[name] + change for name, change in changes.items()}

    def observed(Y_: dict, X_: dict, theta_: dict, covars: dict, t: float) -> jax.Array:
        size, mean = theta_["dispersion"], theta_["reporting"] * X_["cases"]
        return nbinom.logpmf(Y_["y"], size, size / (size + mean + 1e-4))

    names = "infection", "recovery", "reporting", "dispersion"
    named = {name: float(getattr(model, name)) for name in names}
    built = pypomp.Pomp(
        ys=pd.DataFrame({"y": reports.astype(float)}, index=np.arange(1.0, len(reports) + 1)),
        theta=pypomp.PompParameters(named),
        statenames=["S", "I", "R", "cases"],
        accumvars=["cases"],
        t0=0.0,
        rinit=initial,
        rproc=moved,
        dmeas=observed,
        nstep=round(1 / model.step_size),
    )
    return _filter(built, named, num_particles)
