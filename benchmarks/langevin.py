"""Effective samples a second on five currencies: particle MALA against a random walk.

Both start from the same quick fit, and use the filter that `posterior` chooses. They then take
turns, so that drift in the machine's speed hits both alike. The warm-up and compilation are not
counted.
"""

import time
import warnings

import jax
import numpy as np

import motes
from benchmarks.low_rank import LowRank
from benchmarks.problems import currencies
from benchmarks.timing import describe_machine, print_table, print_verdict
from motes import distributions as dist
from motes.mcmc import convergence
from motes.mcmc.results import by_entry
from motes.samplers import PMMH

PRIOR = {
    "b": dist.Normal(0, 1),
    "mu": dist.Normal(-2, 2),
    "phi": dist.Beta(20, 1.5),
    "sigma": dist.Gamma(2, 8),
}
MOVES = {"particle MALA": motes.mcmc.MALA(), "random walk": motes.mcmc.RandomWalk()}
DRAWS_IN_TURN, TURNS, TARGET = 400, 8, 3


def main() -> None:
    print(describe_machine())
    warnings.simplefilter("ignore", motes.MonteCarloWarning)  # One turn alone is too short.
    problem = currencies()
    model = LowRank(*jax.tree.leaves(problem.model))

    def run(name: str, count: int, **start: object) -> motes.samplers.results.ChainPosterior:
        method = PMMH(count, move=MOVES[name])
        return motes.posterior(model, PRIOR, problem.data, method=method, **start)

    states = {name: run(name, 1, key=jax.random.key(0)).state for name in MOVES}
    pieces, seconds = {name: [] for name in MOVES}, {name: [] for name in MOVES}
    for _ in range(TURNS):
        for name in MOVES:
            began = time.perf_counter()
            result = run(name, DRAWS_IN_TURN, state=states[name])
            seconds[name].append(time.perf_counter() - began)
            states[name] = result.state
            pieces[name].append(result)

    rows = [
        ["move", "particles", "ms a step", "acceptance", "worst R-hat", "least ESS", "median ESS"]
    ]
    rates = {}
    for name, results in pieces.items():
        samples = jax.tree.map(lambda *x: np.concatenate(x, 1), *(one.samples for one in results))
        sizes = [convergence.ess(draws) for draws in by_entry(samples).values()]
        turn = np.median(seconds[name][1:])  # The first turn compiles.
        rates[name] = np.array([min(sizes), np.median(sizes)]) / (TURNS * turn)
        accepted = np.mean([one.acceptance_rate for one in results])
        r_hat = max(convergence.r_hat(draws) for draws in by_entry(samples).values())
        figures = 250 * turn / DRAWS_IN_TURN, accepted, r_hat, min(sizes), np.median(sizes)
        rows.append([name, f"{states[name].num_particles:,}", *(f"{x:.3g}" for x in figures)])
    print_table(f"4 chains of {TURNS * DRAWS_IN_TURN:,} steps", rows)
    least, median = rates["particle MALA"] / rates["random walk"]
    claim = f"{least:.1f} times the least ESS a second and {median:.1f} times the median"
    print()
    print_verdict(f"{claim}, against {TARGET}", min(least, median) >= TARGET)


if __name__ == "__main__":
    main()
