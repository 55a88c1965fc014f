"""Maximum likelihood by following the score."""

from typing import ClassVar, final

import equinox as eqx
import optax

from motes.core import options
from motes.estimators.base import (
    MOST_MEASURED,
    Estimator,
    FitEstimate,
    FitHistory,
    Job,
    Termination,
    Used,
    first_that_holds,
)
from motes.estimators.gradient_ascent import ascent
from motes.estimators.gradient_ascent.ascent import Plan
from motes.estimators.gradient_ascent.first_order import FirstOrder, OptimiserState
from motes.estimators.objective import Objective, Trust
from motes.gradients import MOP, Backward

_MANY_PARAMETERS = optax.adam(0.01)
_OPTIMIZER_STEPS = 500


@final
class GradientAscent(Estimator):
    """Climb the log-likelihood along its score, on the unconstrained scale.

    By default this is a trust-region search in which every score informs both the next step and
    the observed information, and so the standard errors. For P numbers a round costs about P
    gradients, or 2 P with an exact filter, and they run on all the cores. Early rounds use a
    smaller filter. A particle score has a bias of order T / N, which the estimate inherits and
    `converged` cannot see.

    For P above 200, the default is Adam. There are then no standard errors, and `converged` says
    only that the log-likelihood has stopped rising.

    Args:
        optimizer: Any optax optimiser, which is given the negative log-likelihood and alone moves
            the parameters. With a particle filter, the estimate is the average of the second half
            of its steps. The rounds then only measure that point.
        num_steps: How many steps the optimiser takes, 500 by default. With no optimiser, so many
            rounds are allowed beyond `max_rounds`.
        max_rounds: The most rounds of the trust-region search.
        tolerance: How far below the maximum, in log-likelihood, still counts as converged.
    """

    takes_panels: ClassVar[bool] = True
    takes_priors: ClassVar[bool] = True
    optimizer: optax.GradientTransformation | None = eqx.field(static=True)
    num_steps: int | None = eqx.field(static=True)
    max_rounds: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def __init__(
        self,
        optimizer: optax.GradientTransformation | None = None,
        *,
        num_steps: int | None = None,
        max_rounds: int = 100,
        tolerance: float = 0.1,
    ) -> None:
        if optimizer is not None:
            kind = optax.GradientTransformation
            optimizer = options.instance(optimizer, kind, "optimizer", "optax.adam(0.05)")
        self.optimizer = optimizer
        self.num_steps = None if num_steps is None else options.whole_number(num_steps, "num_steps")
        self.max_rounds = options.whole_number(max_rounds, "max_rounds")
        self.tolerance = options.number(tolerance, "tolerance", "0 or more units of log-likelihood")

    def maximize(self, objective: Objective, job: Job) -> FitEstimate:
        origin, is_doubtful = job.origin(), objective.trust() == Trust.DOUBTFUL
        plan = Plan(True, self.tolerance, self.max_rounds, doubts_scores=is_doubtful)
        if self.optimizer is not None or len(origin) > MOST_MEASURED:
            return self._optimize(objective, job, plan)
        plan = plan._replace(max_rounds=self.max_rounds + (self.num_steps or 0), starts_cheap=True)
        if job.chooses_size and objective.is_resizable():
            plan = plan._replace(max_runs=ascent.budget(objective) / objective.gradient_cost())
        start = FitEstimate.at(origin, FitHistory.blank(plan.max_rounds, len(origin)))
        return ascent.ascend(objective, job, plan, start._replace(used=int(_score_of(objective))))

    def _optimize(self, objective: Objective, job: Job, plan: Plan) -> FitEstimate:
        origin, is_exact = job.origin(), objective.is_exact
        first_order = FirstOrder(
            self.optimizer or _MANY_PARAMETERS,
            self.num_steps or _OPTIMIZER_STEPS,
            backs_off=self.optimizer is None,
        )

        def step(state: OptimiserState) -> OptimiserState:
            evaluations = objective.repeated(state.trial, 2**20 + state.history.length, 1, True)
            return first_order.update(objective, state, evaluations)

        def estimate(state: OptimiserState) -> FitEstimate:
            return FitEstimate.of(first_order.estimate(state, is_exact), state, Used.OPTIMIZER)

        first = objective.repeated(origin, -2, 1 if is_exact else 2, True)
        ascent.report_start(objective, first.status)
        fresh = first_order.init(
            origin, first, FitHistory.blank(first_order.num_steps, len(origin))
        )
        state = job.resumed(fresh, lambda old: fresh._replace(optimizer_state=old.optimizer_state))
        state = job.run(step, state, stage="Climbing", estimate=estimate)
        if len(origin) <= MOST_MEASURED:
            return ascent.measure(objective, job, plan, estimate(state))
        has_levelled = (state.termination == Termination.CLIMBING) & first_order.has_levelled(
            state, self.tolerance
        )
        termination = first_that_holds(
            (has_levelled, Termination.CONVERGED), otherwise=state.termination
        )
        return ascent.with_log_likelihood(
            objective, estimate(state)._replace(termination=termination)
        )


def _score_of(objective: Objective) -> Used:
    gradient, _ = objective.gradient_and_trust()
    if isinstance(gradient, Backward):
        return Used.BACKWARD
    return Used.MOP if isinstance(gradient, MOP) and gradient.alpha == 1 else Used.SCORES
