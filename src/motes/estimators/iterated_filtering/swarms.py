"""Iterated filtering as the first stage of a fit, which only has to find the region of the maximum.

Two independent swarms run IF2, since one may settle on a local maximum. They stop once the
log-likelihood no longer rises by more than its noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32

from motes.estimators.base import FitEstimate, Job, Termination
from motes.estimators.gradient_ascent.regression import Matrix
from motes.estimators.iterated_filtering.if2 import IteratedFiltering, Swarm, basis_of
from motes.estimators.objective import Objective, Theta
from motes.numerics.keys import Stream, derive
from motes.runtime import threads
from motes.runtime.compiling import filter_jit
from motes.runtime.programs import factorises

_NUM_SWARMS, _FEWEST_ITERATIONS, _WINDOW = 2, 30, 8
# An iteration aims at this value of N T, with N from a half to four times the filter's own.
_PARTICLE_ROWS = 4e5
_COMPARING_RUNS, _COMPARING_DRAW = 4, 2**29


@filter_jit
def _pulled_towards_start(swarm: Swarm, origin: Theta, has_units: np.ndarray) -> Swarm:
    """The swarm, shifted as a weak normal prior about the start would shift it.

    The prior is on the logarithms and logits only. The shift is the swarm's covariance times the
    gradient of the prior's log-density.

    A perturbation does least harm where a parameter has stopped mattering, so a swarm drifts out
    onto such plateaus. A search can climb towards an edge, but finds no slope to lead it back.
    """
    centre = swarm.points.mean(0)
    prior_gradient = jnp.where(has_units, 0, jnp.clip((origin - centre) / 4, -0.5, 0.5))
    centred = swarm.points - centre
    shift = jnp.mean(centred * jnp.sum(centred * prior_gradient, 1, keepdims=True), 0)
    return swarm._replace(
        points=swarm.points + shift / jnp.maximum(jnp.sum(shift * prior_gradient), 1)
    )


class _Swarms(NamedTuple):
    """Independent swarms, which take their iterations in parallel."""

    swarms: list[Swarm]
    termination: Int32[Array, ""]


def side_by_side(swarm: Swarm) -> _Swarms:
    """The state in which `explore` goes on from one swarm."""
    return _Swarms([swarm] * _NUM_SWARMS, swarm.termination)


def _recent_values(swarm: Swarm, windows_back: int = 0) -> np.ndarray:
    end = int(swarm.history.length) - windows_back * _WINDOW
    return np.asarray(swarm.history.values)[max(end - _WINDOW, 0) : max(end, 0)]


def _recent_median(swarm: Swarm, windows_back: int = 0) -> float:
    """The median log-likelihood in a window of recent iterations."""
    values = _recent_values(swarm, windows_back)
    return float(np.median(np.nan_to_num(values, nan=-np.inf))) if len(values) else -np.inf


def _is_rising(swarm: Swarm) -> bool:
    if swarm.termination != Termination.RUNNING or swarm.history.length < _FEWEST_ITERATIONS:
        return bool(swarm.termination == Termination.RUNNING)
    with np.errstate(invalid="ignore"):
        return bool(
            _recent_median(swarm) - _recent_median(swarm, 1)
            > 1 + np.median(np.abs(np.diff(_recent_values(swarm))))
        )


def explore(objective: Objective, job: Job) -> tuple[FitEstimate, Matrix, float]:
    """A point near the maximum, a root of its rough covariance, and the cost in filter runs."""
    method, origin = IteratedFiltering(cooling=0.9), job.origin()
    size = objective.num_particles
    if job.chooses_size:
        size = int(np.clip(round(_PARTICLE_ROWS / objective.num_rows, -2), size / 2, 4 * size))
    keys = [derive(objective.call.key, Stream.STARTS, place) for place in range(_NUM_SWARMS)]
    objectives = [objective.resized(size).restarted(objective.space.model, key) for key in keys]
    scales, has_units = method.scales(objective.space), objective.space.has_units()
    # Each particle has its own parameters, so one matrix in the model becomes a batch of them.
    may_deadlock = factorises(objective.program().jaxpr, batches=False)

    def advance(old: _Swarms) -> _Swarms:
        def iterate(places: slice) -> list[Swarm]:
            pairs = zip(objectives[places], old.swarms[places], strict=True)
            return [
                _pulled_towards_start(method.step(one, scales, swarm), origin, has_units)
                if swarm.termination == Termination.RUNNING
                else swarm
                for one, swarm in pairs
            ]

        # The first iteration compiles, which two threads would both do.
        if old.swarms[0].history.length == 0:
            swarms = iterate(slice(None))
        else:
            pieces = threads.in_pieces(iterate, _NUM_SWARMS, 1, lambda: may_deadlock)
            swarms = [one for piece in pieces for one in piece]
        goes_on = any(map(_is_rising, swarms))
        return _Swarms(swarms, (Termination.RUNNING if goes_on else Termination.CLIMBING).code())

    def estimate(state: _Swarms) -> FitEstimate:
        best_estimate = method.estimate(max(state.swarms, key=_recent_median))
        return best_estimate._replace(
            termination=Termination.RUNNING.code(), state=state, num_particles=size
        )

    def share(state: _Swarms) -> float:
        iterations = int(state.swarms[0].history.length)
        return iterations / max(_FEWEST_ITERATIONS + _WINDOW, iterations + _WINDOW)

    at_origin = objective.repeated(origin, _COMPARING_DRAW, _COMPARING_RUNS, False)
    if at_origin.status.is_error().any():
        objective.report(at_origin.worst())
    fresh = _Swarms([method.init(one, origin) for one in objectives], Termination.RUNNING.code())
    state = job.run(
        advance,
        job.resumed(fresh),
        stage="swarms",
        label="Filtering",
        estimate=estimate,
        share=share,
    )
    # The start is compared too, since the random walk may have left one that was good already.
    points = [swarm.polyak.average for swarm in state.swarms]
    runs = [objective.repeated(point, _COMPARING_DRAW, _COMPARING_RUNS, False) for point in points]
    medians = [np.median(np.where(one.ok, one.values, -np.inf)) for one in (*runs, at_origin)]
    best = state.swarms[int(np.argmax(medians[:-1]))]
    start = method.estimate(best)._replace(
        point=[*points, origin][int(np.argmax(medians))],
        log_likelihood=jnp.asarray(max(medians), float),
        termination=Termination.RUNNING.code(),
        state=state,
    )
    num_iterations = sum(int(swarm.history.length) for swarm in state.swarms)
    cost = num_iterations * method.cost(objectives[0], best) * size / objective.num_particles
    return start, basis_of(best, scales), cost
