"""Five currencies with `LowRankNormal`, against the same density written by hand."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import motes
from benchmarks.problems import FactorVolatility
from benchmarks.timing import describe_machine, interleave, print_table, print_verdict, seconds
from motes import distributions as dist

LENGTH, TARGET = 1000, 1.2


class LowRank(FactorVolatility):
    """The same model, with a named law."""

    def observation(self, h: jax.Array, step: object) -> dist.LowRankNormal:
        return dist.LowRankNormal(0.0, jnp.exp(h[-1] / 2) * self.b, jnp.exp(h[:-1]))


def runner(fn: Callable, model: motes.Model) -> Callable[[int], object]:
    compiled = eqx.filter_jit(fn)
    return lambda seed: compiled(model, jax.random.key(seed))


def main() -> None:
    print(describe_machine())
    values = np.full(5, 0.4), np.full(5, -2.0), np.full(6, 0.95), np.full(6, 0.2)
    models = {"by hand": FactorVolatility(*values), "LowRankNormal": LowRank(*values)}
    data = motes.simulate(LowRank(*values), LENGTH, key=jax.random.key(0)).observations
    rows, ratios = [["call", "particles", "by hand, ms", "LowRankNormal, ms", "ratio"]], []
    for size in (1000, 10_000):

        def value(model: motes.Model, key: jax.Array, size: int = size) -> jax.Array:
            return motes.log_likelihood(model, data, motes.ParticleFilter(size), key=key)

        for name, fn in {"log-likelihood": value, "gradient": eqx.filter_grad(value)}.items():
            runs = {label: runner(fn, model) for label, model in models.items()}
            timers = {label: functools.partial(seconds, run) for label, run in runs.items()}
            for timer in timers.values():
                timer(0)
            by_hand, named = interleave(timers, 9).values()
            ratios.append(named / by_hand)
            rows.append(
                [name, size, f"{by_hand * 1e3:.0f}", f"{named * 1e3:.0f}", f"{ratios[-1]:.2f}"]
            )
    print_table(f"{LENGTH} simulated days", rows)
    print()
    print_verdict(f"up to {max(ratios):.2f} times as long, against {TARGET}", max(ratios) <= TARGET)


if __name__ == "__main__":
    main()
