"""The variance of each filter's log-likelihood, and that variance times its seconds."""

import functools
import os
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import motes
from benchmarks.timing import describe_machine, interleave, print_table, print_verdict, seconds
from motes import distributions as dist
from motes import lookaheads, proposals

RUNS, SMALL, LARGE = 200, 128, 1024
SIZES = (64, 256, 1024, 4096)
BOOTSTRAP, CONTROLLED = "Bootstrap", "`ControlledFilter`"
AUTOMATIC = {
    "`Extended()`": proposals.Extended(),
    "`Unscented()`": proposals.Unscented(),
    "`Laplace()`": proposals.Laplace(),
}

Runner = Callable[[int], float]
Problem = tuple[motes.Model, motes.Data]


class Counts(motes.Model):
    """Poisson regression with a stationary autoregression in the log-rate (Zeger 1988)."""

    b: jax.Array = motes.param(default=(0.244, -3.82, 0.162, -0.478, 0.413, -0.0109))
    phi: jax.Array = motes.param(motes.Interval(-1, 1), default=0.665)
    sigma: jax.Array = motes.param(motes.Positive(), default=0.519)

    def initial(self, step: object) -> dist.Normal:
        return dist.Normal(0.0, self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, x: jax.Array, step: object) -> dist.Normal:
        return dist.Normal(self.phi * x, self.sigma)

    def observation(self, x: jax.Array, step: object) -> dist.Poisson:
        return dist.Poisson(jnp.exp(step.inputs @ self.b + x))


def problems() -> dict[str, Problem]:
    found = {}
    folder = Path(os.environ.get("MOTES_REFERENCE_DATA", "."))
    if (folder / "pound_dollar.csv").exists() and (folder / "polio.csv").exists():
        returns, polio = (pd.read_csv(folder / f"{name}.csv") for name in ("pound_dollar", "polio"))
        volatility = motes.models.StochasticVolatility(-0.869798, 0.97779, 0.15850)
        found["pound/dollar"] = volatility, motes.Data(returns["ret_demeaned"])
        found["polio"] = Counts(), motes.Data.from_frame(polio, "cases", list(polio.columns[-6:]))
    else:
        print("Set MOTES_REFERENCE_DATA to include the pound/dollar and polio series.")
    sharp = motes.models.LinearGaussian(0.9, 1.0, 1.0, 0.1**2, initial_covariance=1 / 0.19)
    path = motes.simulate(sharp, 200, key=jax.random.key(0))
    return found | {"sharp linear": (sharp, motes.Data(path.observations))}


def filters(size: int) -> dict[str, object]:
    particle = functools.partial(motes.ParticleFilter, size)
    laplace, predictive = proposals.Laplace(), lookaheads.Predictive()
    return {
        BOOTSTRAP: particle(),
        **{name: particle(proposal=one) for name, one in AUTOMATIC.items()},
        "`Laplace(df=5)`": particle(proposal=proposals.Laplace(5)),
        "`PredictedMean()`": particle(lookahead=lookaheads.PredictedMean()),
        "`Predictive()`": particle(lookahead=predictive),
        "`OptimalAllocation`": particle(lookahead=lookaheads.OptimalAllocation(lambda x: x)),
        "Fully adapted": particle(proposal=laplace, lookahead=predictive),
        "`TwoStageFilter`": motes.TwoStageFilter(size),
        "`QuasiParticleFilter`": motes.QuasiParticleFilter(size),
        "The same, with `Laplace()`": motes.QuasiParticleFilter(size, proposal=laplace),
        CONTROLLED: motes.ControlledFilter(size),
        "`RaoBlackwellizedFilter`": motes.RaoBlackwellizedFilter(size),
        "`EnsembleKalmanFilter`": motes.EnsembleKalmanFilter(size),
    }


def runner(problem: Problem, algorithm: object) -> Runner | None:
    """A compiled log-likelihood, or None if the filter refuses the model."""

    @jax.jit
    def run(problem: Problem, seed: int) -> jax.Array:
        return motes.log_likelihood(*problem, algorithm, key=jax.random.key(seed))

    try:
        run(problem, 0).block_until_ready()
    except TypeError:
        return None
    return lambda seed: float(run(problem, seed))


def variance(run: Runner) -> float:
    return float(np.var([run(seed) for seed in range(RUNS)], ddof=1))


def compare(problem: Problem) -> dict[str, tuple[float, float]]:
    """Each filter's variance, and its seconds."""
    runners = {name: runner(problem, one) for name, one in filters(LARGE).items()}
    runners = {name: run for name, run in runners.items() if run is not None}
    timers = {name: functools.partial(seconds, run) for name, run in runners.items()}
    times = interleave(timers, 15)
    return {name: (variance(run), times[name]) for name, run in runners.items()}


def cells(found: tuple[float, float] | None) -> list[str]:
    if found is None:
        return ["refused", ""]
    return [f"{found[0]:.2g}", f"{found[0] * found[1]:.2g}"]


def main() -> None:
    print(describe_machine())
    cases = problems()
    results = {case: compare(problem) for case, problem in cases.items()}
    rows = [["filter", *(title for case in cases for title in (case, "times seconds"))]]
    for name in filters(LARGE):
        rows.append(
            [name, *(cell for found in results.values() for cell in cells(found.get(name)))]
        )
    print_table(f"The log-likelihood's variance over {RUNS} runs, with N = {LARGE:,}", rows)

    case = next(iter(cases))
    rows, slopes = [["filter", *(f"N = {size:,}" for size in SIZES), "slope"]], {}
    for name in (BOOTSTRAP, "`QuasiParticleFilter`"):
        found = [variance(runner(cases[case], filters(size)[name])) for size in SIZES]
        slopes[name] = np.polyfit(np.log(SIZES), np.log(found), 1)[0]
        rows.append([name, *(f"{one:.2g}" for one in found), f"{slopes[name]:.2f}"])
    print_table(f"The variance against N, on {case}", rows)

    print()
    slope = slopes["`QuasiParticleFilter`"]
    print_verdict(f"quasi-Monte Carlo's variance goes as N^{slope:.2f}, against N^-1", slope < -1.2)
    for case in sorted(cases.keys() - {"sharp linear"}):
        plain, controlled = (
            variance(runner(cases[case], filters(SMALL)[name])) for name in (BOOTSTRAP, CONTROLLED)
        )
        claim = f"on {case}, N = {SMALL}: control takes the variance from {plain:.3g} to"
        gain = plain / controlled
        print_verdict(f"{claim} {controlled:.2g}, or 1/{gain:.0f}, against 1/100", gain >= 100)
    costs = {name: np.prod(found) for name, found in results["sharp linear"].items()}
    for name in AUTOMATIC:
        gain = costs[BOOTSTRAP] / costs[name]
        print_verdict(
            f"{name} gains {gain:.0f} in variance times seconds, against 100", gain >= 100
        )


if __name__ == "__main__":
    main()
