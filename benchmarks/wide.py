"""Wide states and the Laplace approximation: accuracy, and cost as the units grow.

Name the parts to run. `fit` takes half an hour, and runs only if it is named.
"""

import argparse
import functools
import sys
import time
from contextlib import ExitStack

import jax
import jax.numpy as jnp
import numpy as np

import motes
from benchmarks import towns
from benchmarks.timing import (
    PARAMETERS,
    describe_machine,
    interleave,
    print_table,
    print_verdict,
    seconds,
)
from benchmarks.worker import Worker, source_of
from examples import lorenz
from examples.volatility import Volatility, load_returns
from motes import distributions as dist


class Ring(motes.Model):
    """An autoregression in each unit, which is pulled towards its neighbours."""

    size: int

    def initial(self, step: object) -> dist.Normal:
        return dist.Normal(jnp.zeros(self.size), 1.0)

    def transition(self, x: jax.Array, step: object) -> dist.Normal:
        return dist.Normal(0.6 * x + 0.15 * (jnp.roll(x, 1) + jnp.roll(x, -1)), 1.0)

    def observation(self, x: jax.Array, step: object) -> dist.Normal:
        return dist.Normal(x, 1.0)


def scaling(title: str, cases: dict[int, tuple], length: int) -> dict[int, float]:
    """Print, and return, the seconds for each unit and row of a model and a filter of each size."""
    timers, first = {}, {}
    for size, (model, algorithm) in cases.items():
        y = motes.simulate(model, length, key=jax.random.key(0)).observations
        fn = jax.jit(functools.partial(motes.filter, model))
        timers[size] = functools.partial(
            seconds,
            lambda seed, fn=fn, y=y, algorithm=algorithm: fn(
                y, algorithm, key=jax.random.key(seed)
            ),
        )
        first[size] = timers[size](0)
    later = interleave(timers, 3)
    costs = {size: later[size] / size / length for size in cases}
    rows = [
        [size, f"{first[size] - later[size]:.1f}", f"{costs[size] * 1e6:.1f}"] for size in cases
    ]
    print_table(title, [["units", "seconds to compile", "µs for each unit and row"], *rows])
    return costs


def ensembles() -> None:
    runs = [lorenz.experiment(2400, jax.random.key(seed))[1] for seed in range(4)]
    errors = {name: [run[name][lorenz.BURN_IN :].mean() for run in runs] for name in runs[0]}
    rows = [[name, *(f"{error:.3f}" for error in found)] for name, found in errors.items()]
    print_table("Lorenz-96 with 7 members", [["method", *(f"run {k}" for k in range(4))], *rows])
    print_verdict("an error of at most 0.23", np.mean(errors["LETKF"]) <= 0.23)
    cases = {size: (lorenz.Lorenz(size=size), lorenz.letkf(size)) for size in (40, 4000)}
    costs = scaling("LETKF", cases, 20)
    print_verdict("at most twice the cost for each variable", costs[4000] <= 2 * costs[40])


def blocks() -> None:
    cases = {size: (Ring(size), motes.BlockFilter(1000)) for size in (10, 100, 1000)}
    scaling("BlockFilter(1000) on a ring", cases, 30)


def twists(release: str = "2488072") -> None:
    returns = load_returns().to_numpy()[:1000]
    value = motes.log_likelihood(Volatility(*PARAMETERS), returns, motes.LaplaceFilter())
    print(f"\nLaplace {value:.3f}")
    rows = [["particles", "version", "mean", "variance", "ms", "variance times seconds"]]
    setup = dict(builder="controlled", parameters=list(PARAMETERS), data=returns.tolist())
    with ExitStack() as stack:
        path = str(source_of(release, stack))
        workers = {
            release: Worker("motes", sys.executable, stack, PYTHONPATH=path),
            "this": Worker("motes", sys.executable, stack),
        }
        best = dict.fromkeys(workers, np.inf)
        for size in (32, 128, 1024, 4096):
            for worker in workers.values():
                worker.ask(0, cell=[size], **setup)
            runs = np.array([[one.ask(seed) for one in workers.values()] for seed in range(100)])
            for name, (taken, values) in zip(workers, runs.transpose(1, 2, 0), strict=True):
                taken, variance = np.median(taken), values.var(ddof=1)
                best[name] = min(best[name], variance * taken)
                figures = f"{values.mean():.3f}", f"{variance:.2g}", f"{taken * 1e3:.1f}"
                rows.append([size, name, *figures, f"{variance * taken:.2g}"])
    print_table("ControlledFilter on 1,000 returns", rows)
    ratio = best[release] / best["this"]
    print_verdict(f"1/{ratio:.0f} of the variance times seconds, against 1/10", ratio >= 10)


def measles(num_particles: int = 1600) -> None:
    rows = [["towns", "particles", "log-likelihood", "seconds"]]
    for name, is_coupled in {"real, uncoupled": False, "simulated, coupled": True}.items():
        began, algorithm = time.perf_counter(), motes.BlockFilter(num_particles)
        value = motes.log_likelihood(*towns.build(is_coupled), algorithm, key=jax.random.key(0))
        rows.append([name, num_particles, f"{value:.1f}", f"{time.perf_counter() - began:.0f}"])
    print_table("Measles in 20 towns", rows)


def fit(max_seconds: float = 1800) -> None:
    start = dict(R0=39, amplitude=0.21, sigmaSE=0.065, psi=0.13, g=350, rho=0.45)
    (model, data), key = towns.build(True, **start), jax.random.key(0)
    options = dict(fixed=("sigma", "gamma"), max_seconds=max_seconds, standard_errors=False)
    result = motes.fit(model, data, motes.BlockFilter(500), key=key, **options)
    print(result, result.trace.log_likelihood, sep="\n")
    for name, one in {"start": model, "fitted": result.model}.items():
        print(name, motes.log_likelihood(one, data, motes.BlockFilter(1600), key=key))


if __name__ == "__main__":
    parts = {fn.__name__: fn for fn in (ensembles, blocks, twists, measles, fit)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts)[:-1], help=", ".join(parts))
    print(describe_machine())
    for name in parser.parse_args().parts:
        parts[name]()
