"""Warnings about draws that should not be trusted."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from motes.engine.status import MonteCarloWarning
from motes.mcmc import convergence
from motes.mcmc.results import by_entry
from motes.runtime.warning import warn

# Chains shorter than this always disagree.
_FEWEST_DRAWS = 100
_WORST_R_HAT = 1.1


def warn_of_failures(count: Array, name: str) -> None:
    if count:
        warn(
            f"`{name}` gave NaN or +inf at {int(count):,} proposals, which were rejected as if it "
            "were -inf. If they lie off its support, return -inf there; if not, the results miss "
            "that region.",
            MonteCarloWarning,
        )


def warn_of_poor_mixing(
    samples: PyTree,
    acceptance_rate: Float[Array, " chains"],
    advice: str,
    advice_if_still: str | None,
    least_ess: float = 0,
) -> None:
    """Warn of chains that are stuck, that disagree, or that have too small an ESS.

    `advice_if_still` replaces `advice` when the problem is one value that never moves.
    """
    entries = by_entry(samples)
    length = max((draws.shape[1] for draws in entries.values()), default=0)
    if length < _FEWEST_DRAWS:
        return
    r_hats = {name: np.fmax(convergence.r_hat(draws), 0) for name, draws in entries.items()}
    sizes = {name: np.fmin(convergence.ess(draws), np.inf) for name, draws in entries.items()}
    worst, slowest = max(r_hats, key=r_hats.__getitem__), min(sizes, key=sizes.__getitem__)
    # An integer that never moves may be right, since the target may allow only one value.
    reals = by_entry(eqx.filter(samples, eqx.is_inexact_array))
    unmoved = [name for name, draws in reals.items() if not np.ptp(draws, axis=1).any()]
    if np.min(acceptance_rate) * length < 1:
        problem = "A chain has accepted next to nothing"
    elif unmoved and advice_if_still:
        problem, advice = f"`{unmoved[0]}` never moves", advice_if_still
    elif r_hats[worst] > _WORST_R_HAT:
        problem = f"The chains disagree about `{worst}`, with an R-hat of {r_hats[worst]:.3g}"
    elif sizes[slowest] < least_ess:
        problem = f"The draws of `{slowest}` are worth only {sizes[slowest]:.0f} independent ones"
    else:
        return
    warn(f"{problem}. {advice}", MonteCarloWarning)
