"""Running a filter forwards, and then back through what it left behind."""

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
from motes.engine.step import StepInfo
from motes.filters.call import Call
from motes.gaussian.backward import BackwardKernel
from motes.gaussian.normal import Gaussian
from motes.runtime import memory

Carry = TypeVar("Carry")

HISTORY_BUDGET = 2**27
"""Bytes of history to store. A longer one is rebuilt in segments, which costs one more filter."""


class Record(NamedTuple):
    """What a filter left behind at one step. Parts that nothing reads are not stored."""

    before: Any
    """The belief ahead of the step."""
    selection: Selection
    log_weights: Float[Array, " particles"]
    """After the step, scaled so that the weights average 1."""
    noise: Float[Array, "particles noise"] | None
    """The normals behind the particles, if the filter chose them."""
    kernel: Any = None
    """A Gaussian filter's `BackwardKernel`."""

    @classmethod
    def of(cls, before: Any, outcome: StepResult) -> "Record":
        """An exact filter leaves its belief, and a Gaussian one also its way back."""
        if not isinstance(outcome.detail, StepInfo):
            nothing: Any = None
            kernel = (
                BackwardKernel.of(before, outcome.detail) if isinstance(before, Gaussian) else None
            )
            return cls(before, nothing, nothing, nothing, kernel)
        log_weights = outcome.belief.weights.log_relative()
        return cls(before, outcome.detail.selection, log_weights, outcome.detail.noise)


def _segment_length(call: Call, record: Record) -> int:
    """All rows if their history is within budget, and otherwise no fewer than sqrt(T)."""
    num_rows = call.timeline.num_rows
    # A walk reads the cloud either before resampling or after it.
    each = memory.size_of(record if record.selection is None else record._replace(before=None))
    length = min(max(HISTORY_BUDGET // each, math.isqrt(num_rows)), num_rows)
    count = -(-num_rows // length)
    memory.require(
        each * (length + count),
        f"Walking back through {num_rows:,} rows of this filter",
        "Lower `num_particles`.",
        arguments=call,
    )
    return -(-num_rows // count)


def walk_back(
    call: Call,
    start: Callable[[Run, Record], Carry],
    visit: Callable[[Call, Carry, Row, Record], tuple[Carry, PyTree]],
) -> tuple[Run, Carry, PyTree]:
    """The finished run, the carry once the first row is visited, and what each visit kept.

    `start` is given the finished run and the shapes of a record, and `visit` the planned call.
    """
    # Compiled as one, the two passes keep the history in memory that is already mapped.
    return native.run(partial(_there_and_back, call, start, visit), lanes=call.lanes)


def _there_and_back(
    call: Call,
    start: Callable[[Run, Record], Carry],
    visit: Callable[[Call, Carry, Row, Record], tuple[Carry, PyTree]],
) -> tuple[Run, Carry, PyTree]:
    timeline, first = call.timeline, call.begin()
    call = call.planned(first)

    def record(run: Run, row: Row, _: None) -> tuple[Run, Record]:
        after, outcome = advance(call.step, run, row)
        return after, Record.of(run.belief, outcome)

    def forwards(run: Run, span: tuple[Array, int] | None) -> tuple[Run, Record]:
        return over_rows(record, run, timeline, span=span, lanes=call.lanes)

    def backwards(carry: Carry, history: Record, span: tuple[Array, int] | None) -> tuple:
        return over_rows(
            lambda *own: visit(call, *own),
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

    def ahead(run: Run, position: Array) -> tuple[Run, Run]:
        return forwards(run, (position, length))[0], run

    def back(carry: Carry, saved: tuple[Array, Run]) -> tuple[Carry, PyTree]:
        span = (saved[0], length)
        return backwards(carry, forwards(saved[1], span)[1], span)

    positions = jnp.arange(0, timeline.num_rows, length)
    run, checkpoints = lax.scan(ahead, first, positions)
    carry, kept = lax.scan(back, start(run, shapes), (positions, checkpoints), reverse=True)
    return run, carry, jax.tree.map(lambda x: lax.collapse(x, 0, 2)[: timeline.num_rows], kept)
