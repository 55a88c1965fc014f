"""Running a filter forwards, and then making a backward pass over its history.

A history that is too large to store is checkpointed. The forward pass keeps the filter's state at
the start of each segment, and the backward pass runs each segment again before it goes through it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from motes import native
from motes.core.timeline import Row
from motes.engine.feynman_kac import Selection
from motes.engine.scan import Run, StepResult, advance, over_rows
from motes.filters.base import Filter
from motes.filters.call import Call
from motes.runtime import memory

Carry = TypeVar("Carry")

HISTORY_BUDGET = 2**27
"""The most bytes of history to store whole. A longer history costs a second run of the filter."""


class Record(NamedTuple):
    """The filter's history at one time step. Parts that nothing reads are not stored."""

    before: Any
    """The filter's belief before the step."""
    selection: Selection
    log_weights: Float[Array, " particles"]
    """The log-weights after the step, scaled so that the weights average 1."""
    noise: Float[Array, "particles noise"] | None
    """The standard normal draws that gave the particles, if the filter chose them."""
    detail: Any = None
    """What a filter with no particles gave as the `detail` of its step."""

    @classmethod
    def of(cls, algorithm: Filter, before: Any, outcome: StepResult) -> "Record":
        if not algorithm.has_particles:
            nothing: Any = None
            return cls(before, nothing, nothing, nothing, algorithm.recorded(before, outcome))
        log_weights = outcome.belief.weights.log_relative()
        return cls(before, outcome.detail.selection, log_weights, outcome.detail.noise)


def _segment_length(call: Call, record: Record) -> int:
    """The rows in a segment: all if the history is within budget, otherwise at least sqrt(T)."""
    num_rows = call.timeline.num_rows
    # A backward pass reads the cloud either before resampling or after it, so only one is stored.
    row_bytes = memory.size_of(record if record.selection is None else record._replace(before=None))
    length = min(max(HISTORY_BUDGET // row_bytes, math.isqrt(num_rows)), num_rows)
    num_segments = -(-num_rows // length)
    memory.require(
        row_bytes * (length + num_segments),
        f"Walking back through {num_rows:,} rows of this filter",
        "Lower `num_particles`.",
        arguments=call,
    )
    return -(-num_rows // num_segments)


def backward_pass(
    call: Call,
    start: Callable[[Run, Record], Carry],
    visit: Callable[[Call, Carry, Row, Record], tuple[Carry, PyTree]],
) -> tuple[Run, Carry, PyTree]:
    """Run the filter, and then scan `visit` over its history from the last row to the first.

    It returns the finished run, the final carry, and the stacked outputs of `visit`. `start` gives
    the first carry from the finished run and the shapes of a record. `visit` is given the planned
    call.
    """
    # Compiled as one, the two passes keep the history in memory that is already mapped.
    return native.run(partial(_forward_backward, call, start, visit), lanes=call.lanes)


def _forward_backward(
    call: Call,
    start: Callable[[Run, Record], Carry],
    visit: Callable[[Call, Carry, Row, Record], tuple[Carry, PyTree]],
) -> tuple[Run, Carry, PyTree]:
    timeline, first = call.timeline, call.init()
    call = call.planned(first)

    def record(run: Run, row: Row, _: None) -> tuple[Run, Record]:
        after, outcome = advance(call.step, run, row)
        return after, Record.of(call.algorithm, run.belief, outcome)

    def forwards(run: Run, span: tuple[Array, int] | None) -> tuple[Run, Record]:
        return over_rows(record, run, timeline, span=span, lanes=call.lanes)

    def backwards(carry: Carry, history: Record, span: tuple[Array, int] | None) -> tuple:
        return over_rows(
            lambda *arguments: visit(call, *arguments),
            carry,
            timeline,
            span=span,
            stored=history,
            reverse=True,
            lanes=call.lanes,
        )

    shapes = jax.eval_shape(lambda: record(first, timeline.row(0), None)[1])
    length = _segment_length(call, shapes)
    if length == timeline.num_rows:
        run, history = forwards(first, None)
        return run, *backwards(start(run, shapes), history, None)

    def checkpoint_segment(run: Run, position: Array) -> tuple[Run, Run]:
        return forwards(run, (position, length))[0], run

    def reverse_segment(carry: Carry, saved: tuple[Array, Run]) -> tuple[Carry, PyTree]:
        position, checkpoint = saved
        span = (position, length)
        _, segment = forwards(checkpoint, span)
        return backwards(carry, segment, span)

    positions = jnp.arange(0, timeline.num_rows, length)
    run, checkpoints = lax.scan(checkpoint_segment, first, positions)
    carry, outputs = lax.scan(
        reverse_segment, start(run, shapes), (positions, checkpoints), reverse=True
    )
    return run, carry, jax.tree.map(lambda x: lax.collapse(x, 0, 2)[: timeline.num_rows], outputs)
