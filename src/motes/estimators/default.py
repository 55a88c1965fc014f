"""What `fit` does when no method is named.

With a transition density, or an exact filter, it runs the trust-region search on the score.
Otherwise iterated filtering first finds the region of the maximum, since it needs no good start and
survives a filter that all but collapses. Pilot runs there then choose between the gradients and
values of the log-likelihood alone, by their noise and cost on this model. A gradient that may be
biased is tested against finite differences during the search, which turns to values if it fails.
"""

import dataclasses
import math
from typing import ClassVar, final

from motes.core import laws
from motes.estimators import pilot
from motes.estimators.base import (
    MOST_MEASURED,
    Estimator,
    FitEstimate,
    FitHistory,
    Job,
    Termination,
    Used,
)
from motes.estimators.gradient_ascent import ascent
from motes.estimators.gradient_ascent.ascent import MOST_BY_VALUES, Plan
from motes.estimators.gradient_ascent.estimator import GradientAscent
from motes.estimators.gradient_ascent.regression import Matrix
from motes.estimators.iterated_filtering import if2, swarms
from motes.estimators.objective import Objective, Trust
from motes.estimators.panels import PanelObjective
from motes.filters.particle.block import BlockFilter
from motes.gradients.mop import MOP

_TOLERANCE, _ROUNDS = 0.1, 130
# Up to this many parameters, values are so quick that a gradient is not worth its compilation; and
# up to the second number, a gradient that may be biased is not worth the risk.
_FEW, _FEW_IF_DOUBTFUL = 2, 8
# A gradient is tried only if the budget is at least this many times the cost of its pilot runs.
_PILOTS_PER_SEARCH = 4


@final
class Default(Estimator):
    """The method of a fit that names none."""

    takes_panels: ClassVar[bool] = True
    takes_priors: ClassVar[bool] = True

    def maximize(self, objective: Objective, job: Job) -> FitEstimate:
        if isinstance(objective.call.algorithm, BlockFilter):
            return _for_blocks(objective, job)
        is_smooth = objective.call.algorithm.is_differentiable and objective.trust() == Trust.RIGHT
        if is_smooth or objective.gradient is not None:
            return GradientAscent().maximize(objective, job)
        call, size, with_scores = objective.call, len(job.origin()), objective
        if objective.has_density() and laws.is_singular(call.model, call.timeline):
            with_scores = dataclasses.replace(objective, gradient=MOP(1.0))
        trust, is_bootstrap = with_scores.trust(), call.algorithm.is_bootstrap
        # Under `jit` nothing that is measured can choose what to compile.
        can_choose = is_bootstrap and not objective.is_traced() and size <= MOST_MEASURED
        if trust == Trust.RIGHT and (with_scores.has_density() or not can_choose):
            return GradientAscent().maximize(with_scores, job)
        if can_choose and (size <= MOST_BY_VALUES or trust != Trust.NONE):
            return _by_measurement(objective, job, trust)
        if is_bootstrap and objective.prior is None:
            return if2.IteratedFiltering().maximize(objective, job)
        if size > MOST_BY_VALUES:
            return GradientAscent().maximize(with_scores, job)
        start = FitEstimate.at(job.origin(), FitHistory.blank(0, size))
        return _search(objective, job, Used.VALUES, start, Plan(False, _TOLERANCE, _ROUNDS))


def _for_blocks(objective: Objective, job: Job) -> FitEstimate:
    """The gradient along continuous noise, or else the iterated block filter or values."""
    size = len(job.origin())
    if objective.trust() == Trust.RIGHT and not objective.draws_counts():
        return GradientAscent().maximize(objective, job)
    if objective.prior is None and not isinstance(objective, PanelObjective):
        return if2.IteratedFiltering().maximize(objective, job)
    start = FitEstimate.at(job.origin(), FitHistory.blank(0, size))
    return _search(objective, job, Used.VALUES, start, Plan(False, _TOLERANCE, _ROUNDS))


def _by_measurement(objective: Objective, job: Job, trust: Trust) -> FitEstimate:
    state, size = job.state, len(job.origin())
    start, runs = FitEstimate.at(job.origin(), FitHistory.blank(0, size)), ascent.budget(objective)
    choice: Used | None = None
    if state is None or state.search is None:
        start, basis, spent = swarms.explore(objective, job)
        runs -= spent
    else:
        basis: Matrix = state.search.basis
        # If values were used as well as a gradient, the gradient had failed. So they come first.
        earlier = (flag for flag in (Used.VALUES, *pilot.GRADIENTS) if state.used & flag)
        choice = next(earlier, None) if job.is_same_problem else None
    if choice is None:
        tries_gradients = size > MOST_BY_VALUES or _is_worth_trying(objective, job, trust, runs)
        pilot_runs = pilot.run(objective, job, start, basis, tries_gradients)
        choice, basis = pilot_runs.choice(needs_gradient=size > MOST_BY_VALUES), pilot_runs.basis
        runs -= float(pilot_runs.filters)

    is_doubtful = choice == Used.DISCOUNTED or (choice == Used.MOP and trust != Trust.RIGHT)
    runs = runs if job.chooses_size else math.inf
    plan = Plan(False, _TOLERANCE, _ROUNDS, doubts_scores=is_doubtful, basis=basis, max_runs=runs)
    if choice == Used.VALUES or size > MOST_BY_VALUES:
        return _search(objective, job, choice, start, plan)
    # Where values would be quick, half of the budget is kept for them.
    failures = [Termination.BIASED, Termination.FAILED]
    if size <= _FEW_IF_DOUBTFUL:
        plan = plan._replace(max_runs=runs / 2)
        failures = [*failures, Termination.NOISY, Termination.CLIMBING]
    estimate = _search(objective, job, choice, start, plan)
    if estimate.termination not in failures:
        return estimate
    plan = plan._replace(doubts_scores=False)
    return _search(objective, job._replace(state=None), Used.VALUES, estimate, plan)


def _is_worth_trying(objective: Objective, job: Job, trust: Trust, runs: float) -> bool:
    size = len(job.origin())
    if trust == Trust.NONE or size <= (_FEW if trust == Trust.RIGHT else _FEW_IF_DOUBTFUL):
        return False
    gradient_cost = pilot.with_gradient(objective, Used.MOP).gradient_cost()
    return _PILOTS_PER_SEARCH * len(pilot.GRADIENTS) * pilot.GRADIENT_RUNS * gradient_cost <= runs


def _search(
    objective: Objective, job: Job, choice: Used, start: FitEstimate, plan: Plan
) -> FitEstimate:
    chosen, has_scores = pilot.with_gradient(objective, choice), choice != Used.VALUES
    cost = chosen.gradient_cost() if has_scores else 1
    plan = plan._replace(has_scores=has_scores, max_runs=plan.max_runs / cost)
    history, used = start.history.extended(_ROUNDS), start.used | int(choice)
    start = FitEstimate.at(start.point, history)._replace(
        log_likelihood=start.log_likelihood, used=used
    )
    return ascent.ascend(chosen, job, plan, start)
