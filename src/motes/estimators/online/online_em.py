"""Online EM (Cappé 2011), with a forward-only smoother (Del Moral, Doucet and Singh 2010).

With s the model's sufficient statistics, gamma_t the gain, and B_t the backward kernel of `base`:

    tau_t^i = sum_j B_t(i, j) [(1 - gamma_t) tau_{t-1}^j + gamma_t s(x_{t-1}^j, x_t^i, y_t)]
    S_t     = sum_i W_t^i tau_t^i
    θ_t     = m_step(S_t)

The paper needs an exponential family with an M-step in closed form. For any other model, each
step's log f + log g is replaced by a quadratic in θ about θ_{t-1}. Then s is its gradient there,
and the running average of the quadratics has its maximum at

    m_t = (1 - gamma_t) m_{t-1} + gamma_t θ_{t-1}
    θ_t = m_t + I_t^-1 S_t

with I_t the running average of one step's complete-data information. That step is bounded, since
the quadratics hold only nearby. `ClosedFormEM` and `QuadraticEM` in `recursions` are the two forms.
"""

from typing import final

import equinox as eqx
from jaxtyping import Array

from motes.core import options
from motes.estimators.em import closed_form
from motes.estimators.objective import Objective
from motes.estimators.online.base import USE_OFFLINE, Online, Schedule
from motes.estimators.online.recursions import ClosedFormEM, QuadraticEM, Recursion
from motes.gradients import joint
from motes.smoothers.base import ForwardSmoother


def _em_schedule(t: Array) -> Array:
    return t**-0.6


@final
class OnlineEM(Online):
    """EM on running averages of the statistics, with an M-step at each row (Cappé 2011).

    It uses the model's `sufficient_statistics` and `m_step` if it has them. Otherwise each row's
    log-density is expanded to second order in the parameters, which needs densities for
    `transition` and `observation`. It makes one pass, in memory that does not grow with the
    series, and resumes from `state=`. The bias is of order 1 / N. It gives no standard errors.

    Args:
        smoother: For a particle filter, `PaRIS(4)` by default; or `FFBSm()` or `Genealogy()`.
        step_size: Row t's share in the averages, as a function of t from 1; `t**-0.6` by default.
            A constant one follows parameters that change.
        burn_in: How many rows to see before the first M-step.
        average: Whether the estimate is an average of the later iterates, or the last.
        corrects_bias: Whether to take the jackknife's estimate of the bias from the statistic at
            each resampling. That removes most of it where observations are sharp.
        closed_form: If false, ignore the model's own M-step.
    """

    closed_form: bool = eqx.field(static=True)

    def __init__(
        self,
        smoother: ForwardSmoother | None = None,
        *,
        step_size: Schedule | float = _em_schedule,
        burn_in: int = 50,
        average: bool = True,
        corrects_bias: bool = True,
        closed_form: bool = True,
    ) -> None:
        super().__init__(smoother, step_size, burn_in, average, corrects_bias)
        self.closed_form = options.flag(closed_form, "closed_form")

    def recursion(self, objective: Objective) -> Recursion:
        if self.closed_form and closed_form.is_available(objective):
            return ClosedFormEM(objective.space)
        joint.require_scores(objective.call, objective.space, "OnlineEM", USE_OFFLINE)
        return QuadraticEM(objective.space)
