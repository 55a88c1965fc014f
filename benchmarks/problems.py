"""Nine real fitting problems: where each starts, what it must reach, and how a fit is judged.

The S&P 500 comes with arch, and inflation with statsmodels. The other series are read from the
folder that MOTES_REFERENCE_DATA names.
"""

import dataclasses
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import motes
from examples import blowflies, cholera, influenza, london, measles, volatility
from motes import distributions as dist

Judge = Callable[[motes.Model], tuple[float, float]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem:
    """A fit to make with the defaults of `motes.fit`."""

    model: motes.Model
    """The model at its starting values."""
    data: motes.Data
    fixed: tuple[str, ...] = ()
    target: float
    """The log-likelihood that a fit must reach."""
    best: float
    """The highest log-likelihood known."""
    budget: float | None
    """The seconds that a fit may take on two cores, if there is a limit."""
    standard_errors: dict[str, float] | None = None
    """The standard errors at the maximum, where they are known."""
    judge: Judge
    """A function from a model to its log-likelihood and the Monte Carlo error of that."""


class MissingData(FileNotFoundError):
    """A problem's series is not in the folder of reference data."""


def read(name: str) -> pd.DataFrame:
    path = Path(os.environ.get("MOTES_REFERENCE_DATA", ".")) / f"{name}.csv"
    if not path.exists():
        raise MissingData(f"Set MOTES_REFERENCE_DATA to a folder that holds {name}.csv.")
    return pd.read_csv(path)


class TrendInflation(motes.Model):
    """A random walk in noise, whose two log-variances are random walks (Stock and Watson 2007)."""

    g1: jax.Array = motes.param(motes.Positive())
    g2: jax.Array = motes.param(motes.Positive())

    def initial(self, step: object) -> dist.Joint:
        return dist.Joint(
            {"trend": dist.Normal(2.0, 2.0), "h1": dist.Normal(-1.0, 1), "h2": dist.Normal(0.0, 1)}
        )

    def transition(self, x: dict, step: object) -> dist.Pushforward:
        def moved(noise: jax.Array) -> dict:
            h1, h2 = x["h1"] + self.g1 * noise[0], x["h2"] + self.g2 * noise[1]
            return {"trend": x["trend"] + jnp.exp(h1 / 2) * noise[2], "h1": h1, "h2": h2}

        return dist.Pushforward(moved, dist.Normal(jnp.zeros(3), 1.0))

    def observation(self, x: dict, step: object) -> dist.Normal:
        return dist.Normal(x["trend"], jnp.exp(x["h2"] / 2))


class Jumps(motes.Model):
    """Stochastic volatility with Student-t returns, to which a normal jump is sometimes added."""

    mu: jax.Array = motes.param()
    phi: jax.Array = motes.param(motes.Interval(-1, 1))
    sigma: jax.Array = motes.param(motes.Positive())
    nu: jax.Array = motes.param(motes.Positive())
    jump_chance: jax.Array = motes.param(motes.Interval(0, 1))
    jump_mean: jax.Array = motes.param()
    jump_scale: jax.Array = motes.param(motes.Positive())

    def with_jump(self, h: dist.Normal) -> dist.Joint:
        """An indicator and a size have a density, which a mixture with a point mass lacks."""
        size = dist.Normal(self.jump_mean, self.jump_scale)
        return dist.Joint({"h": h, "jumps": dist.Binomial(1, self.jump_chance), "size": size})

    def initial(self, step: object) -> dist.Joint:
        return self.with_jump(dist.Normal(self.mu, self.sigma / jnp.sqrt(1 - self.phi**2)))

    def transition(self, x: dict, step: object) -> dist.Joint:
        return self.with_jump(dist.Normal(self.mu + self.phi * (x["h"] - self.mu), self.sigma))

    def observation(self, x: dict, step: object) -> dist.StudentT:
        return dist.StudentT(self.nu, x["jumps"] * x["size"], jnp.exp(x["h"] / 2))


class FactorVolatility(motes.Model):
    """Returns share one factor. The state holds each one's own log-variance, then the factor's."""

    b: jax.Array = motes.param()
    mu: jax.Array = motes.param()
    phi: jax.Array = motes.param(motes.Interval(-1, 1))
    sigma: jax.Array = motes.param(motes.Positive())

    def initial(self, step: object) -> dist.Normal:
        return dist.Normal(jnp.append(self.mu, 0), self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, h: jax.Array, step: object) -> dist.Normal:
        mean = jnp.append(self.mu, 0)
        return dist.Normal(mean + self.phi * (h - mean), self.sigma)

    def observation(self, h: jax.Array, step: object) -> dist.Density:
        """The normal law with covariance exp(h[-1]) b b' + diag(exp(h[:-1])), in linear time."""
        precisions = jnp.exp(-h)
        own, prior = precisions[:-1], precisions[-1]
        posterior = prior + jnp.sum(own * self.b**2)

        def log_density(y: jax.Array) -> jax.Array:
            # About the factor's conditional mean, the quadratic form has no terms that cancel.
            factor = jnp.sum(own * self.b * y) / posterior
            squares = jnp.sum(own * (y - self.b * factor) ** 2) + prior * factor**2
            log_determinant = jnp.sum(h) + jnp.log(posterior)
            return -(squares + log_determinant + len(y) * np.log(2 * np.pi)) / 2

        return dist.Density(log_density)


def by_filters(data: motes.Data, runs: int, num_particles: int) -> Judge:
    """A judge that takes the logarithm of the mean likelihood of fresh runs."""
    key = jax.random.key(1_000_000)
    return partial(cholera.evaluate, data=data, key=key, runs=runs, num_particles=num_particles)


def by_grid(returns: pd.Series, densities: Callable) -> Judge:
    """An exact judge, for a log-variance h that is a stationary autoregression.

    `densities(model, y, h)` is the density of each return in the column y, at each point of h.
    """
    y = returns.to_numpy()[:, None]

    def judge(model: motes.Model) -> tuple[float, float]:
        mu, phi, sigma = float(model.mu), float(model.phi), float(model.sigma)
        spread = sigma / np.sqrt(1 - phi**2)
        # The error falls exponentially once the spacing is below the narrowest width of the
        # integrand, which is sigma for the transition and about 1 for the observation.
        reach = min(8 * spread, 30)
        h = mu + np.linspace(-reach, reach, int(min(4 * reach / min(sigma, 0.5), 4000)) + 1)
        law = stats.norm.pdf(h, mu, spread) * (h[1] - h[0])
        moves = stats.norm.pdf(h, mu + phi * (h[:, None] - mu), sigma) * (h[1] - h[0])
        total = 0.0
        for row in densities(model, y, h):
            joint = law * row
            total, law = total + np.log(joint.sum()), joint / joint.sum() @ moves
        return float(total), 0.0

    return judge


def normal_densities(model: motes.Model, y: np.ndarray, h: np.ndarray) -> np.ndarray:
    return stats.norm.pdf(y, 0, np.exp(h / 2))


def jump_densities(model: Jumps, y: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The densities with the jump integrated out.

    A t variable is a normal one whose precision w is Gamma(nu / 2, nu / 2). Given w, a return with
    a jump is normal, so one quadrature over log w serves for a jump of any width.
    """
    nu, chance = min(float(model.nu), 1e8), float(model.jump_chance)
    mean, scale = float(model.jump_mean), float(model.jump_scale)
    precision = stats.gamma(nu / 2, scale=2 / nu)
    w = np.geomspace(max(precision.ppf(1e-12), 1e-20), precision.isf(1e-12), 80)
    log_weights = nu / 2 * (np.log(w) - w + 1)
    weights = np.exp(log_weights) / np.exp(log_weights).sum()
    with_jump = sum(
        weight * stats.norm.pdf(y, mean, np.sqrt(scale**2 + np.exp(h) / one))
        for one, weight in zip(w, weights, strict=True)
    )
    return (1 - chance) * stats.t.pdf(y, nu, 0, np.exp(h / 2)) + chance * with_jump


def sp500() -> Problem:
    """The demo's fit. The maximum and its standard errors are exact, by quadrature."""
    returns = volatility.load_returns()
    return Problem(
        model=volatility.Volatility(mu=0.0, phi=0.8, sigma=0.5),
        data=motes.Data(returns),
        target=-6862.348,
        best=-6862.148,
        budget=None,
        standard_errors={"mu": 0.158, "phi": 0.00339, "sigma": 0.0142},
        judge=by_grid(returns, normal_densities),
    )


def inflation() -> Problem:
    """US inflation in 202 quarters, with its maximum near (0.36, 0.45).

    The maximum and the errors come from a quadratic through 49 runs of a Rao-Blackwellised filter
    of 100,000 particles, written in NumPy.
    """
    from statsmodels.datasets import macrodata  # It is slow to import, and only this needs it.

    data = motes.Data(macrodata.load_pandas().data["infl"].to_numpy()[1:])
    return Problem(
        model=TrendInflation(0.2, 0.2),
        data=data,
        target=-419.8,
        best=-419.63,
        budget=30,
        standard_errors={"g1": 0.16, "g2": 0.14},
        judge=by_filters(data, 10, 40_000),
    )


def jumps() -> Problem:
    """The S&P 500 from 2011 to 2016, in which the jumps are barely identified."""
    returns = volatility.load_returns()["2011":"2016"]
    returns = returns - returns.mean()
    return Problem(
        model=Jumps(0.0, 0.9, 0.3, nu=10.0, jump_chance=0.02, jump_mean=0.0, jump_scale=2.0),
        data=motes.Data(returns),
        target=-1834.3,
        best=-1834.03,
        budget=60,
        judge=by_grid(returns, jump_densities),
    )


def currencies() -> Problem:
    """Five daily dollar rates (Lai et al. 2018), with 22 parameters and some flat directions."""
    returns = 100 * np.diff(np.log(read("exchange_rates").to_numpy()), axis=0)
    data, spread = motes.Data(returns - returns.mean(0)), returns.std(0)
    return Problem(
        model=FactorVolatility(spread / 2, np.log(spread**2 / 2), np.full(6, 0.9), np.full(6, 0.3)),
        data=data,
        target=-1465,
        best=-1464.1,
        budget=90,
        judge=by_filters(data, 10, 20_000),
    )


def boarding_school() -> Problem:
    """Influenza on 14 days. The best value is that of King and Ionides' course."""
    data = influenza.daily(read("bsflu"))
    return Problem(
        model=influenza.Influenza(2.5, 1.0, 0.9),
        data=data,
        target=-74.5,
        best=-73.97,
        budget=60,
        judge=by_filters(data, 30, 20_000),
    )


def consett() -> Problem:
    """Measles in 42 weeks, whose parameters lie on a ridge. The best value is the same course's."""
    data = measles.weekly(read("consett_measles"))
    first = np.random.default_rng(0).uniform([5, 0.05, 0.1], [30, 0.9, 0.9])
    return Problem(
        model=measles.Measles(*first),
        data=data,
        target=-104.5,
        best=-104.27,
        budget=120,
        judge=by_filters(data, 10, 10_000),
    )


def nicholson() -> Problem:
    """Nicholson's blowflies. The best value is that at pomp's estimates."""
    model, data = blowflies.build(read("blowflies"), **blowflies.POOR_START)
    return Problem(
        model=model,
        data=data,
        target=-1467,
        best=-1465.7,
        budget=180,
        judge=by_filters(data, 8, 10_000),
    )


def london_measles() -> Problem:
    """Measles in 730 weeks. The best value is He, Ionides and King's (2010)."""
    frames = read("spatial/measles_cases"), read("spatial/measles_demography")
    model, data = london.build(*frames, **london.POOR_START)
    return Problem(
        model=model,
        data=data,
        fixed=london.FIXED,
        target=-3808,
        best=-3804.9,
        budget=600,
        judge=by_filters(data, 5, 4000),
    )


def dhaka() -> Problem:
    """Cholera, from the paper's estimates. The best value is that of pypomp's authors."""
    model, data = cholera.build(read("dacca"), read("dacca_covariates"))
    return Problem(
        model=model,
        data=data,
        target=-3746,
        best=-3744.17,
        budget=600,
        judge=by_filters(data, 20, 10_000),
    )


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "sp500": sp500,
    "inflation": inflation,
    "jumps": jumps,
    "currencies": currencies,
    "influenza": boarding_school,
    "consett": consett,
    "blowflies": nicholson,
    "london": london_measles,
    "dhaka": dhaka,
}
