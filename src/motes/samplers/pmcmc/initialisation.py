"""Starting points for particle MCMC, and a scale for each entry of θ, found before the warm-up.

Each chain first keeps the best of a few trials: draws from the prior and, for the first chain, the
model's own values. It then takes Metropolis steps in one entry j at a time:

    θ'_j     = θ_j + 2.38 s_j e,    e ~ N(0, 1)
    log s_j += gain * (acceptance probability - 0.44)

Each entry has its own s_j, which the chains share, so scales that differ by many orders of
magnitude are found in tens of steps. A noisy likelihood is estimated again at every fourth step,
and chains far below the best restart from it. None of this leaves the posterior invariant, and
none of these draws is kept.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32, PRNGKeyArray

from motes.engine.status import Fault, Status, fault_if
from motes.mcmc import positions
from motes.mcmc.base import Point, accept
from motes.mcmc.metropolis import walk_length
from motes.numerics import draws
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, derive, per_particle
from motes.numerics.small import apply
from motes.priors.parameterisation import Position
from motes.runtime.sharding import sharded_map
from motes.runtime.tracing import select
from motes.samplers.base import InferenceProblem
from motes.samplers.pmcmc.pilot import Laplace

_NUM_TRIALS = 10
# Far from the posterior an estimate is so noisy that a lucky one would hold a chain for ever.
_REFRESH_EVERY = 4
_TARGET_ACCEPTANCE, _GAIN = 0.44, 1.5
# A chain whose log-density is below the best by this, plus 2 for each entry, is in no mode that
# matters.
_MARGIN = 15


class Initialised(NamedTuple):
    points: Point
    scales: Float[Array, " size"]
    """The posterior standard deviation of each entry given the others, roughly."""
    status: Status


def _log_pi(points: Point) -> Array:
    """The log-posterior of each point, with NaN and `+inf` counted as `-inf`."""
    return jnp.where(points.log_density < jnp.inf, points.log_density, -jnp.inf)


def replace_outliers(points: Point) -> Point:
    """The points, with the best in place of any whose log-density is far below it."""
    log_pi = _log_pi(points)
    size = positions.size_of(points.position) // len(log_pi)
    is_outlier = log_pi < log_pi.max() - (_MARGIN + 2 * size)
    return take(points, jnp.where(is_outlier, jnp.argmax(log_pi), jnp.arange(len(log_pi))))


def initialise(
    problem: InferenceProblem,
    evaluate: Callable[[PRNGKeyArray, Position], Point],
    key: PRNGKeyArray,
    num_chains: int,
    num_steps: Int32[Array, ""],
    laplace: Laplace | None = None,
) -> Initialised:
    """Take at least one step. The `extra` of a point from `evaluate` must have a `status`.

    Given a Laplace approximation, its mean and its draws are the trials.
    """
    parameterisation, is_estimate = problem.parameterisation, problem.call.algorithm.is_random
    origin, num_steps = parameterisation.origin(), jnp.maximum(num_steps, 1)
    size = positions.size_of(origin)
    origin = origin if laplace is None else positions.unflatten(laplace.mean, origin)

    def draw_trial(key: PRNGKeyArray) -> tuple[Position, Array]:
        if laplace is None:
            return parameterisation.draw(key)
        shift = apply(laplace.root, draws.normal(key, (size,), float))
        return positions.shifted(key, origin, shift), jnp.array(True)

    def step_chain(
        step: Array, log_scales: Array, key: PRNGKeyArray, chain: Array, old: Point
    ) -> tuple:
        drawn, valid = draw_trial(derive(key, Stream.STARTS))
        is_trial = (step < jnp.clip(num_steps // 4, 1, _NUM_TRIALS)) | (_log_pi(old) == -jnp.inf)
        refreshes = is_estimate & (step % _REFRESH_EVERY == _REFRESH_EVERY - 1)
        num_moves = step - is_estimate * (step // _REFRESH_EVERY)
        entry = (jnp.arange(size) == (num_moves + chain) % max(size, 1)) & ~is_trial & ~refreshes
        position = select(is_trial, select((step > 0) | (chain > 0), drawn, origin), old.position)
        if size:
            jump = entry * draws.normal(key, (size,), float) * walk_length(1, log_scales)
            position = positions.shifted(derive(key, Stream.PART), position, jump)
        new = evaluate(derive(key, Stream.TARGET), lax.optimization_barrier(position))
        moved, report = accept(key, old, new, 0)
        is_better = ((_log_pi(new) > _log_pi(old)) & valid) | (step == 0)
        takes_estimate = refreshes & (_log_pi(new) > -jnp.inf)
        point = select(is_trial, select(is_better, new, old), select(takes_estimate, new, moved))
        return point, entry, entry * (report.acceptance - _TARGET_ACCEPTANCE)

    def step_all(step: Array, state: tuple[Point, Array]) -> tuple[Point, Array]:
        points, log_scales = state
        keys = per_particle(derive(key, Stream.STARTS, step), num_chains)
        points, tried, updates = sharded_map(
            partial(step_chain, step, log_scales), problem.call.lanes
        )(keys, jnp.arange(num_chains), points)
        gain = _GAIN * jnp.minimum(1, 0.2 + 2 * (1 - step / num_steps))
        log_scales += gain * updates.sum(0) / jnp.sqrt(jnp.maximum(tried.sum(0), 1))
        return select(step == num_steps // 2, replace_outliers(points), points), log_scales

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, key, origin))
    points = jax.tree.map(lambda leaf: lax.broadcast(leaf, (num_chains,)), blank)
    points, log_scales = lax.fori_loop(
        jnp.int32(0), num_steps, step_all, (points, jnp.full(size, -1, float))
    )
    points = replace_outliers(points)
    # If no point had a finite density, the first chain is still at the model's own values.
    status = take(points.extra.status, 0).after(Fault.BOUND, 0)
    kind = fault_if(_log_pi(points).max() == -jnp.inf, status.kind)
    return Initialised(points, jnp.exp(log_scales), Status.clean().after(kind, status.step))
