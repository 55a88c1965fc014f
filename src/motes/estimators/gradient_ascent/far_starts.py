"""Repairing a start from which the score would mislead a search.

If the start misses the data grossly, the scales and correlations would absorb a wrong mean, and end
on a plateau. So the parameters with no constraint are fitted first.

If some scale is far too small, the filter all but collapses, and its score is then more bias than
slope. The log-likelihood is still a guide, so the logarithms are raised, one at a time, for as long
as it clearly rises.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from motes.estimators.base import FitEstimate, FitHistory, Job, Termination, first_that_holds
from motes.estimators.gradient_ascent.trust_region import Search, TrustRegion
from motes.estimators.objective import Objective, Theta
from motes.runtime.tracing import concrete

# A log-likelihood below minus this for each time step shows a gross misfit.
_GROSS_MISFIT, _LOCATING_ROUNDS = 200, 25
# Runs of a filter that has all but collapsed differ by more than this.
_COLLAPSED_RANGE = 20.0
_RISES, _RAISING_ROUNDS = (1.0, 2.5, 4.0), 6
_RUNS, _FIRST_DRAW = 4, 2**27


def mended(objective: Objective, job: Job, region: TrustRegion, start: FitEstimate) -> FitEstimate:
    """The start, repaired if it misses the data grossly or the filter all but collapses there."""
    has_units = np.asarray(region.has_units)
    if has_units.all() or (values := _values(objective, start.point)) is None:
        return start
    if has_units.any() and -np.inf < values.max() < -_GROSS_MISFIT * objective.num_rows:
        start = _located(objective, job, region, start)
        values = _values(objective, start.point)
    if values is not None and _has_collapsed(values):
        return _raised(objective, job, np.flatnonzero(~has_units), start)
    return start


def _values(objective: Objective, point: Theta) -> np.ndarray | None:
    return concrete(
        objective.repeated(point, _FIRST_DRAW, 1 if objective.is_exact else _RUNS, False).values
    )


def _has_collapsed(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and np.ptp(values) > _COLLAPSED_RANGE)


def _located(
    objective: Objective, job: Job, region: TrustRegion, start: FitEstimate
) -> FitEstimate:
    places = np.flatnonzero(region.has_units)
    point = start.point
    size = jnp.int32(objective.num_particles)
    rule = dataclasses.replace(
        region.rule, most_particles=size, max_rounds=jnp.int32(_LOCATING_ROUNDS)
    )
    block = dataclasses.replace(
        region, has_units=region.has_units[places], rule=rule, doubts_scores=False
    )

    def round_(search: Search) -> Search:
        block_points, draws = block.plan(search)
        points = jnp.tile(point, (len(block_points), 1)).at[:, places].set(block_points)
        evaluations = objective.runs(points, _FIRST_DRAW + _RUNS + draws, True)
        search = block.update(
            search, block_points, evaluations._replace(scores=evaluations.scores[:, places])
        )
        ends = (search.accuracy.is_near(), Termination.CONVERGED)
        return search._replace(termination=first_that_holds(ends, otherwise=search.termination))

    def estimate_of(search: Search) -> FitEstimate:
        return start._replace(point=point.at[places].set(search.anchor))

    search = block.start(point[places], None, size, FitHistory.blank(_LOCATING_ROUNDS, len(places)))
    return estimate_of(
        job.run(
            round_,
            search,
            stage="location",
            label="Locating",
            estimate=estimate_of,
            share=block.share_done,
        )
    )


class _Raising(NamedTuple):
    point: Float[Array, " size"]
    rounds: Int32[Array, ""]
    termination: Int32[Array, ""]


def _raised(objective: Objective, job: Job, places: np.ndarray, start: FitEstimate) -> FitEstimate:
    shifts = np.vstack([rise * np.eye(len(start.point))[places] for rise in _RISES])
    shifts = jnp.asarray(np.pad(shifts, ((_RUNS, 0), (0, 0))), float)

    def round_(old: _Raising) -> _Raising:
        draws = (
            2 * _FIRST_DRAW
            - (old.rounds + 1) * len(shifts)
            + jnp.arange(len(shifts), dtype=jnp.int32)
        )
        evaluations = objective.runs(old.point + shifts, draws, False)
        values = np.where(evaluations.ok, evaluations.values, -np.inf)
        here, best = values[:_RUNS], int(values.argmax())
        is_better = _has_collapsed(here) and values[best] > here.max() + np.ptp(here)
        goes_on = is_better and old.rounds + 1 < _RAISING_ROUNDS
        termination = Termination.RUNNING if goes_on else Termination.CONVERGED
        return _Raising(
            old.point + shifts[best] if is_better else old.point, old.rounds + 1, termination.code()
        )

    def estimate_of(state: _Raising) -> FitEstimate:
        return start._replace(point=state.point)

    first = _Raising(start.point, jnp.int32(0), Termination.RUNNING.code())
    return estimate_of(
        job.run(
            round_,
            first,
            stage="raising",
            label="Widening the noise",
            estimate=estimate_of,
            share=lambda state: state.rounds / _RAISING_ROUNDS,
        )
    )
