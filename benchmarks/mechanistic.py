"""The count samplers beside JAX's, and three epidemic filters beside pypomp's, in turns."""

import argparse
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import motes
from benchmarks.contenders import pypomp_outbreaks
from benchmarks.timing import describe_machine, interleave, print_table, print_verdict, seconds
from examples import cholera, london
from motes import distributions as dist
from motes.numerics.keys import per_particle

PARTICLES, STEPS = 5000, 40
SHARES = np.array([0.1, 0.2, 0.3, 0.4], np.float32)
MEANS = {"0.1 to 10": (0.1, 10), "1 to 100": (1, 100), "10 to 10,000": (10, 10_000)}
TRIALS = 100_000


def negative_binomial(key: jax.Array, mean: jax.Array) -> jax.Array:
    first, second = jax.random.split(key)
    return jax.random.poisson(second, mean / 5 * jax.random.gamma(first, 5.0, mean.shape))


# From a mean to our law for one particle, and to JAX's draws for all, which is its quicker form.
SAMPLERS = {
    "binomial": (
        lambda mean: dist.Binomial(TRIALS, mean / TRIALS),
        lambda key, mean: jax.random.binomial(key, TRIALS, mean / TRIALS),
    ),
    "Poisson": (dist.Poisson, jax.random.poisson),
    "gamma": (lambda mean: dist.Gamma(mean, 1.0), jax.random.gamma),
    "negative binomial": (lambda mean: dist.NegativeBinomial(mean, 5.0), negative_binomial),
    "multinomial": (
        lambda mean: dist.Multinomial(jnp.ceil(4 * mean).astype(int), SHARES),
        lambda key, mean: jax.random.multinomial(
            key, jnp.ceil(4 * mean), SHARES, shape=(len(mean), 4)
        ),
    ),
}


def in_a_loop(draw: Callable) -> Callable[[jax.Array, int], object]:
    @jax.jit
    def run(means: jax.Array, seed: int) -> jax.Array:
        keys = jax.random.split(jax.random.key(seed), STEPS)
        return jax.lax.map(lambda row: draw(*row), (keys, means))

    return lambda means, seed: run(means, seed).block_until_ready()


def for_each_particle(family: Callable, key: jax.Array, means: jax.Array) -> jax.Array:
    keys = per_particle(key, len(means))
    return jax.vmap(lambda key, mean: family(mean).sample(key))(keys, means)


def compare_samplers(rounds: int) -> None:
    rows, leads = [["law", "means", "motes", "jax.random", "lead"]], []
    for name, (family, theirs) in SAMPLERS.items():
        runs = [in_a_loop(partial(for_each_particle, family)), in_a_loop(theirs)]
        for label, ends in MEANS.items():
            logs = np.random.default_rng(0).uniform(*np.log(ends), (STEPS, PARTICLES))
            means = jnp.exp(jnp.asarray(logs))
            timers = {run: partial(seconds, partial(run, means)) for run in runs}
            interleave(timers, 1)
            ours, other = (1e9 * one / means.size for one in interleave(timers, rounds).values())
            leads.append(other / ours)
            rows.append([name, label, f"{ours:.0f}", f"{other:.0f}", f"{leads[-1]:.1f}"])
    print_table(f"Nanoseconds a draw, for {PARTICLES:,} particles with means of their own", rows)
    print_verdict(f"the samplers' least lead {min(leads):.1f}, against 3", min(leads) >= 3)


def our_filter(model: motes.Model, data: motes.Data) -> Callable[[int], float]:
    pf = motes.ParticleFilter(PARTICLES, ess_threshold=1)
    return lambda seed: float(motes.log_likelihood(model, data, pf, key=jax.random.key(seed)))


def sir_runs(population: int) -> tuple[Callable, Callable]:
    model = motes.models.SIR(0.5, 0.25, population=population, infected=20, step_size=1 / 7)
    times = np.arange(1.0, 81)
    blank = motes.Data(0 * times, times, start=0)
    reports = np.asarray(motes.simulate(model, blank, key=jax.random.key(0)).observations)
    ours = our_filter(model, motes.Data(reports, times, start=0))
    return ours, pypomp_outbreaks.build_sir(model, reports, PARTICLES)


def recorded(run: Callable[[int], float], values: list[float], seed: int) -> float:
    return seconds(lambda seed: values.append(run(seed)), seed)


def compare_filters(rounds: int) -> None:
    dhaka = our_filter(*cholera.build(*pypomp_outbreaks.dhaka_frames()))
    cases = {"Dhaka cholera": (dhaka, pypomp_outbreaks.build_dhaka(PARTICLES))}
    cases |= {f"SIR among {size:,}": sir_runs(size) for size in (10_000, 1_000_000)}
    model, data = london.build(*pypomp_outbreaks.london_frames())
    theirs = pypomp_outbreaks.build_london(model, PARTICLES)
    cases["London measles"] = (our_filter(model, data), theirs)
    rows, leads = [["model", "motes", "pypomp", "lead", "motes' value", "pypomp's value"]], []
    for name, runs in cases.items():
        values = {run: [] for run in runs}
        timers = {run: partial(recorded, run, values[run]) for run in runs}
        interleave(timers, 1)
        ours, other = interleave(timers, rounds).values()
        leads.append(other / ours)
        found = (
            f"{np.mean(one[1:]):.2f} ({np.std(one[1:], ddof=1):.2f})" for one in values.values()
        )
        rows.append([name, f"{ours:.3f}", f"{other:.3f}", f"{leads[-1]:.1f}", *found])
    print_table(f"Seconds for a filter of {PARTICLES:,} particles, and its log-likelihood", rows)
    print_verdict(f"the filters' least lead {min(leads):.1f}, against 2.5", min(leads) >= 2.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("samplers", "filters"))
    parser.add_argument("--rounds", type=int, default=9, help="timed runs of each contender")
    arguments = parser.parse_args()
    print(describe_machine())
    for name, part in (("samplers", compare_samplers), ("filters", compare_filters)):
        if arguments.only in (None, name):
            part(arguments.rounds)


if __name__ == "__main__":
    main()
