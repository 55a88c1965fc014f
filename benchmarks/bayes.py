"""The volatility model's posterior by PMMH and SMC², in motes and three peers, in turns.

smcx has no PMMH sampler, and pypomp has no SMC².
"""

import argparse
import os
import sys
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from benchmarks.contenders import volatility_prior
from benchmarks.contenders.volatility_prior import NAMES
from benchmarks.timing import PARAMETERS, describe_machine, print_table, print_verdict
from benchmarks.worker import Worker
from examples.volatility import load_returns
from motes.mcmc.convergence import ess, r_hat

# The chains, warm-up and kept iterations of the run that tunes the peers' random walks.
PILOT = (4, 500, 2000)
# Over the target's covariance, the best for a random walk (Gelman, Roberts and Gilks 1996).
BEST_STEP = 2.38**2 / len(NAMES)
# A run of motes is quick, and with its default proposal the effective size varies much.
REPEATS = 10


class Form(NamedTuple):
    library: str
    label: str
    options: dict
    judged: bool = True
    repeats: int = 1
    """How many runs it makes in each round."""


def setup_for(builder: str, start: list[float], returns: np.ndarray, *cell: int) -> dict:
    return {"builder": builder, "parameters": start, "data": returns.tolist(), "cell": cell}


def run_once(setup: dict, **options: object) -> tuple[float, object]:
    """The seconds and value of motes' first call in a fresh process."""
    with ExitStack() as stack:
        return Worker("motes", sys.executable, stack).ask(0, options=options, **setup)


def warm_run(worker: Worker, form: Form, seed: int, setup: dict) -> tuple[float, object]:
    if form.library == "particles":
        # It was warmed on a few rows, so it is built again. Building is not timed.
        return worker.ask(seed, form.label, options=form.options, **setup)
    if form.library == "smcx":
        # It compiles a little for each new row at which it rejuvenates, so it rehearses each seed.
        worker.ask(seed, form.label)
    return worker.ask(seed, form.label)


def race(forms: list[Form], setup: dict, python: str, rounds: int) -> tuple[np.ndarray, list]:
    """Each form's median seconds, and its values by run. `python` is one that has particles."""
    # particles compiles only its resampler, and a whole first run would take as long as a round.
    brief = setup | {"data": setup["data"][:20]}
    with ExitStack() as stack:
        pythons = {form.library: sys.executable for form in forms}
        pythons["particles"] = python
        workers = {name: Worker(name, python, stack) for name, python in pythons.items()}
        for form in forms:
            first = brief if form.library == "particles" else setup
            workers[form.library].ask(0, form.label, options=form.options, **first)
        runs = [[] for _ in forms]
        for number in range(1, rounds + 1):
            for form, own in zip(forms, runs, strict=True):
                for _ in range(form.repeats):
                    own.append(warm_run(workers[form.library], form, len(own) + 1, setup))
            print(f"Round {number} of {rounds} is done", file=sys.stderr)
    seconds = np.array([np.median([elapsed for elapsed, _ in own]) for own in runs])
    return seconds, [[value for _, value in own] for own in runs]


def leads(forms: list[Form], rates: np.ndarray) -> np.ndarray:
    """Each form's rate over that of the best peer at equal settings."""
    return rates / np.max(rates[[form.judged and form.library != "motes" for form in forms]])


def least_ess(draws: np.ndarray) -> float:
    """Over the parameters. Chains that never moved have none."""
    return np.min(np.nan_to_num([ess(one) for one in draws]))


def compare_pmmh(returns: np.ndarray, arguments: argparse.Namespace) -> None:
    size = arguments.num_particles
    pilot = np.array(run_once(setup_for("build_pmmh", PARAMETERS, returns, size, *PILOT))[1])
    free = volatility_prior.unconstrain(*pilot).reshape(-1, len(NAMES))
    tuned = {"covariance": (BEST_STEP * np.cov(free.T)).tolist()}
    forms = [
        Form("motes", "defaults", {}, repeats=REPEATS),
        Form("motes", "adaptive walk", {"random_walk": True}, repeats=REPEATS),
        Form("particles", "adaptive walk", {}),
        Form("particles", "tuned walk", tuned),
        Form("pypomp", "adaptive walk", {}),
        Form("pypomp", "tuned walk", tuned),
    ]
    chains, warmup, kept = arguments.num_chains, arguments.num_warmup, arguments.num_samples
    start = np.median(pilot, (1, 2)).tolist()
    setup = setup_for("build_pmmh", start, returns, size, chains, warmup, kept)
    seconds, values = race(forms, setup, arguments.particles_python, arguments.pmmh_rounds)

    draws = list(map(np.array, values))  # By form, run, parameter, chain and draw.
    effective = [np.array([least_ess(run) for run in runs]) for runs in draws]
    rates, speeds = list(map(np.mean, effective)) / seconds, chains * (warmup + kept) / seconds
    rows = [["library", "form", *NAMES, "R-hat", "ESS (range)", "seconds", "filters/s", "ESS/s"]]
    for i, form in enumerate(forms):
        means = (f"{mean:.3f}" for mean in draws[i].mean((0, 2, 3)))
        worst = np.max([r_hat(one) for run in draws[i] for one in run])
        counts = f"{effective[i].mean():.0f} ({effective[i].min():.0f} to {effective[i].max():.0f})"
        figures = f"{worst:.2f}", counts, f"{seconds[i]:.2f}", f"{speeds[i]:,.0f}"
        rows.append([form.library, form.label, *means, *figures, f"{rates[i]:.1f}"])
    sizes = f"N = {size:,}, {chains} chains of {warmup:,} + {kept:,}, {len(returns):,} rows"
    counts = f"{len(draws[0])} runs of motes and {len(draws[-1])} of each peer"
    print_table(f"PMMH: {sizes}, over {counts}", rows)
    random = np.random.default_rng(0)
    resampled = np.array([random.choice(one, (2000, len(one))).mean(1) for one in effective]).T
    low, high = np.quantile([leads(forms, one / seconds)[0] for one in resampled], [0.05, 0.95])
    lead, walking = leads(forms, rates)[:2]
    print(f"\nLead in filters a second: {leads(forms, speeds)[0]:.1f}")
    print(f"Lead in effective samples a second with a random walk: {walking:.1f}")
    claim = f"PMMH's lead in effective samples a second {lead:.1f}, against at least 4"
    print(f"A 90% bootstrap interval of the lead, over the runs: {low:.1f} to {high:.1f}")
    print_verdict(claim, lead >= 4)


def compare_smc2(returns: np.ndarray, arguments: argparse.Namespace) -> None:
    fixed, moves = {"moves": arguments.num_moves}, f"{arguments.num_moves} moves"
    forms = [
        Form("motes", moves, fixed),
        Form("motes", "adaptive number of moves", {}, judged=False),
        Form("particles", f"{moves}, random walk", fixed),
        Form("particles", f"{moves}, independent", fixed | {"independent": True}),
        # It moves only a share of the cloud, and so runs fewer filters than the others.
        Form("particles", f"{moves}, waste-free", fixed | {"waste_free": True}, judged=False),
        Form("smcx", f"{moves}, random walk", fixed),
    ]
    size, num_theta = arguments.num_particles, arguments.num_theta
    setup = setup_for("build_smc2", PARAMETERS, returns, size, num_theta)
    seconds, values = race(forms, setup, arguments.particles_python, arguments.rounds)

    rows = [["library", "form", "equal settings", *NAMES, "log-evidence (sd)", "seconds"]]
    for form, runs, elapsed in zip(forms, values, seconds, strict=True):
        means = (f"{mean:.3f}" for mean in np.mean([run["means"] for run in runs], 0))
        logs = [run["log_evidence"] for run in runs]
        figures = f"{np.mean(logs):.2f} ({np.std(logs, ddof=1):.2f})", f"{elapsed:.2f}"
        rows.append([form.library, form.label, "yes" if form.judged else "no", *means, *figures])
    sizes = f"{num_theta:,} θ-particles, N = {size:,}, {len(returns):,} rows"
    print_table(f"SMC²: {sizes}, over {arguments.rounds} runs", rows)
    lead, adaptive = leads(forms, 1 / seconds)[:2]
    print(f"\nLead in seconds with an adaptive number of moves: {adaptive:.1f}")
    print_verdict(f"SMC²'s lead in seconds {lead:.1f}, against at least 4", lead >= 4)


def measure_memory(returns: np.ndarray, arguments: argparse.Namespace) -> None:
    size = arguments.memory_particles
    setup = setup_for("build_smc2", PARAMETERS, returns, size, size)
    seconds, value = run_once(setup, moves=arguments.num_moves)
    peak, history = value["peak_bytes"] / 1e9, 4 * size**2 * len(returns) / 1e9
    print(
        f"\nSMC²: {size:,} θ-particles, N = {size:,}, {len(returns):,} rows, in a fresh process: "
        f"{seconds:.0f} s with compiling, and a log-evidence of {value['log_evidence']:.2f}"
    )
    print_verdict(f"peak memory {peak:.2f} GB, against at most 1", peak <= 1)
    if history > 1:
        claim = f"it keeps no history, whose states alone would take {history:.1f} GB"
        print_verdict(claim, peak < history)
    else:
        print("These sizes are too small to show whether a history is kept.")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles-python", help="an interpreter with particles")
    parser.add_argument("--only", choices=("pmmh", "smc2", "memory"))
    for name, default, meaning in (
        ("rounds", 3, "timed runs of each form of SMC²"),
        ("pmmh-rounds", 8, "timed runs of each peer's PMMH"),
        ("length", 200, "rows of returns, from the start of 2002"),
        ("num-particles", 100, "state particles in each filter"),
        ("num-chains", 2, "chains of PMMH"),
        ("num-warmup", 300, "discarded iterations of each chain"),
        ("num-samples", 1000, "kept iterations of each chain"),
        ("num-theta", 200, "θ-particles of SMC²"),
        ("num-moves", 3, "PMMH moves in each rejuvenation"),
        ("memory-particles", 1000, "θ-particles, and state particles, when measuring memory"),
        ("memory-length", 400, "rows when measuring memory"),
    ):
        parser.add_argument(f"--{name}", type=int, default=default, help=f"{meaning} ({default})")
    arguments = parser.parse_args()
    if arguments.particles_python is None and arguments.only != "memory":
        parser.error("the races need --particles-python")
    if min(arguments.rounds, arguments.pmmh_rounds) < 2:
        parser.error("a spread needs at least two rounds")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    # Volatility doubles in the summer of 2002, so a short stretch says much about the parameters.
    returns = load_returns()["2002":].to_numpy()
    # The products that reach NumPy's BLAS are small, and its threads only slow particles down.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    print(describe_machine())
    for name, part, length in (
        ("pmmh", compare_pmmh, arguments.length),
        ("smc2", compare_smc2, arguments.length),
        ("memory", measure_memory, arguments.memory_length),
    ):
        if arguments.only in (None, name):
            part(returns[:length], arguments)


if __name__ == "__main__":
    main()
