"""A test of whether the bias of a noisy filter's score has moved the maximum.

That bias is of order T / N, and no average of runs removes it. So the score is taken R times at the
estimate with 4N particles, which leaves a quarter of it. With L the search's basis, in which the
information is the identity, and g_r those scores,

    decrement = |mean_r L'g_r|^2 / 2,        noise = tr var_r(L'g_r) / (2 R)

The estimate fails if the decrement is well above the tolerance, the noise, and the search's own.
"""

import numpy as np

from motes.estimators.gradient_ascent.stopping import GROWTH
from motes.estimators.gradient_ascent.trust_region import Search
from motes.estimators.objective import Objective, Theta

_RUNS, _FIRST_DRAW = 12, 2**25
# Below this variance of the log-likelihood, the bias costs too little to repay a compilation.
_LEAST_VARIANCE = 4.0


def is_shown(objective: Objective, search: Search, point: Theta, tolerance: float) -> bool:
    """Whether a larger filter finds a slope where this concrete search found none."""
    if not objective.is_resizable() or search.accuracy.value_variance < _LEAST_VARIANCE:
        return False
    larger = objective.resized(GROWTH * search.effort.num_particles)
    if larger.num_particles <= search.effort.num_particles:
        return False
    try:
        runs = larger.repeated(point, _FIRST_DRAW, _RUNS, True)
    except MemoryError:
        return False
    slopes = np.asarray(runs.scores)[np.asarray(runs.ok)] @ np.asarray(search.basis)
    if len(slopes) < _RUNS // 2:
        return False
    decrement, noise = (
        np.sum(slopes.mean(0) ** 2) / 2,
        slopes.var(0, ddof=1).sum() / 2 / len(slopes),
    )
    return bool(decrement > 3 * (tolerance + noise + search.accuracy.noise))
