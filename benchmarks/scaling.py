"""Time and memory as the series and the cloud grow to ten times the demo's."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import motes
from benchmarks.timing import (
    PARAMETERS,
    describe_machine,
    interleave,
    print_table,
    print_verdict,
    seconds,
    working_bytes,
)
from examples.volatility import Volatility, load_returns

# Particles, and copies of the series end to end.
SIZES = ((1000, 1), (1000, 10), (10_000, 1), (10_000, 10))


def compiled(verb: Callable, size: int, returns: np.ndarray) -> tuple[Callable, float]:
    """A function of a seed, and the megabytes of its working memory."""
    model, ys, algorithm = Volatility(*PARAMETERS), jnp.array(returns), motes.ParticleFilter(size)
    fn = jax.jit(lambda model, ys, seed: verb(model, ys, algorithm, key=jax.random.key(seed)))
    lowered = fn.lower(model, ys, 0)
    program, megabytes = lowered.compile(), working_bytes(lowered) / 1e6
    return lambda seed: jax.block_until_ready(program(model, ys, seed)), megabytes


def main() -> None:
    print(describe_machine())
    series = load_returns().to_numpy()
    timers, memory, costs = {}, {}, {}
    verbs = {"value": motes.log_likelihood, "gradient": jax.grad(motes.log_likelihood)}
    for size, copies in SIZES:
        for name, verb in verbs.items():
            run, memory[size, copies, name] = compiled(verb, size, np.tile(series, copies))
            timers[size, copies, name] = functools.partial(seconds, run)
    for (size, copies, name), elapsed in interleave(timers, 3).items():
        costs[size, copies, name] = elapsed / (size * copies * len(series)) * 1e9

    rows = [["N", "T", "value, ns", "value, MB", "gradient, ns", "gradient, MB"]]
    for size, copies in SIZES:
        cells = [(costs[size, copies, name], memory[size, copies, name]) for name in verbs]
        figures = [text for ns, mb in cells for text in (f"{ns:.1f}", f"{mb:.2f}")]
        rows.append([f"{size:,}", f"{copies * len(series):,}", *figures])
    print_table("Time per particle per step, and working memory", rows)

    growth = max(costs[*size, "value"] for size in SIZES) / costs[*SIZES[0], "value"]
    swell = max(memory[size, 10, "value"] / memory[size, 1, "value"] for size, _ in SIZES)
    print()
    print_verdict(f"time per particle per step grows by {growth:.2f} at most", growth < 1.25)
    print_verdict(f"ten times the series takes {swell:.2f} times the memory", swell < 1.05)


if __name__ == "__main__":
    main()
