"""The bootstrap filter's log-likelihood in motes, four peers and C, timed in turns."""

import argparse
import sys
from contextlib import ExitStack
from itertools import product

import numpy as np

from benchmarks.chart import Costs, draw_lead
from benchmarks.contenders import other_models
from benchmarks.timing import PARAMETERS, describe_machine, interleave, print_table, print_verdict
from benchmarks.worker import Worker
from examples.volatility import load_returns

JAX_PEERS = ("cuthbert", "smcx", "pypomp")
PEERS = ("particles", *JAX_PEERS)
# Particles, and rows. The largest clouds see fewer rows, to keep the slowest peer to seconds.
SIZES = ((100, 1000), (1000, 1000), (10_000, 500), (100_000, 100))
OTHER_SIZES = ((1000, 200), (10_000, 50))


def require_agreement(workers: list[Worker], cell: str) -> None:
    """Stop unless each peer's mean is that of motes, within the error of the replicates.

    A log-likelihood is low by about half its variance, which differs where the resampling does.
    """

    def centre(values: list[float]) -> float:
        return np.mean(values) + np.var(values, ddof=1) / 2

    ours = workers[0].values
    for peer in workers[1:]:
        variance = np.var(ours, ddof=1) + np.var(peer.values, ddof=1)
        error = np.sqrt((variance + variance**2 / 2) / len(ours))
        if not abs(centre(peer.values) - centre(ours)) < 5 * error + 1e-3:
            raise SystemExit(f"{peer.name} and motes disagree at {cell}: {peer.values}, {ours}")


def race(workers: list[Worker], model: str, rounds: int) -> tuple[list, list, Costs]:
    """Print this model's table. Give each cell's lead, what a first call adds, and the costs."""
    names = [one.name for one in workers]
    data = other_models.simulate(model, 1000) if model else load_returns().to_numpy()
    rows, leads, first_calls, costs = [["N", "resampling", *names, "lead"]], [], [], {}
    for (size, length), adaptive in product(OTHER_SIZES if model else SIZES, (False, True)):
        setup = {"parameters": PARAMETERS, "data": data[:length].tolist(), "cell": (size, adaptive)}
        first = {one.name: one.time(0, options={"model": model}, **setup) for one in workers}
        warm = interleave({one.name: one.time for one in workers}, rounds)
        cell = [f"{size:,}", "adaptive" if adaptive else "always"]
        require_agreement(workers, ", ".join(cell))
        leads.append(min(warm[name] for name in PEERS) / warm["motes"])
        own = costs[size, adaptive] = {name: warm[name] / size / length * 1e9 for name in names}
        rows.append([*cell, *(f"{cost:.1f}" for cost in own.values()), f"{leads[-1]:.1f}"])
        first_calls.append([first[name] - warm[name] for name in names])
    title = "nanoseconds per particle per step, and the fastest peer's over motes'"
    print_table(f"{model or 'volatility'}: {title}", rows)
    return leads, first_calls, costs


def race_on_one_core(rounds: int) -> list[float]:
    """Print the table of motes beside C, and give each cell's ratio."""
    rows, ratios, data = [["N", "resampling", "motes", "C", "ratio"]], [], load_returns().tolist()
    with ExitStack() as stack:
        workers = [Worker(name, sys.executable, stack, cores=1) for name in ("motes", "c")]
        for (size, length), adaptive in product(SIZES, (False, True)):
            for one in workers:
                one.time(0, parameters=PARAMETERS, data=data[:length], cell=(size, adaptive))
            ours, limit = interleave({one.name: one.time for one in workers}, rounds).values()
            cell = [f"{size:,}", "adaptive" if adaptive else "always"]
            require_agreement(workers, ", ".join(cell))
            ratios.append(ours / limit)
            costs = (f"{seconds / size / length * 1e9:.2f}" for seconds in (ours, limit))
            rows.append([*cell, *costs, f"{ratios[-1]:.2f}"])
    print_table("On one core: nanoseconds per particle per step, and their ratio", rows)
    return ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles-python", required=True, help="an interpreter with particles")
    parser.add_argument("--smcx-python", default=sys.executable, help="smcx needs JAX below 0.11")
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--chart", help="a file in which to draw the first table")
    arguments, names = parser.parse_args(), ("motes", *PEERS)
    print(describe_machine())
    with ExitStack() as stack:
        pythons = {"particles": arguments.particles_python, "smcx": arguments.smcx_python}
        workers = [Worker(name, pythons.get(name, sys.executable), stack) for name in names]
        leads, first_calls, costs = race(workers, "", arguments.rounds)
        for model in ("counts", "wide"):
            race(workers, model, arguments.rounds)
    ratios = race_on_one_core(arguments.rounds)
    if arguments.chart:
        draw_lead(costs, arguments.chart)

    compiling = dict(zip(names, np.median(first_calls, 0), strict=True))
    title = "Seconds that a first call adds, as the median over the cells"
    print_table(title, [names, [f"{compiling[name]:.2f}" for name in names]])
    mean = np.exp(np.mean(np.log(leads)))
    ratio = compiling["motes"] / min(compiling[name] for name in JAX_PEERS)
    print()
    print_verdict(f"geometric mean lead {mean:.1f}, against at least 12", mean >= 12)
    print_verdict(f"smallest lead {min(leads):.1f}, against at least 7", min(leads) >= 7)
    print_verdict(f"at most {max(ratios):.2f} times the time of C, against 2", max(ratios) <= 2)
    print_verdict(f"compiling takes {ratio:.2f} of the fastest JAX peer's time", ratio <= 1)


if __name__ == "__main__":
    main()
