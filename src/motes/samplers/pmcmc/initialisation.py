"""Finding the posterior, and the scale of each entry, ahead of a warm-up.

Chains try the model's own values and draws from the prior, and then move one entry at a time. Each
entry has a step size of its own, so units that differ by many orders are found in tens of steps.
None of this leaves the posterior invariant, and none of it is kept.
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
from motes.runtime.sharding import sharded_map
from motes.runtime.tracing import select
from motes.samplers.base import Problem
from motes.samplers.priors import Position

_NUM_TRIALS = 10
# Far from the posterior an estimate is so noisy that a lucky one would hold a chain for ever.
_REFRESH_EVERY = 4
_RATE, _GAIN = 0.44, 1.5
# A chain this far below the best, and two more for each entry, is in no mode that matters.
_MARGIN = 15


class Initialised(NamedTuple):
    points: Point
    scales: Float[Array, " size"]
    """Of each entry, given the others."""
    status: Status


def _merit(points: Point) -> Array:
    return jnp.where(points.log_density < jnp.inf, points.log_density, -jnp.inf)


def rescued(points: Point) -> Point:
    """With the best chain in place of any that lags far behind."""
    merit = _merit(points)
    size = positions.size_of(points.position) // len(merit)
    lags = merit < merit.max() - (_MARGIN + 2 * size)
    return take(points, jnp.where(lags, jnp.argmax(merit), jnp.arange(len(merit))))


def initialise(
    problem: Problem,
    evaluate: Callable[[PRNGKeyArray, Position], Point],
    key: PRNGKeyArray,
    num_chains: int,
    num_steps: Int32[Array, ""],
) -> Initialised:
    """At least one step. What `evaluate` adds to a point must have the filter's `status`."""
    parameterisation, is_estimate = problem.parameterisation, problem.call.algorithm.is_random
    origin, num_steps = parameterisation.origin(), jnp.maximum(num_steps, 1)
    size = positions.size_of(origin)

    def one(step: Array, log_scales: Array, key: PRNGKeyArray, chain: Array, old: Point) -> tuple:
        drawn, valid = parameterisation.draw(derive(key, Stream.STARTS))
        is_trial = (step < jnp.clip(num_steps // 4, 1, _NUM_TRIALS)) | (_merit(old) == -jnp.inf)
        refreshes = is_estimate & (step % _REFRESH_EVERY == _REFRESH_EVERY - 1)
        turn = step - is_estimate * (step // _REFRESH_EVERY)
        entry = (jnp.arange(size) == (turn + chain) % max(size, 1)) & ~is_trial & ~refreshes
        position = select(is_trial, select((step > 0) | (chain > 0), drawn, origin), old.position)
        if size:
            jump = entry * draws.normal(key, (size,), float) * walk_length(1, log_scales)
            position = positions.shifted(derive(key, Stream.PART), position, jump)
        new = evaluate(derive(key, Stream.TARGET), lax.optimization_barrier(position))
        walked, report = accept(key, old, new, 0)
        is_better = ((_merit(new) > _merit(old)) & valid) | (step == 0)
        is_fresh = refreshes & (_merit(new) > -jnp.inf)
        point = select(is_trial, select(is_better, new, old), select(is_fresh, new, walked))
        return point, entry, entry * (report.acceptance - _RATE)

    def visit(step: Array, state: tuple[Point, Array]) -> tuple[Point, Array]:
        points, log_scales = state
        keys = per_particle(derive(key, Stream.STARTS, step), num_chains)
        points, tried, pushes = sharded_map(partial(one, step, log_scales), problem.call.lanes)(
            keys, jnp.arange(num_chains), points
        )
        gain = _GAIN * jnp.minimum(1, 0.2 + 2 * (1 - step / num_steps))
        log_scales += gain * pushes.sum(0) / jnp.sqrt(jnp.maximum(tried.sum(0), 1))
        return select(step == num_steps // 2, rescued(points), points), log_scales

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, key, origin))
    points = jax.tree.map(lambda leaf: lax.broadcast(leaf, (num_chains,)), blank)
    points, log_scales = lax.fori_loop(
        jnp.int32(0), num_steps, visit, (points, jnp.full(size, -1, float))
    )
    points = rescued(points)
    # Chains that found nothing still stand where they began.
    status = take(points.extra.status, 0).after(Fault.BOUND, 0)
    kind = fault_if(_merit(points).max() == -jnp.inf, status.kind)
    return Initialised(points, jnp.exp(log_scales), Status.clean().after(kind, status.step))
