"""A logistic regression's log-evidence by adaptive tempering in motes and three peers, in turns."""

import argparse
import os
import sys
from contextlib import ExitStack

import numpy as np

from benchmarks import pima
from benchmarks.timing import describe_machine, print_table, print_verdict
from benchmarks.worker import Worker

# Each library's defaults, then the forms that did best in trials over moves and ESS targets.
FORMS = [
    ("motes", {}),
    ("motes", {"waste_free": True}),
    ("motes", {"bridge": False}),  # The stages' own estimate, which is what the peers give.
    ("particles", {}),
    ("particles", {"move": "independent", "moves": 2, "ess": 0.8, "waste_free": False}),
    ("particles", {"move": "independent", "moves": 19, "ess": 0.5, "waste_free": True}),
    ("smcx", {}),
    ("smcx", {"move": "independent", "moves": 3, "ess": 0.5}),
    ("blackjax", {}),
    ("blackjax", {"move": "independent", "moves": 2, "ess": 0.8}),
    ("blackjax", {"move": "independent", "moves": 19, "ess": 0.5, "waste_free": True}),
    ("blackjax", {"move": "HMC", "leaps": 4, "moves": 1, "ess": 0.5}),
]


def describe(options: dict) -> str:
    if options == {"bridge": False}:  # This is no argument of `temper`.
        return "the stages alone"
    return ", ".join(f"{name}={value}" for name, value in options.items()) or "defaults"


def race(design: np.ndarray, num_particles: int, rounds: int, particles_python: str) -> np.ndarray:
    """The seconds and the estimate of each warm run, by round and form."""
    # The products that reach NumPy's BLAS are small, and its threads only slow particles down.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    setup = {"builder": "build_sampler", "parameters": pima.PRIOR_SCALE, "data": design.tolist()}
    with ExitStack() as stack:
        pythons = {name: sys.executable for name, _ in FORMS} | {"particles": particles_python}
        workers = {name: Worker(name, python, stack) for name, python in pythons.items()}
        for name, options in FORMS:
            workers[name].ask(0, describe(options), cell=[num_particles], options=options, **setup)
        return np.array(
            [
                [workers[name].ask(seed, describe(options)) for name, options in FORMS]
                for seed in range(1, rounds + 1)
            ]
        )


def lead(spreads: np.ndarray, seconds: np.ndarray, form: int = 0) -> float:
    """The best peer's spread times seconds, over that of motes: by default, with its defaults."""
    costs = spreads * seconds
    return np.min(costs[[name != "motes" for name, _ in FORMS]]) / costs[form]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles-python", required=True, help="an interpreter with particles")
    parser.add_argument("--num-particles", type=int, default=2000)
    parser.add_argument("--rounds", type=int, default=60)
    arguments = parser.parse_args()
    if arguments.rounds < 2:
        parser.error("a variance needs at least two rounds")
    design = pima.load_design(arguments.particles_python)
    reference, uncertainty = pima.reference_log_evidence(design)
    print(describe_machine())
    print(f"Pima: the log-evidence is {reference:.4f}, with a standard error of {uncertainty:.4f}")

    runs = race(design, arguments.num_particles, arguments.rounds, arguments.particles_python)
    seconds, errors = np.median(runs[..., 0], 0), runs[..., 1] - reference
    variances, squares = np.var(errors, 0, ddof=1), np.mean(errors**2, 0)
    rows = [["library", "form", "mean error", "variance", "seconds", "variance x s", "MSE x s"]]
    for i, (name, options) in enumerate(FORMS):
        figures = f"{errors[:, i].mean():+.4f}", f"{variances[i]:.2e}", f"{seconds[i]:.3f}"
        costs = (f"{spread[i] * seconds[i]:.2e}" for spread in (variances, squares))
        rows.append([name, describe(options), *figures, *costs])
    print_table(f"N = {arguments.num_particles:,}, over {arguments.rounds} runs", rows)

    # A variance from tens of runs is rough, so say how far the lead could be from its estimate.
    resamples = np.random.default_rng(0).choice(errors, (1000, len(errors)))
    leads = [lead(np.var(one, 0), seconds) for one in resamples if np.ptp(one[:, 0]) > 0]
    low, high = np.quantile(leads, [0.05, 0.95])
    print(f"\nLead in variance times seconds, 90% bootstrap interval: {low:.1f} to {high:.1f}")
    print(f"Lead in mean squared error times seconds: {lead(squares, seconds):.1f}")
    unbridged = FORMS.index(("motes", {"bridge": False}))
    print(f"Lead without the bridge: {lead(variances, seconds, unbridged):.1f}")
    ratio = lead(variances, seconds)
    print_verdict(f"lead in variance times seconds {ratio:.1f}, against at least 2", ratio >= 2)


if __name__ == "__main__":
    main()
