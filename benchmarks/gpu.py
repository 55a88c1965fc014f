"""The common tests and a benchmark of each kind of work on a GPU, beside the same machine's CPU.

Each device has a process of its own, in which every case runs with several keys. The run fails if a
test does, if the devices disagree, or if the GPU does not repeat its own bits for the same key.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import motes
from benchmarks.timing import PARAMETERS, describe_machine, print_table
from motes import distributions as dist
from motes.models import SIR, LinearGaussian, StochasticVolatility

_ROWS = 200
# A difference between the devices may be this many standard errors, and this much for rounding.
_ERRORS, _ROUNDING = 6, 1e-4


def cases(scale: float) -> dict[str, Callable[[jax.Array], jax.Array]]:
    """Each gives one number, whose mean is the same on any device."""
    model, random = StochasticVolatility(*PARAMETERS), np.random.default_rng(0)
    y, counts = random.normal(size=_ROWS), motes.Data(random.poisson(5, 20), start=-1)
    prior = {"mu": dist.Normal(0.0, 1.0), "sigma": dist.LogNormal(-1.6, 0.5)}
    # TF32 would round a position that is so far from the origin by more than its noise.
    track = 5000 + np.cumsum(random.normal(size=(_ROWS, 16)), 0)
    tracker = LinearGaussian(*[jnp.eye(16)] * 4, track[0], jnp.eye(16))

    def sized(count: int) -> int:
        return max(int(scale * count), 32)

    def value(size: int, model: motes.Model = model, data: object = y) -> Callable:
        pf = motes.ParticleFilter(sized(size))
        return lambda key, model=model: motes.log_likelihood(model, data, pf, key=key)

    def sampled(method: motes.samplers.PMMH | motes.samplers.SMC2) -> Callable:
        pf = motes.ParticleFilter(sized(500))
        return lambda key: jnp.mean(
            motes.posterior(model, prior, y, pf, key=key, method=method).samples["mu"]
        )

    batch, score = motes.batch(value(1000)), jax.grad(value(10_000), 1)
    smoothed = motes.ParticleFilter(sized(10_000))
    return {f"filter, N = {sized(size):,}": value(size) for size in (10**3, 10**5, 10**6)} | {
        f"{sized(1000):,} filters": lambda key: batch(jax.random.split(key, sized(1000))).mean(),
        "gradient": lambda key: score(key, model).sigma,
        "smoother": lambda key: motes.smooth(model, y, smoothed, key=key).mean[0],
        "SIR": value(100_000, SIR(), counts),
        "Kalman, far from 0": lambda _: motes.log_likelihood(tracker, track, motes.KalmanFilter()),
        "PMMH": sampled(motes.samplers.PMMH(sized(200), 32, num_warmup=sized(100))),
        "SMC²": sampled(motes.samplers.SMC2(sized(1000), max_particles=sized(500))),
    }


def measure(scale: float, rounds: int) -> None:
    """Print, for each case on this process's device: its values, its time, and if it repeats."""
    warnings.simplefilter("ignore", motes.MonteCarloWarning)  # The chains are short.
    found = {}
    for name, run in cases(scale).items():
        first, values, times = float(run(jax.random.key(0))), [], []
        for seed in range(rounds):
            start = time.perf_counter()
            values.append(float(run(jax.random.key(seed))))
            times.append(time.perf_counter() - start)
        found[name] = values, np.median(times), first == values[0]
    print(json.dumps([describe_machine(), found]))


def on(platform: str, *command: str, **options: object) -> subprocess.CompletedProcess:
    # Several processes share the GPU, so none may take its memory at the start.
    settings = {"JAX_PLATFORMS": platform, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    return subprocess.run([sys.executable, "-m", *command], env=os.environ | settings, **options)


def agree(ours: list[float], theirs: list[float]) -> bool:
    error = np.sqrt((np.var(ours, ddof=1) + np.var(theirs, ddof=1)) / len(ours))
    allowed = _ERRORS * error + _ROUNDING * abs(np.mean(theirs))
    return bool(abs(np.mean(ours) - np.mean(theirs)) <= allowed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tests", nargs="*", help="the tests to run on the GPU first")
    parser.add_argument("--platform", default="cuda", help="`cpu` rehearses the run with no GPU")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every size")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        measure(arguments.scale, arguments.rounds)
        return

    own = [
        "benchmarks.gpu",
        "--measure",
        f"--scale={arguments.scale}",
        f"--rounds={arguments.rounds}",
    ]
    runs = []
    for platform in (arguments.platform, "cpu"):
        if (done := on(platform, *own, stdout=subprocess.PIPE)).returncode:
            raise SystemExit(f"JAX could not run the benchmarks on {platform!r}; see above.")
        runs.append(json.loads(done.stdout.splitlines()[-1]))
    (machine, device), (_, host) = runs
    rows = [["work", f"{arguments.platform}, ms", "CPU, ms", "gain", "agrees", "repeats its bits"]]
    words = {True: "yes", False: "NO"}
    for name, (values, seconds, repeats) in device.items():
        expected, usual, _ = host[name]
        times = f"{1e3 * seconds:,.1f}", f"{1e3 * usual:,.1f}", f"{usual / seconds:.2f}"
        rows.append([name, *times, words[agree(values, expected)], words[repeats]])
    if arguments.tests:
        tested = on(arguments.platform, "pytest", "--numprocesses=2", *arguments.tests)
        rows.append(["the common tests", "", "", "", words[tested.returncode == 0], ""])
    print_table(machine, rows)
    if any("NO" in row for row in rows):
        raise SystemExit("A check failed: see the rows that say NO.")


if __name__ == "__main__":
    main()
