"""Effective samples a second on five currencies: particle MALA against a random walk.

Both start from the same quick fit, and use the filter that `posterior` chooses. They then take
turns, so that drift in the machine's speed hits both alike. The warm-up and compilation are not
counted. Effective sizes this small are imprecise, so the comparison is repeated on several keys.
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
DRAWS_IN_TURN, TURNS, KEYS, TARGET = 400, 8, 3, 3
COLUMNS = (
    "key",
    "move",
    "particles",
    "ms a step",
    "acceptance",
    "worst R-hat",
    "least ESS",
    "median ESS",
)


def compare(seed: int) -> tuple[list[list[str]], np.ndarray]:
    """Return a row for each move, and MALA's lead in the least and the median ESS a second."""
    problem = currencies()
    model = LowRank(*jax.tree.leaves(problem.model))

    def run(name: str, count: int, **start: object) -> motes.samplers.results.ChainPosterior:
        method = PMMH(count, move=MOVES[name])
        return motes.posterior(model, PRIOR, problem.data, method=method, **start)

    states = {name: run(name, 1, key=jax.random.key(seed)).state for name in MOVES}
    pieces, seconds = {name: [] for name in MOVES}, {name: [] for name in MOVES}
    for _ in range(TURNS):
        for name in MOVES:
            began = time.perf_counter()
            result = run(name, DRAWS_IN_TURN, state=states[name])
            seconds[name].append(time.perf_counter() - began)
            states[name] = result.state
            pieces[name].append(result)

    rows, rates = [], {}
    for name, results in pieces.items():
        samples = jax.tree.map(lambda *x: np.concatenate(x, 1), *(one.samples for one in results))
        entries = by_entry(samples).values()
        sizes = [convergence.ess(draws) for draws in entries]
        turn = np.median(seconds[name][1:])  # The first turn compiles.
        rates[name] = np.array([min(sizes), np.median(sizes)]) / (TURNS * turn)
        accepted = np.mean([one.acceptance_rate for one in results])
        r_hat = max(convergence.r_hat(draws) for draws in entries)
        figures = 250 * turn / DRAWS_IN_TURN, accepted, r_hat, min(sizes), np.median(sizes)
        particles = f"{states[name].num_particles:,}"
        rows.append([str(seed), name, particles, *(f"{x:.3g}" for x in figures)])
    return rows, rates["particle MALA"] / rates["random walk"]


def main() -> None:
    print(describe_machine())
    warnings.simplefilter("ignore", motes.MonteCarloWarning)  # One turn alone is too short.
    tables, leads = zip(*(compare(seed) for seed in range(KEYS)), strict=True)
    rows = [row for table in tables for row in table]
    print_table(f"4 chains of {TURNS * DRAWS_IN_TURN:,} steps", [list(COLUMNS), *rows])
    print()
    for which, lead in zip(("least", "median"), np.transpose(leads), strict=True):
        middle = np.median(lead)
        claim = (
            f"{middle:.1f} ({lead.min():.1f} to {lead.max():.1f}) times the {which} ESS a second"
        )
        print_verdict(f"{claim}, against {TARGET}", middle >= TARGET)


if __name__ == "__main__":
    main()
