"""Many filters at once: against four peers, on one core and two, and as the batch grows."""

import argparse
import functools
import sys
from contextlib import ExitStack

import numpy as np

from benchmarks.contenders.replicated import FORMS
from benchmarks.filters import JAX_PEERS, require_agreement
from benchmarks.timing import PARAMETERS, describe_machine, interleave, print_table, print_verdict
from benchmarks.worker import Worker
from examples.volatility import load_returns

REPLICATES, PARTICLES, LENGTH = 128, 500, 250
SERIES, SERIES_LENGTH = (1000, 3000, 10_000), 100
RULES = {"always": False, "adaptive": True}
# Each JAX peer runs as it comes, on one device whose threads have every core, and sharded by us.
WAYS = {"as it comes": None, "sharded": 2}


def elapsed(worker: Worker, form: str, seed: int) -> float:
    seconds, worker.values = worker.ask(seed, form)
    return seconds


def race(returns: list[float], particles_python: str, rounds: int) -> None:
    rows = [["resampling", "motes, 2 cores", "motes, 1 core", "particles", *JAX_PEERS, "lead"]]
    verdicts, entries = [], {}
    with ExitStack() as stack:
        workers = {
            ("motes", cores): Worker("motes", sys.executable, stack, cores) for cores in (None, 1)
        }
        workers["particles", None] = Worker("particles", particles_python, stack)
        for name in JAX_PEERS:
            workers |= {(name, n): Worker(name, sys.executable, stack, n) for n in WAYS.values()}
        for rule, adaptive in RULES.items():
            setup = {"parameters": PARAMETERS, "data": returns, "cell": (PARTICLES, adaptive)}
            for (name, cores), worker in workers.items():
                for form in FORMS if name in JAX_PEERS else ("",):
                    options = {"count": REPLICATES, "form": form}
                    worker.ask(0, form, builder="build_batch", options=options, **setup)
                    entries[name, cores, form] = functools.partial(elapsed, worker, form)
            work = REPLICATES * PARTICLES * LENGTH
            costs = {key: one / work * 1e9 for key, one in interleave(entries, rounds).items()}
            require_agreement(list(workers.values()), rule)
            two, one, numpy = (
                costs["motes", None, ""],
                costs["motes", 1, ""],
                costs["particles", None, ""],
            )
            for way, cores in WAYS.items():
                peers = [min(costs[name, cores, form] for form in FORMS) for name in JAX_PEERS]
                lead = min(numpy, *peers) / two
                figures = (f"{cost:.1f}" for cost in (two, one, numpy, *peers, lead))
                rows.append([f"{rule}, each peer {way}", *figures])
                verdicts.append(
                    (f"{rows[-1][0]}: lead {lead:.1f}, against at least 25", lead >= 25)
                )
            gain = one / two
            verdicts.append((f"{rule}: two cores {gain:.2f} times one, against 1.7", gain >= 1.7))
    print_table(f"{REPLICATES} filters of {PARTICLES} particles, in ns per particle per step", rows)
    print()
    for verdict in verdicts:
        print_verdict(*verdict)


def grow(returns: list[float], rounds: int) -> None:
    """Each size has a process of its own, so that its peak memory is its own."""
    with ExitStack() as stack:
        workers = {count: Worker("motes", sys.executable, stack) for count in SERIES}
        for count, worker in workers.items():
            cell = (PARTICLES, count, SERIES_LENGTH)
            worker.time(0, builder="build_series", parameters=PARAMETERS, data=returns, cell=cell)
        times = interleave({count: worker.time for count, worker in workers.items()}, rounds)
    each = np.array([times[count] / count * 1e3 for count in SERIES])
    peaks = np.array([workers[count].values[-1] / 1e6 for count in SERIES])
    rows = [[f"{n:,}", f"{a:.3f}", f"{b:.0f}"] for n, a, b in zip(SERIES, each, peaks, strict=True)]
    title = f"Series of {SERIES_LENGTH} rows, with {PARTICLES} particles each"
    print_table(title, [["series", "ms each", "peak MB of the process"], *rows])
    growth, swell = each[-1] / each[0], peaks[-1] / peaks[0]
    print()
    print_verdict(f"ten times the series take {growth:.2f} times as long each", growth < 1.25)
    print_verdict(f"and {swell:.2f} times the memory", swell < 1.25)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles-python", required=True, help="an interpreter with particles")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    returns = load_returns().tolist()
    print(describe_machine())
    race(returns[:LENGTH], arguments.particles_python, arguments.rounds)
    grow(returns, arguments.rounds)


if __name__ == "__main__":
    main()
