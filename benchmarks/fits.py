"""Fits of real problems with the defaults alone: what each reaches, says and costs."""

import argparse
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import jax
import numpy as np

import motes
from benchmarks.problems import PROBLEMS, MissingData, Problem
from benchmarks.timing import describe_machine, interleave, print_table, print_verdict, seconds
from benchmarks.worker import source_of

ROOT = Path(__file__).parents[1]
COLUMNS = (
    "problem",
    "key",
    "reached (error)",
    "shortfall",
    "target",
    "budget",
    "worst standard error",
    "converged",
    "unidentified",
    "reason",
    "method",
    "seconds",
    "filters",
)
# This imports only the demo, so that it runs on older sources too. A seed in gives a line out.
DEMO_WORKER = """
import json, sys, time
import jax, motes
from examples.volatility import Volatility, load_returns

assert motes.__file__.startswith(sys.argv[1]), f"motes was imported from {motes.__file__}"
returns, start = load_returns(), Volatility(mu=0.0, phi=0.8, sigma=0.5)
replies, sys.stdout = sys.stdout, sys.stderr
for seed in sys.stdin:
    began = time.perf_counter()
    fit = motes.fit(start, returns, key=jax.random.key(int(seed)), progress=False)
    jax.block_until_ready(fit)
    estimate = [float(value) for value in (fit.model.mu, fit.model.phi, fit.model.sigma)]
    print(json.dumps([time.perf_counter() - began, estimate]), file=replies, flush=True)
"""


def print_row(cells: Sequence[object]) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def met(holds: bool) -> str:
    return "met" if holds else "MISSED"


def filter_seconds(problem: Problem) -> float:
    """The time of one compiled filter of 1,000 particles, at the starting values."""
    pf = motes.ParticleFilter(1000)

    def run(seed: int) -> jax.Array:
        return motes.log_likelihood(problem.model, problem.data, pf, key=jax.random.key(seed))

    seconds(run)
    return float(np.median([seconds(run, seed) for seed in range(1, 6)]))


def worst_standard_error(found: dict, reference: dict[str, float] | None) -> str:
    """The relative error, with its sign, of the standard error that is furthest out."""
    if reference is None:
        return "-"
    errors = np.array([float(found[name]) / value - 1 for name, value in reference.items()])
    worst = np.argmax(np.abs(errors))
    size = f"{errors[worst]:+.0%}" if np.isfinite(errors[worst]) else errors[worst]
    return f"{size} in {list(reference)[worst]}"


def run_problem(name: str, num_keys: int) -> None:
    """Print a row for each key. The first fit includes its compilation."""
    try:
        problem = PROBLEMS[name]()
    except MissingData as error:
        print_row([name, "-", f"Skipped. {error}", *["-"] * (len(COLUMNS) - 3)])
        return
    one_filter = None
    for seed in range(num_keys):
        began = time.perf_counter()
        fit = motes.fit(problem.model, problem.data, key=jax.random.key(seed), fixed=problem.fixed)
        jax.block_until_ready(fit)
        elapsed = time.perf_counter() - began
        # The filter is timed after the first fit, so that it compiles nothing on that fit's behalf.
        one_filter = one_filter or filter_seconds(problem)
        value, error = problem.judge(fit.model)
        print_row(
            [
                name,
                seed,
                f"{value:.2f} ({error:.2f})",
                f"{problem.best - value:.2f}",
                met(value >= problem.target),
                "-" if problem.budget is None else met(elapsed <= problem.budget),
                worst_standard_error(fit.standard_errors, problem.standard_errors),
                "yes" if fit.converged else "no",
                ", ".join(fit.unidentified) or "-",
                re.split(r"(?<=\.)\s|\n", fit.reason)[0],
                fit.method,
                f"{elapsed:.1f}",
                f"{elapsed / one_filter:,.0f}",
            ]
        )


def run_problems(names: Sequence[str], num_keys: int) -> None:
    print("\nDefault fits. The first of each problem includes compilation.\n")
    print_row(COLUMNS)
    print_row(["---"] * len(COLUMNS))
    command = [sys.executable, "-m", "benchmarks.fits", "--in-process", "--keys", str(num_keys)]
    failed = [name for name in names if subprocess.run([*command, name]).returncode]
    if failed:
        raise SystemExit(f"These stopped with the errors above: {', '.join(failed)}.")


class DemoWorker:
    """A process that makes the demo's fit with the library in `source`, and keeps the estimates."""

    def __init__(self, source: Path, stack: ExitStack) -> None:
        command = [sys.executable, "-c", DEMO_WORKER, str(source)]
        environment = os.environ | {"PYTHONPATH": str(source)}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.source, self.estimates = source, []
        process = subprocess.Popen(command, cwd=ROOT, env=environment, **pipes)
        self.process = stack.enter_context(process)

    def time(self, seed: int) -> float:
        print(seed, file=self.process.stdin, flush=True)
        if not (reply := self.process.stdout.readline()):
            raise SystemExit(f"The worker for {self.source} stopped; its error is above.")
        elapsed, estimate = json.loads(reply)
        self.estimates.append(estimate)
        return elapsed


def compare_with(commit: str, rounds: int) -> None:
    """Time the demo's fit with the present source and with a commit's, in turns."""
    with ExitStack() as stack:
        sources = {"present": ROOT / "src", commit: source_of(commit, stack)}
        workers = {name: DemoWorker(source, stack) for name, source in sources.items()}
        first = {name: worker.time(0) for name, worker in workers.items()}
        times = interleave({name: worker.time for name, worker in workers.items()}, rounds)
    problem = PROBLEMS["sp500"]()
    rows = [["source", "first fit", "once compiled", "worst shortfall"]]
    for name, worker in workers.items():
        lowest = min(problem.judge(type(problem.model)(*one))[0] for one in worker.estimates)
        cells = f"{first[name]:.1f}", f"{times[name]:.2f}", f"{problem.best - lowest:.2f}"
        rows.append([name, *cells])
    print_table("Seconds for the demo's fit", rows)
    for label, own, aim in (("once compiled", times, 10), ("from cold", first, 3)):
        gain = own[commit] / own["present"]
        print_verdict(f"{gain:.1f} times as fast {label}, against {aim}", gain >= aim)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PROBLEMS)}; by default, all")
    parser.add_argument("--keys", type=int, default=3, help="how many fits of each problem")
    parser.add_argument(
        "--against", metavar="COMMIT", help="only time the demo's fit, beside that of this commit"
    )
    parser.add_argument("--in-process", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in PROBLEMS]:
        parser.error(f"there is no problem {unknown[0]!r}; choose from {', '.join(PROBLEMS)}")
    if arguments.keys < 1:
        parser.error("--keys must be at least 1")
    if arguments.against and arguments.names:
        parser.error("--against times the demo's fit alone, and takes no names")
    if arguments.in_process:
        run_problem(*arguments.names, arguments.keys)
        return
    print(describe_machine())
    if arguments.against:
        compare_with(arguments.against, arguments.keys)
    else:
        run_problems(arguments.names or list(PROBLEMS), arguments.keys)


if __name__ == "__main__":
    main()
