"""Online EM (Cappé 2011), with a forward-only smoother (Del Moral, Doucet and Singh 2010).

With s the model's sufficient statistics, gamma_t the gain, and B_t the backward kernel of `base`:

    tau_t^j = sum_i B_{t-1}(j, i) [(1 - gamma_t) tau_{t-1}^i + gamma_t s(x_{t-1}^i, x_t^j, y_t)]
    S_t     = sum_j W_t^j tau_t^j
    θ_t     = m_step(S_t)

The paper needs an exponential family with an M-step in closed form. For any other model, each
step's log f + log g is replaced by a quadratic in θ about θ_{t-1}. Then s is its gradient there,
and if the quadratics all had the curvature I_t, their running average would have its maximum at

    m_t = (1 - gamma_t) m_{t-1} + gamma_t θ_{t-1}
    θ_t = m_t + I_t^-1 S_t

with I_t the running average of one step's complete-data information. That step is bounded, since
the quadratics hold only nearby. `ClosedFormEM` and `QuadraticEM` below are the two forms.
"""

from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from motes.core import laws, options
from motes.engine.status import Fault
from motes.estimators.em import closed_form
from motes.estimators.objective import Objective, Theta
from motes.estimators.online import metric
from motes.estimators.online.base import USE_OFFLINE, Online, Schedule
from motes.estimators.online.recursions import Averages, Recursion, ScoreRecursion, StepContext
from motes.filters.call import Call
from motes.gradients import joint
from motes.smoothers.base import ForwardSmoother

# The longest step, in the standard errors that one time step of complete data would give.
_LONGEST_M_STEP = 1.0


@final
class ClosedFormEM(Recursion):
    """Online EM by the model's own M-step, on a running average of its sufficient statistics."""

    fault: ClassVar[Fault] = Fault.STATISTICS

    def init(self, call: Call, point: Theta) -> tuple[PyTree, None]:
        x, row = laws.any_state(call.model, call.timeline), call.timeline.row(0)
        shapes = jax.eval_shape(lambda: closed_form.statistics(call.model, x, x, row))
        return jax.tree.map(jnp.zeros_like, shapes), None

    def extend(self, context: StepContext, old: PyTree, parent: PyTree, x: PyTree) -> PyTree:
        return context.averaged(
            old, closed_form.statistics(context.call.model, parent, x, context.row)
        )

    def update(self, context: StepContext, mean: PyTree) -> tuple[None, Theta]:
        return None, closed_form.m_step(self.space, context.point, mean)


@final
class QuadraticEM(ScoreRecursion):
    """Online EM on a running average of quadratics, each about the parameters of its time step."""

    def init(self, call: Call, point: Theta) -> tuple[PyTree, Averages]:
        zero = jnp.zeros_like(point)
        return self.space.split(zero), Averages(metric.square(zero), zero, point)

    def extend(self, context: StepContext, old: PyTree, parent: PyTree, x: PyTree) -> PyTree:
        return context.averaged(*self._terms(context, old, parent, x))

    def update(self, context: StepContext, mean: PyTree) -> tuple[Averages, Theta]:
        complete, old_mean_point = self._complete(context), context.averages.extra
        mean_point = context.averaged(old_mean_point, context.point)
        score = self._clipped(unclipped := self.space.join(mean), complete, _LONGEST_M_STEP)
        step = self._shortened(metric.solve(complete, score), complete, _LONGEST_M_STEP)
        # What the clipping removed from the mean is also taken from each particle's statistic.
        return Averages(complete, unclipped - score, mean_point), mean_point + step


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
