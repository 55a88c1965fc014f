"""The loop that runs any filter along a series, and keeps its log-likelihood and its status.

Each step gives an increment, which is log p(y_t | y_{1:t-1}) or an estimate of it. The increments
are added by compensated summation (Kahan 1965), because a plain float32 sum would drift.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int32, PyTree

from motes import accelerator, native
from motes.core.timeline import Row, Timeline
from motes.distributions.base import any_observed
from motes.engine.status import Fault, Status, fault_if

Belief = TypeVar("Belief")
Detail = TypeVar("Detail")
Carry = TypeVar("Carry")


class StepResult(NamedTuple, Generic[Belief, Detail]):
    """The result of one step of a filter: its new belief and its log-likelihood increment."""

    belief: Belief
    increment: Float[Array, ""] | Any = 0.0
    """log p(y_t | y_{1:t-1}), or its estimate. It is `-inf` after a collapse."""
    fault: Int32[Array, ""] | Any = Fault.NONE
    detail: Detail | Any = None
    """Whatever else a smoother needs of the step."""


class Run(NamedTuple, Generic[Belief]):
    """The state of a filter part-way along a series."""

    belief: Belief
    total: Float[Array, ""]
    compensation: Float[Array, ""]
    """Kahan's compensation: the amount that rounding has added to `total`."""
    status: Status

    @classmethod
    def of(cls, belief: Any, fault: ArrayLike = Fault.NONE) -> "Run":
        """The state of a run before its first row."""
        return cls(belief, jnp.zeros(()), jnp.zeros(()), Status.clean().after(fault, 0))

    def log_likelihood(self) -> Float[Array, ""]:
        return self.status.mask(self.total - self.compensation)

    def after(self, outcome: StepResult, index: ArrayLike) -> "Run":
        term = jnp.where(outcome.fault == Fault.NONE, outcome.increment, 0) - self.compensation
        total = self.total + term
        compensation = lax.stop_gradient(
            jnp.where(jnp.isfinite(total), (total - self.total) - term, 0)
        )
        return Run(outcome.belief, total, compensation, self.status.after(outcome.fault, index))

    def failed_if(self, condition: ArrayLike, fault: ArrayLike, index: ArrayLike) -> "Run":
        """The run with this fault at this step, if the condition holds and it has had no other."""
        return self._replace(status=self.status.after(fault_if(condition, fault), index))


def over_rows(
    visit: Callable[[Carry, Row, PyTree], tuple[Carry, PyTree]],
    carry: Carry,
    timeline: Timeline,
    *,
    span: tuple[ArrayLike, int] | None = None,
    stored: PyTree = None,
    reverse: bool = False,
    lanes: int | None = None,
) -> tuple[Carry, PyTree]:
    """`lax.scan` of `visit(carry, row, stored_for_row)`. Padding is skipped, and yields zeros.

    `span` is the first position and the number of rows, which may run past the end. With `lanes`,
    the number of particles, a CPU may run the loop as vector code.
    """
    first, count = span or (0, timeline.num_rows)

    def body(state: tuple[Array, Carry], item: PyTree) -> tuple[tuple[Array, Carry], PyTree]:
        position, carry = state
        row = timeline.row(accelerator.row_of_loop(position))

        def visit_row() -> tuple[Carry, PyTree]:
            return visit(carry, row, item)

        if span is None and not timeline.is_padded:
            carry, outputs = visit_row()
        else:
            compiled = jax.jit(visit_row)  # so that it is traced once for its shapes and its branch
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(compiled)[1])
            carry, outputs = lax.cond(position < timeline.length, compiled, lambda: (carry, blank))
        return (position + (-1 if reverse else 1), carry), outputs

    position = jnp.asarray(first, jnp.int32) + (count - 1 if reverse else 0)
    loop = partial(lax.scan, body, (position, carry), stored, length=count, reverse=reverse)
    (_, carry), outputs = native.run(loop, lanes=lanes)
    return carry, outputs


def advance(
    step: Callable[[Belief, Row], StepResult], run: Run[Belief], row: Row
) -> tuple[Run[Belief], StepResult]:
    """Take one step, and add its increment and its fault to the run."""
    outcome = step(run.belief, row)
    # A row with nothing observed adds exactly 0, and not the rounding in its weights.
    outcome = outcome._replace(increment=jnp.where(any_observed(row.y), outcome.increment, 0))
    return run.after(outcome, row.step.index), outcome


def run_filter(
    step: Callable[[Belief, Row], StepResult],
    run: Run[Belief],
    timeline: Timeline,
    *,
    keep: Callable[[Run[Belief], StepResult], PyTree] = lambda run, outcome: None,
    span: tuple[ArrayLike, int] | None = None,
    lanes: int | None = None,
) -> tuple[Run[Belief], PyTree]:
    """Take a step for each row, and stack what `keep` picks from each."""

    def visit(run: Run[Belief], row: Row, _: None) -> tuple[Run[Belief], PyTree]:
        run, outcome = advance(step, run, row)
        return run, keep(run, outcome)

    return over_rows(visit, run, timeline, span=span, lanes=lanes)
