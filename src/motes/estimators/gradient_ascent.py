"""Maximum likelihood by following the score."""

from typing import ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax

from motes.core import options
from motes.estimators import appraisal
from motes.estimators.appraisal import MOST_FOR_NEWTON
from motes.estimators.first_order import Climb, FirstOrder
from motes.estimators.objective import Objective
from motes.estimators.search import (
    Estimate,
    Estimator,
    History,
    Verdict,
    first_that_holds,
    run_search,
)
from motes.runtime.watch import Watch

# Rprop's steps grow while a slope keeps its sign, so it finds the scale of each parameter.
_APPROACH = optax.rprop(0.05, eta_plus=1.3, max_step_size=np.inf)
_APPROACH_STEPS = 30
_MANY_PARAMETERS = optax.adam(0.01)
_OPTIMIZER_STEPS = 500


@final
class GradientAscent(Estimator):
    """Climb the log-likelihood along its score, on the unconstrained scale.

    By default a few first-order steps bring a poor start closer, and rounds of Newton's method
    then run until the maximum and its standard errors are known precisely enough. A round costs 4 P
    gradients for P numbers, or 2 P + 1 with an exact filter. Standard errors come from the observed
    information, by differences of the score. A particle score has a bias of order T / N, which the
    estimate inherits and `converged` cannot see.

    For P above 50, the default is Adam alone. There are then no standard errors, and `converged`
    says only that the log-likelihood has stopped rising.

    Args:
        optimizer: Any optax optimiser, which is given the negative log-likelihood and alone moves
            the parameters. With a particle filter, the estimate is the average of the second half
            of its steps. The rounds then only measure that point.
        num_steps: How many first-order steps to take: by default 30 ahead of Newton's method, and
            500 without it.
        max_rounds: The most rounds of Newton's method.
        tolerance: How far below the maximum, in log-likelihood, still counts as converged.
    """

    takes_panels: ClassVar[bool] = True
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

    def maximize(self, objective: Objective, watch: Watch) -> Estimate:
        origin, is_exact = objective.space.origin(), objective.is_exact
        is_small, is_default = len(origin) <= MOST_FOR_NEWTON, self.optimizer is None
        polishes = is_small and is_default
        first_order = FirstOrder(
            self.optimizer or (_APPROACH if is_small else _MANY_PARAMETERS),
            self.num_steps or (_APPROACH_STEPS if polishes else _OPTIMIZER_STEPS),
            backs_off=is_default,
        )
        second_order = appraisal.second_order(objective, polishes, self.tolerance, self.max_rounds)
        repeats = second_order.repeats if is_small else 1 if is_exact else 4
        width = second_order.width if is_small else repeats

        first = objective.repeat(origin, jnp.int32(-width), min(repeats, 2), width)
        appraisal.report_start(objective, first.status)
        history = History.blank(
            first_order.num_steps + self.max_rounds, len(origin) if is_small else None
        )

        def step(climb: Climb) -> Climb:
            found = objective.repeat(climb.trial, climb.history.length, 1, width)
            return first_order.update(objective, climb, found)

        climb = run_search(
            step,
            first_order.start(origin, first, history),
            stage="Climbing",
            label="Climbing",
            watch=watch,
        )
        point, verdict = first_order.estimate(climb, is_exact), climb.verdict
        if is_small:
            resumes = (verdict == Verdict.CLIMBING, Verdict.RUNNING)
            verdict = first_that_holds(resumes, otherwise=verdict)
            stop = appraisal.Stop(point, verdict, climb.status, climb.history)
            return appraisal.by_scores(objective, second_order, stop, watch)
        level = (verdict == Verdict.CLIMBING) & first_order.has_levelled(climb, self.tolerance)
        verdict = first_that_holds((level, Verdict.CONVERGED), otherwise=verdict)
        stop = appraisal.Stop(point, verdict, climb.status, climb.history)
        return appraisal.unmeasured(objective, stop, scores_width=width)
