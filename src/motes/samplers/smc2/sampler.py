"""SMC² (Chopin, Jacob and Papaspiliopoulos 2013): the outer loop, and the size N of the filters.

smc2/steps.py has the step itself, in symbols. `_Growing` repeats, until the series ends:

    1. Step the filters and reweight the θ-particles,     `SMC2Steps.step` in smc2/steps.py
       until the ESS falls; resample; move by PMMH
    2. If the acceptance rate is below `min_acceptance`,  `SMC2Steps.rerun_acceptance`
       find r = sum_m W^m min(1, π'^m / π^m), where π'
       is the target from a new filter run at the same θ
    3. If r is low too, the filter's noise is the cause:  `_Growing.step`
       multiply N by 2 or 4, and restart from the prior

In place of the restart, the paper exchanges each filter for a larger one and reweights by the ratio
of their likelihood estimates, which adds noise to the weights.
"""

import dataclasses
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from motes.core import laws, options
from motes.core.data import Data, joined, padded_to
from motes.core.timeline import Timeline
from motes.engine.status import CAUSES, MonteCarloWarning
from motes.filters.filtering import FilterState
from motes.filters.particle.base import FeynmanKacFilter
from motes.mcmc.base import Kernel
from motes.numerics.keys import Stream, derive, per_particle
from motes.runtime import devices, needs, shards
from motes.runtime.compiling import filter_jit
from motes.runtime.loop import LongRun, RunProgress
from motes.runtime.resuming import require_resumable
from motes.runtime.tracing import is_traced
from motes.runtime.warning import warn
from motes.runtime.watch import Watch
from motes.samplers.base import (
    InferenceProblem,
    Sampler,
    checked_move,
    first,
    optional_count,
    require_unknowns,
)
from motes.samplers.history import Saver, checked_saver
from motes.samplers.results import CloudPosterior
from motes.samplers.smc2.steps import Log, Population, SMC2Steps, over_filters
from motes.samplers.weighted_sample import along_rows, result_of
from motes.tempering.schedules import AdaptiveTemperatures, checked_fraction

_FEWEST_THETA = 16
_MIN_CAPACITY = 128
_MOST_GROWTH = 64
# The values of r for a log-likelihood with a variance of 1.5, and of 4.
_TOO_NOISY, _FAR_TOO_NOISY = 0.39, 0.16
_POOR_MIXING = 0.1


@final
class SMC2(Sampler):
    """A cloud of parameters, each with its own filter (Chopin, Jacob and Papaspiliopoulos 2013).

    It gives the posterior and the evidence after every row, and takes more rows with `state=`. When
    the weights become uneven, the cloud is resampled and moved by PMMH steps that are tuned from
    it. A move at row t runs each filter over t rows. The state holds the series and the latest
    particles, and no history of them. It is consistent as `num_theta` grows, for any filter size.
    With `KalmanFilter` or `FiniteStateFilter` it is IBIS (Chopin 2002).

    If too few moves are accepted, and the filter's noise is the cause, the filter gets two or four
    times the particles and the cloud starts again from the prior. Unlike exchanging the filters,
    that adds no noise to the weights. It compiles again, so it cannot happen under `jit` or `vmap`.

    Args:
        num_theta: How many values of the parameters.
        ess_threshold: The least effective sample size, as a fraction of `num_theta`.
        num_moves: How many moves follow each resampling. By default, as many as the cloud needs.
        move: A kernel from `motes.mcmc`; by default, the one that `motes.temper` uses.
        min_acceptance: The acceptance rate below which the filter may grow.
        max_particles: How large it may grow; by default, to 64 times its size if that fits.
        save: `save(values, weights)` gives more to keep of each row's cloud, in `history.values`.
    """

    num_theta: int = eqx.field(static=True)
    ess_threshold: float = eqx.field(static=True)
    num_moves: int | None = eqx.field(static=True)
    move: Kernel | None
    min_acceptance: float = eqx.field(static=True)
    max_particles: int | None = eqx.field(static=True)
    save: Saver

    def __init__(
        self,
        num_theta: int = 1000,
        *,
        ess_threshold: float = 0.5,
        num_moves: int | None = None,
        move: Any = None,
        min_acceptance: float = 0.2,
        max_particles: int | None = None,
        save: Any = None,
    ) -> None:
        self.num_theta = options.whole_number(num_theta, "num_theta", least=_FEWEST_THETA)
        self.ess_threshold = checked_fraction(ess_threshold, "ess_threshold")
        self.num_moves, self.move = optional_count(num_moves, "num_moves"), checked_move(move)
        self.min_acceptance = options.number(min_acceptance, "min_acceptance", "from 0 to 1", 1)
        self.max_particles = optional_count(max_particles, "max_particles")
        self.save = checked_saver(save)

    def transforms(self) -> bool:
        return self.move is None or not self.move.has_units()

    def run(self, problem: InferenceProblem, state: Any, watch: Watch) -> CloudPosterior:
        require_unknowns(problem, "SMC2")
        max_particles, rows = self._most_particles(problem), problem.call.timeline
        bound = rows.num_rows + (0 if state is None else state.bound)
        data = _series(rows.data, state, bound)
        steps = SMC2Steps(
            problem.using(timeline=Timeline(data)),
            self.num_theta,
            AdaptiveTemperatures(self.ess_threshold),
            self.move,
            self.num_moves,
            self.save,
        )
        steps = dataclasses.replace(steps, may_split=steps.can_use_devices())
        if state is None:
            population = shards.gathered(steps.init())
        else:
            steps = _resumed(steps, state)
            population = steps.placed(state.population)
        before, log = population.seen, steps.opened(population)
        growing = _Growing(steps, self.min_acceptance, max_particles)
        end = growing.run(_Round(population, log, steps.num_particles), "SMC2", watch)
        last = _sized(steps, end.size)
        result = devices.gathered(_result(last, last.placed(end.population), end.log, before, rows))
        steps.problem.report(result.status)
        population = shards.whole(end.population)
        if not is_traced(result) and result.status.ok:
            _warn_if_unreliable(population)
        state = _Paused(population, data, result._joint_draws.state, bound, end.size)
        return dataclasses.replace(result, state=state)

    def _most_particles(self, problem: InferenceProblem) -> int:
        algorithm = problem.call.algorithm
        lookahead = getattr(algorithm, "lookahead", None)
        if algorithm.companion() is not None or getattr(lookahead, "acts_at_gaps", False):
            raise TypeError(
                f"{type(lookahead or algorithm).__name__} steers by later rows, and SMC2 takes one "
                "at a time. Use ParticleFilter(proposal=motes.proposals.Laplace()), or PMMH()."
            )
        if not isinstance(algorithm, FeynmanKacFilter):
            if self.max_particles is not None:
                raise ValueError(f"{type(algorithm).__name__} cannot grow. Drop `max_particles`.")
            return 0
        if self.max_particles is not None and self.max_particles < algorithm.num_particles:
            raise ValueError(
                f"`max_particles` is {self.max_particles:,}, but the filter starts with "
                f"{algorithm.num_particles:,}. Raise it, or make the filter smaller."
            )
        return self.max_particles or _MOST_GROWTH * algorithm.num_particles


class _Round(eqx.Module):
    population: Population
    log: Log
    size: int | None = eqx.field(static=True)


@final
class _Growing(LongRun[_Round]):
    """SMC², restarted with larger filters whenever its moves call for it."""

    steps: SMC2Steps
    min_acceptance: float
    max_particles: int

    def step(self, state: _Round) -> _Round:
        steps, size = _sized(self.steps, state.size), state.size
        population, log = steps.step(steps.placed(state.population), state.log)
        if (
            size is None
            or is_traced(population)
            or (growth := self._growth(steps, population, size)) == 1
        ):
            return _Round(population, log, size)
        size = min(growth * size, self.max_particles)
        # The row at which the filters grew is reported from the new run.
        log = log._replace(length=jnp.minimum(log.length, population.seen - 1))
        return _Round(_sized(steps, size).init(), log, size)

    def _growth(self, steps: SMC2Steps, population: Population, size: int) -> int:
        """The factor by which to multiply N."""
        if size >= self.max_particles or not (
            population.num_stages > 1 and population.run.status.ok
        ):
            return 1
        room = needs.smc2_room(population.run.belief, len(devices.pool()) if steps.may_split else 1)
        if population.acceptance_rate() >= self.min_acceptance or room < 2:
            return 1
        if (r := steps.rerun_acceptance(population)) >= max(_TOO_NOISY, self.min_acceptance):
            return 1
        return 4 if r < _FAR_TOO_NOISY and room >= 4 else 2

    def is_finished(self, state: _Round) -> Array:
        return self.steps.is_finished(state.population)

    def progress(self, state: _Round) -> RunProgress:
        population, timeline = state.population, self.steps.problem.call.timeline
        return along_rows(population.seen, timeline.length, population.run)


class _Paused(eqx.Module):
    """What a later call needs to take in more rows."""

    population: Population
    data: Data
    end: FilterState
    bound: int = eqx.field(static=True)
    """An upper bound on the number of rows, which under `vmap` may differ between series."""
    size: int | None = eqx.field(static=True)


def _series(data: Data, state: _Paused | None, bound: int) -> Data:
    """Every row so far, padded to a power of two so that a growing series seldom compiles again."""
    capacity = max(_MIN_CAPACITY, 2 ** (bound - 1).bit_length())
    if state is None:
        return _padded_to(data, capacity)
    state.end.timeline(data)  # This refuses rows that do not come later.
    return _joined(state.data, data, capacity)


_padded_to, _joined = filter_jit(padded_to), filter_jit(joined)


def _sized(steps: SMC2Steps, size: int | None) -> SMC2Steps:
    algorithm = steps.problem.call.algorithm
    if size is None or not isinstance(algorithm, FeynmanKacFilter):
        return steps
    return dataclasses.replace(
        steps, problem=steps.problem.using(algorithm=algorithm.resized(size))
    )


def _resumed(steps: SMC2Steps, state: _Paused) -> SMC2Steps:
    """The steps of a resumed run, with the size that the filter had grown to."""
    grown = _sized(steps, state.size)
    is_larger = (steps.num_particles or 0) > (state.size or 0)
    fresh = None if is_larger else eqx.filter_eval_shape(lambda: shards.whole(grown.init()))
    require_resumable(state.population, fresh, "filter, `num_theta`, `move`")
    return grown


@filter_jit
def _result(
    steps: SMC2Steps, population: Population, log: Log, before: Array, rows: Timeline
) -> CloudPosterior:
    call = steps.problem.call
    keys = per_particle(derive(call.key, Stream.SAVED), steps.num_theta)
    particles = population.run.belief.particles
    draw = over_filters(lambda key, one: first(one.filtered.run.belief.draw(key, 1)), particles)
    states = draw(keys, particles)
    return result_of(
        steps.problem,
        population.run,
        laws.cast(states, laws.any_state(call.model, call.timeline)),
        history=log.history.part(before, rows.num_rows, rows.length),
        num_failed=population.failed,
        num_impossible=population.impossible,
        state=None,
        _method="SMC2",
    )


def _warn_if_unreliable(population: Population) -> None:
    if population.failed:
        warn(
            f"The model gave NaN or +inf at {int(population.failed):,} values of the parameters, "
            "which were given no weight, so the results miss that region. Constrain the "
            f"parameters, or use a less vague prior. {CAUSES}",
            MonteCarloWarning,
        )
    leaves = jax.tree.leaves(population.run.belief.particles.position)
    # An integer parameter may rightly stay at one value.
    if population.least_mixing < _POOR_MIXING and all(map(eqx.is_inexact_array, leaves)):
        warn(
            "At some row the moves were stuck, so the results may rest on few values of the "
            "parameters. Raise the filter's particles, `max_particles` or `num_moves`.",
            MonteCarloWarning,
        )
