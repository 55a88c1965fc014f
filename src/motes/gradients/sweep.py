"""Running a particle filter forwards, and a gradient estimator back through its history."""

import functools
import math
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Int32, PyTree

from motes.core import laws
from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.distributions.base import Draw, Scalar, all_of
from motes.engine.scan import Outcome, Run, over_rows, run_filter
from motes.filters.call import Call
from motes.filters.clouds import ParticleAlgorithm
from motes.gradients.base import Gradient, Record, pairing, real_part
from motes.gradients.survey import Subject, Survey, essential_leaves
from motes.kernels.ancestors import take
from motes.runtime import memory

HISTORY_BUDGET = 2**27
"""Bytes of history to store. A longer one is rebuilt in segments, which costs one more filter."""


class Score(NamedTuple):
    """Derivatives in the model and the series, with None for leaves that were not asked for."""

    model: Model
    timeline: Timeline
    failed_at: Int32[Array, ""]
    """The first step whose term was not finite, or -1."""


class _Carry(NamedTuple):
    trace: PyTree
    total: Model
    failed_at: Int32[Array, ""]
    noise: Array | None
    """Of the row last visited."""


def _record(run: Run, outcome: Outcome) -> Record:
    return Record(outcome.detail.selection, run.belief.weights.log_relative(), outcome.detail.noise)


def _segment_length(call: Call, run: Run, noise: PyTree) -> int:
    """All rows if their history is within budget, and otherwise no fewer than sqrt(T)."""
    num_rows = call.timeline.num_rows
    weights = run.belief.weights.log
    each = memory.size_of((run.belief.particles, weights, weights, weights, noise))
    length = min(max(HISTORY_BUDGET // each, math.isqrt(num_rows)), num_rows)
    count = -(-num_rows // length)
    memory.require(
        each * (length + count),
        f"A gradient over {num_rows:,} rows with {len(weights):,} particles",
        "Lower `num_particles`.",
        arguments=call,
    )
    return -(-num_rows // count)


def sweep(gradient: Gradient, call: Call, survey: Survey, free: Subject) -> tuple[Run, Score]:
    """The finished run, and the score in the leaves of `free` that are not None."""
    timeline = call.timeline
    free_model, free_timeline = free
    wants_rows = bool(jax.tree.leaves(free_timeline))

    def note_failure(failed_at: Array, terms: PyTree, index: ArrayLike) -> Array:
        finite = all_of(map(jnp.isfinite, essential_leaves(terms, survey.essential)))
        return jnp.where(finite, failed_at, index)

    def visit(carry: _Carry, row: Row, record: Record) -> tuple[_Carry, PyTree]:
        term = gradient.retreat(call, carry.trace, record, row)
        given = (call.model, row, term.states)
        moving = (free_model, real_part(row), real_part(term.states))
        in_model, in_row, in_states = jax.grad(
            lambda moving: term.objective(*eqx.combine(moving, given))
        )(moving)
        in_row = in_row if wants_rows else None
        failed_at = note_failure(carry.failed_at, (in_model, None), row.step.index)
        total = jax.tree.map(jnp.add, carry.total, in_model)
        return _Carry(term.resume(in_states), total, failed_at, record.noise), in_row

    def start(run: Run) -> _Carry:
        zeros = jax.tree.map(jnp.zeros_like, free_model)
        noise = jax.tree.map(jnp.zeros_like, shapes.noise)
        return _Carry(gradient.start(call, survey, run.belief), zeros, jnp.int32(-1), noise)

    first = call.begin()
    call = call.planned(first)
    shapes = jax.eval_shape(lambda: call.step(first.belief, timeline.row(0)).detail)
    length = _segment_length(call, first, shapes.noise)
    forwards = functools.partial(run_filter, call.step, in_branch=call.in_branch(first))
    if length == timeline.num_rows:
        run, history = forwards(first, timeline, keep=_record)
        carry, in_rows = over_rows(visit, start(run), timeline, stored=history, reverse=True)
    else:

        def ahead(run: Run, position: Array) -> tuple[Run, Run]:
            return forwards(run, timeline, span=(position, length))[0], run

        def back(carry: _Carry, saved: tuple[Array, Run]) -> tuple[_Carry, PyTree]:
            span = (saved[0], length)
            _, history = forwards(saved[1], timeline, keep=_record, span=span)
            return over_rows(visit, carry, timeline, span=span, stored=history, reverse=True)

        positions = jnp.arange(0, timeline.num_rows, length)
        run, checkpoints = lax.scan(ahead, first, positions)
        carry, in_rows = lax.scan(back, start(run), (positions, checkpoints), reverse=True)
        in_rows = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[: timeline.num_rows], in_rows)

    def remainder(free: Subject) -> Scalar:
        model, series = eqx.combine(free, (call.model, timeline))
        algorithm = cast(ParticleAlgorithm, call.algorithm)

        def redraw(slots: Array) -> Draw:
            return algorithm.first_draws(model, series, call.key, slots, take(carry.noise, slots))

        objective = gradient.opening(carry.trace, laws.initial(model, series.opening()), redraw)
        if not wants_rows:
            return objective
        return objective + pairing(in_rows, jax.vmap(series.row)(jnp.arange(series.num_rows)))

    in_model, in_timeline = jax.grad(remainder)(free)
    earliest = jnp.maximum(carry.failed_at, 0)
    failed_at = note_failure(carry.failed_at, (in_model, in_timeline), earliest)
    return run, Score(jax.tree.map(jnp.add, carry.total, in_model), in_timeline, failed_at)
