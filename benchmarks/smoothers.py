"""The smoothers of motes and its peers, and its N-by-N step beside a plain one, timed in turns."""

import argparse
import functools
import sys
from collections.abc import Callable
from contextlib import ExitStack

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.contenders import with_motes
from benchmarks.timing import (
    PARAMETERS,
    describe_machine,
    interleave,
    print_table,
    print_verdict,
    seconds,
)
from benchmarks.worker import Worker
from examples.volatility import load_returns

PEERS = ("particles", "cuthbert")
# The task, its title, particles, rows, and the peers that have it. smcx and pypomp have none.
CELLS = [
    ("Metropolis", "Backward sampling, one move", 1000, 1000, PEERS),
    ("Metropolis", "Backward sampling, one move", 10_000, 300, PEERS),
    ("exact", "Backward sampling, exact", 1000, 20, PEERS),
    ("FFBSm", "FFBSm, forwards", 1000, 20, PEERS[:1]),
    ("PaRIS", "PaRIS, two draws", 200, 20, PEERS[:1]),
]
PAIRS = ((1000, 200), (10_000, 4), (50_000, 2))


def require_agreement(workers: list[Worker], title: str) -> None:
    ours = workers[0].values
    for peer in workers[1:]:
        error = np.sqrt((np.var(ours, ddof=1) + np.var(peer.values, ddof=1)) / len(ours))
        if not abs(np.mean(peer.values) - np.mean(ours)) < 5 * error:
            raise SystemExit(f"{peer.name} and motes disagree on {title}: {peer.values}, {ours}")


def plain_steps(size: int, count: int) -> Callable[[int], object]:
    """Forward FFBSm's steps alone, written by hand for this model, on clouds drawn beforehand."""
    mu, phi, sigma = PARAMETERS

    def step(sums: jax.Array, clouds: jax.Array) -> tuple[jax.Array, None]:
        parents, log_weights, states = clouds

        def mean(x: jax.Array) -> jax.Array:
            logs = log_weights - ((x - mu - phi * (parents - mu)) / sigma) ** 2 / 2
            return jnp.sum(jax.nn.softmax(logs) * (sums + parents * x))

        return jax.lax.map(mean, states, batch_size=max(100_000 // size, 10)), None

    run = jax.jit(lambda clouds: jax.lax.scan(step, jnp.zeros(size), clouds)[0])
    clouds = jax.random.normal(jax.random.key(0), (count, 3, size)) / 2
    return lambda seed: run(clouds).block_until_ready()


def compare_pairs(returns: np.ndarray) -> None:
    rows, costs = [["N", "motes", "plain JAX", "ratio"]], []
    for size, length in PAIRS:
        ours = with_motes.build_smoother(PARAMETERS, returns[:length], size, "FFBSm")
        runs = {"motes": ours, "plain": plain_steps(size, length - 1)}
        timers = {name: functools.partial(seconds, run) for name, run in runs.items()}
        interleave(timers, 1)
        times = interleave(timers, 3 if size > 10_000 else 9)
        own, plain = (times[name] / size**2 / (length - 1) * 1e9 for name in runs)
        rows.append([f"{size:,}", f"{own:.2f}", f"{plain:.2f}", f"{own / plain:.2f}"])
        costs.append(own)
    print_table("Nanoseconds for each pair in forward FFBSm", rows)
    print()
    print_verdict(f"a pair takes at most {max(costs):.2f} ns, against about 2", max(costs) <= 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles-python", required=True, help="an interpreter with particles")
    parser.add_argument("--rounds", type=int, default=9)
    arguments, returns = parser.parse_args(), load_returns().to_numpy()
    print(describe_machine())
    rows, leads = [["smoother", "N", "T", "motes", *PEERS, "lead"]], []
    with ExitStack() as stack:
        pythons = {"particles": arguments.particles_python}
        everyone = {
            name: Worker(name, pythons.get(name, sys.executable), stack)
            for name in ("motes", *PEERS)
        }
        for task, title, size, length, peers in CELLS:
            workers = [everyone[name] for name in ("motes", *peers)]
            setup = {"parameters": PARAMETERS, "data": returns[:length].tolist()}
            for one in workers:
                one.time(0, builder="build_smoother", cell=(size, task), **setup)
            times = interleave({one.name: one.time for one in workers}, arguments.rounds)
            require_agreement(workers, title)
            leads.append(min(times[name] for name in peers) / times["motes"])
            costs = (f"{times[name] * 1e3:.1f}" if name in times else "none" for name in everyone)
            rows.append([title, f"{size:,}", f"{length:,}", *costs, f"{leads[-1]:.1f}"])
    print_table("Milliseconds to filter and smooth, and the fastest peer's over motes'", rows)
    print()
    print_verdict(f"smallest lead {min(leads):.1f}, against at least 5", min(leads) >= 5)
    compare_pairs(returns)


if __name__ == "__main__":
    main()
