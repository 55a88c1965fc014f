"""Starting a search by particles from the maximum of the Laplace approximation.

That maximum is usually within a standard error or so of the true one, and its curvature gives the
first trust region. But the approximation takes ten seconds or more to compile. So it is used only
if the rounds that it saves would cost more than that, as counted in the traced programs.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from motes.estimators.base import FitEstimate, FitHistory, Job, Termination, first_that_holds
from motes.estimators.gradient_ascent.regression import Matrix
from motes.estimators.gradient_ascent.trust_region import Search, TrustRegion
from motes.estimators.objective import Objective
from motes.filters.gaussian.laplace import LaplaceFilter

# The operations that a filter does in the time that the approximation takes to compile.
_COMPILING = 1e12
_ROUNDS_SAVED, _MOST_ROUNDS = 4, 40
# The approximation uses no vectors, and a round of it has twice the runs.
_SLOWDOWN = 20
_RUNS, _FIRST_DRAW = 2, 3 * 2**26


def cheaper(objective: Objective, region: TrustRegion, size: int) -> Objective | None:
    """The objective by `LaplaceFilter`, if that serves and beats a filter of `size` particles."""
    if not objective.has_particles:
        return None
    count = _ROUNDS_SAVED * (region.size + 2)
    work = objective.work() * size / objective.num_particles
    if count * work * objective.gradient_cost() < _COMPILING:
        return None
    call = objective.call._replace(algorithm=LaplaceFilter())
    approximate = dataclasses.replace(objective, call=call, gradient=None)
    try:
        jax.eval_shape(lambda: call.init())
        saving = work * objective.gradient_cost() - _SLOWDOWN * approximate.work(scores=True)
    except (TypeError, ValueError, MemoryError):
        return None
    return approximate if count * saving >= _COMPILING else None


def improved(
    objective: Objective, approximate: Objective, job: Job, region: TrustRegion, start: FitEstimate
) -> tuple[FitEstimate, Matrix | None]:
    """The approximation's maximum and its standard errors' directions, if the filter agrees."""
    one = jnp.int32(1)
    rule = dataclasses.replace(
        region.rule,
        fewest_particles=one,
        most_particles=one,
        max_rounds=jnp.int32(_MOST_ROUNDS),
        max_work=jnp.asarray(math.inf, float),
    )
    region = dataclasses.replace(region, rule=rule, is_exact=True, doubts_scores=False)

    def round_(search: Search) -> Search:
        points, draws = region.plan(search)
        search = region.update(search, points, approximate.runs(points, draws, True))
        ends = (search.accuracy.is_near(), Termination.CONVERGED)
        return search._replace(termination=first_that_holds(ends, otherwise=search.termination))

    search = job.run(
        round_,
        region.start(start.point, None, one, FitHistory.blank(_MOST_ROUNDS, len(start.point))),
        stage="laplace",
        label="Fitting the Laplace approximation",
        estimate=lambda search: start._replace(point=search.anchor),
        share=region.share_done,
    )
    before, after = (
        np.where(
            (runs := objective.repeated(point, _FIRST_DRAW, _RUNS, False)).ok, runs.values, -np.inf
        )
        for point in (start.point, search.estimate())
    )
    if not after.mean() > before.mean():
        return start, None
    is_near = search.termination == Termination.CONVERGED
    return start._replace(point=search.estimate()), search.basis if is_near else None
