"""Recursive maximum likelihood (Le Gland and Mevel 1997; Poyiadjis, Doucet and Singh 2011).

With s the gradient in θ of log f + log g at θ_{t-1}, and B_t the backward kernel of `base`:

    tau_t^j = sum_i B_{t-1}(j, i) [tau_{t-1}^i - S_{t-1} + s(x_{t-1}^i, x_t^j, y_t)]
    S_t     = sum_j W_t^j tau_t^j,    which estimates the gradient of log p(y_t | y_{1:t-1})
    θ_t     = θ_{t-1} + gamma_t H_t^-1 S_t

The papers step along S_t itself, so gamma_t has to suit the units of every parameter. Here

    H_t = c_t J_{t-1} + (1 - c_t) I_{t-1}

with J the running average of S S', and I that of one step's complete-data information. The weight
c_t rises from 0 to 0.95, since J means little at a poor start. The score and the step are also
bounded. The recursion is `ScoreAscent` below.
"""

from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from motes.estimators.objective import Objective, Theta
from motes.estimators.online import metric
from motes.estimators.online.base import USE_OFFLINE, Online, Schedule
from motes.estimators.online.recursions import Averages, Recursion, ScoreRecursion, StepContext
from motes.filters.call import Call
from motes.gradients import joint
from motes.smoothers.base import ForwardSmoother

# The least weight of the complete-data information in H_t. It bounds the steps where the
# observations give next to no information.
_DAMPING = 0.05
# For about this many time steps the scores reflect a poor start, so their mean square does not
# estimate the information.
_SETTLING = 500
# The longest step, in the standard errors that one time step of complete data would give.
_LONGEST_STEP = 0.1


@final
class ScoreAscent(ScoreRecursion):
    """Recursive maximum likelihood, with steps scaled by the information in an observation.

    Each particle keeps its path's score less the mean over the particles. So the next mean is the
    score of the next observation alone, and its running mean square estimates that information.
    """

    def init(self, call: Call, point: Theta) -> tuple[PyTree, Averages]:
        zero = jnp.zeros_like(point)
        return self.space.split(zero), Averages(metric.square(zero), zero, metric.square(zero))

    def extend(self, context: StepContext, old: PyTree, parent: PyTree, x: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, *self._terms(context, old, parent, x))

    def update(self, context: StepContext, mean: PyTree) -> tuple[Averages, Theta]:
        unclipped, complete = self.space.join(mean), self._complete(context)
        score = self._clipped(unclipped, complete, _LONGEST_STEP / context.step_size)
        old_observed = context.averages.extra
        observed_weight = (1 - _DAMPING) / (1 + (_SETTLING / (context.row.step.index + 1)) ** 4)
        # H_t leaves out the present score, or large scores would count for too little.
        information = (
            observed_weight * old_observed + (1 - observed_weight) * context.averages.complete
        )
        step = context.step_size * metric.solve(information, score)
        # J_t takes a clipped score, or one outlier would slow every step after it.
        observed = context.averaged(
            old_observed, metric.square(self._clipped(unclipped, complete, 4))
        )
        step = self._shortened(step, complete, _LONGEST_STEP)
        return Averages(complete, unclipped, observed), context.point + step


def _gradient_schedule(t: Array) -> Array:
    return 0.5 * (t + 100) ** -0.6


@final
class RecursiveML(Online):
    """Step along the score of each observation given those before (Le Gland and Mevel 1997).

    The score is the change in a smoothed sum (Poyiadjis, Doucet and Singh 2011), so it needs
    densities for `transition` and `observation`. Steps are divided by a running estimate of the
    information, and so suit parameters in any units. It makes one pass, in memory that does not
    grow with the series, and resumes from `state=`. The bias is of order 1 / N. It gives no
    standard errors.

    Args:
        smoother: For a particle filter, `PaRIS(4)` by default; or `FFBSm()`. With `Genealogy()` the
            noise grows without bound.
        step_size: The share of a Newton step taken at row t, as a function of t from 1; by default
            `0.5 * (t + 100)**-0.6`. A constant one follows parameters that change.
        burn_in: How many rows to see before the first step.
        average: Whether the estimate is an average of the later iterates, or the last.
        corrects_bias: Whether to take the jackknife's estimate of the bias from the statistic at
            each resampling. That removes most of it where observations are sharp.
    """

    def __init__(
        self,
        smoother: ForwardSmoother | None = None,
        *,
        step_size: Schedule | float = _gradient_schedule,
        burn_in: int = 50,
        average: bool = True,
        corrects_bias: bool = True,
    ) -> None:
        super().__init__(smoother, step_size, burn_in, average, corrects_bias)

    def recursion(self, objective: Objective) -> Recursion:
        joint.require_scores(objective.call, objective.space, "RecursiveML", USE_OFFLINE)
        return ScoreAscent(objective.space)
