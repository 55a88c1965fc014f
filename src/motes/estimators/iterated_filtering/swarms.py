"""Iterated filtering as the first stage of a fit, which only has to find the region of the maximum.

Two swarms take their passes side by side, since one may settle on a lesser peak, and stop once the
log-likelihood no longer rises clear of its noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32

from motes.estimators.base import Estimate, Job, Termination
from motes.estimators.gradient_ascent.regression import Matrix
from motes.estimators.iterated_filtering.if2 import IteratedFiltering, Swarm, basis_of
from motes.estimators.objective import Objective, Point
from motes.numerics.keys import Stream, derive
from motes.runtime import threads
from motes.runtime.compiling import filter_jit

_NUM_SWARMS, _FEWEST_PASSES, _WINDOW = 2, 30, 8
# A pass has about so many particles times rows, within a few times the size of the filter.
_PARTICLE_ROWS = 4e5
_COMPARING_RUNS, _COMPARING_DRAW = 4, 2**29


@filter_jit
def _drawn_back(swarm: Swarm, origin: Point, has_units: np.ndarray) -> Swarm:
    """The swarm as a weak prior about the start would move it, in its logarithms and logits.

    A perturbation does least harm where a parameter has stopped mattering, so a swarm drifts out
    onto such plateaus. A search can climb towards an edge, but finds no slope to lead it back.
    """
    centre = swarm.points.mean(0)
    slope = jnp.where(has_units, 0, jnp.clip((origin - centre) / 4, -0.5, 0.5))
    centred = swarm.points - centre
    shift = jnp.mean(centred * jnp.sum(centred * slope, 1, keepdims=True), 0)
    return swarm._replace(points=swarm.points + shift / jnp.maximum(jnp.sum(shift * slope), 1))


class _Swarms(NamedTuple):
    """Independent swarms, which take their passes side by side."""

    swarms: list[Swarm]
    termination: Int32[Array, ""]


def side_by_side(swarm: Swarm) -> _Swarms:
    """The state in which `explore` goes on from one swarm."""
    return _Swarms([swarm] * _NUM_SWARMS, swarm.termination)


def _recent(swarm: Swarm, windows_back: int = 0) -> np.ndarray:
    end = int(swarm.history.length) - windows_back * _WINDOW
    return np.asarray(swarm.history.values)[max(end - _WINDOW, 0) : max(end, 0)]


def _level(swarm: Swarm, windows_back: int = 0) -> float:
    values = _recent(swarm, windows_back)
    return float(np.median(np.nan_to_num(values, nan=-np.inf))) if len(values) else -np.inf


def _is_rising(swarm: Swarm) -> bool:
    if swarm.termination != Termination.RUNNING or swarm.history.length < _FEWEST_PASSES:
        return bool(swarm.termination == Termination.RUNNING)
    with np.errstate(invalid="ignore"):
        return bool(
            _level(swarm) - _level(swarm, 1) > 1 + np.median(np.abs(np.diff(_recent(swarm))))
        )


def explore(objective: Objective, job: Job) -> tuple[Estimate, Matrix, float]:
    """A point near the maximum, a guess at its uncertainty, and the filters that it cost."""
    method, origin = IteratedFiltering(cooling=0.9), job.origin()
    size = objective.num_particles
    if job.chooses_size:
        size = int(np.clip(round(_PARTICLE_ROWS / objective.num_rows, -2), size / 2, 4 * size))
    keys = [derive(objective.call.key, Stream.STARTS, place) for place in range(_NUM_SWARMS)]
    own = [objective.resized(size).restarted(objective.space.model, key) for key in keys]
    scales, has_units = method.scales(objective.space), objective.space.has_units()

    def advance(old: _Swarms) -> _Swarms:
        def passes(places: slice) -> list[Swarm]:
            pairs = zip(own[places], old.swarms[places], strict=True)
            return [
                _drawn_back(method.advance(one, scales, swarm), origin, has_units)
                if swarm.termination == Termination.RUNNING
                else swarm
                for one, swarm in pairs
            ]

        # The first pass compiles, which two threads would both do.
        if old.swarms[0].history.length == 0:
            swarms = passes(slice(None))
        else:
            swarms = [one for piece in threads.in_pieces(passes, _NUM_SWARMS, 1) for one in piece]
        goes_on = any(map(_is_rising, swarms))
        return _Swarms(swarms, (Termination.RUNNING if goes_on else Termination.CLIMBING).code())

    def estimate(state: _Swarms) -> Estimate:
        found = method.estimate(max(state.swarms, key=_level))
        return found._replace(
            termination=Termination.RUNNING.code(), state=state, num_particles=size
        )

    def share(state: _Swarms) -> float:
        passes = int(state.swarms[0].history.length)
        return passes / max(_FEWEST_PASSES + _WINDOW, passes + _WINDOW)

    first = objective.repeated(origin, _COMPARING_DRAW, _COMPARING_RUNS, False)
    if first.status.is_error().any():
        objective.report(first.worst())
    fresh = _Swarms([method.start(one, origin) for one in own], Termination.RUNNING.code())
    state = job.run(
        advance,
        job.resumed(fresh),
        stage="swarms",
        label="Filtering",
        estimate=estimate,
        share=share,
    )
    # The walk may well have left a start that was good already.
    points = [swarm.drift.average for swarm in state.swarms]
    runs = [objective.repeated(point, _COMPARING_DRAW, _COMPARING_RUNS, False) for point in points]
    levels = [np.median(np.where(one.ok, one.values, -np.inf)) for one in (*runs, first)]
    best = state.swarms[int(np.argmax(levels[:-1]))]
    start = method.estimate(best)._replace(
        point=[*points, origin][int(np.argmax(levels))],
        log_likelihood=jnp.asarray(max(levels), float),
        termination=Termination.RUNNING.code(),
        state=state,
    )
    passes = sum(int(swarm.history.length) for swarm in state.swarms)
    filters = passes * method.cost(own[0], best) * size / objective.num_particles
    return start, basis_of(best, scales), filters
