"""The verb `filter`."""

import dataclasses
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from motes.core import options
from motes.core.model import Model
from motes.core.results import Result, tree_columns
from motes.core.timeline import Clock, Timeline
from motes.engine.scan import Outcome, Run, run_filter
from motes.engine.status import Fault, Status
from motes.filters.base import Algorithm
from motes.filters.call import Call
from motes.runtime import memory
from motes.runtime.tracing import concrete, refuse_derivatives


@final
class FilterState(eqx.Module):
    """Where a filter stopped. Pass it as `state=` to carry on; its contents are private."""

    run: Run
    clock: Clock
    key: PRNGKeyArray


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FilterResult(Result):
    """What a filter found. Row t of each array has seen observation t."""

    log_likelihood: Float[Array, ""]
    """Of everything seen so far, what came before `state=` included."""
    log_likelihood_increments: Float[Array, " time"]
    mean: PyTree
    variance: PyTree
    ess: Float[Array, " time"] | None
    """The effective sample size before resampling; None for a filter with no particles."""
    status: Status
    state: FilterState

    def _is_batched(self) -> bool:
        return np.ndim(self.log_likelihood) > 0

    def _headline(self) -> str:
        headline = f"Filter: log-likelihood {self.log_likelihood:.3f}"
        return headline if self.status.ok else f"{headline}\n{self.status.message}"

    def _columns(self) -> dict[str, np.ndarray]:
        columns = tree_columns("mean", self.mean) | tree_columns("variance", self.variance)
        increments = {"log_likelihood_increment": np.asarray(self.log_likelihood_increments)}
        return columns | tree_columns("ess", self.ess) | increments


def filter(
    model: Model,
    data: Any,
    algorithm: Algorithm | None = None,
    *,
    key: PRNGKeyArray | None = None,
    state: FilterState | None = None,
) -> FilterResult:
    """Estimate the state at each step, given the observations up to it.

    To differentiate a particle filter's log-likelihood, use `motes.log_likelihood`.

    Args:
        model: The state-space model.
        data: A series, a frame or a `motes.Data`.
        algorithm: `ParticleFilter()` by default.
        key: Needed by a random algorithm, unless `state` is given.
        state: From an earlier result, to carry on with later rows. It holds the first call's key,
            which takes the place of `key`, so a series filtered in pieces equals the whole.

    Raises:
        ModelError: If the model gives NaN or `+inf`. Under `jit` or `vmap`, see `status` instead.
    """
    if state is not None:
        key = options.instance(state, FilterState, "state", "an earlier result's `.state`").key
    call = Call.of(model, data, algorithm, key)
    labels = call.timeline.data.labels
    if state is not None:
        call = call._replace(timeline=_resumed(call.timeline, state))
    result = _filter(call, None if state is None else state.run)
    call.report(result.status)
    return result.labelled(labels)


def _resumed(timeline: Timeline, state: FilterState) -> Timeline:
    if timeline.data.start is not None:
        raise ValueError("`state` already says where the run starts. Drop `start` from the data.")
    timeline = Timeline(timeline.data, state.clock)
    gap = None if timeline.data.times is None else concrete(timeline.row(0).step.dt)
    if gap is not None and gap <= 0:
        raise ValueError(
            "`data` begins no later than the last row that `state` has seen. Pass only newer rows."
        )
    return timeline


def _require_match(run: Run, fresh: Run) -> None:
    def layout(tree: PyTree) -> PyTree:
        return jax.tree.structure(tree), [(a.shape, a.dtype) for a in jax.tree.leaves(tree)]

    if layout(run) != layout(fresh):
        raise ValueError(
            "`state` comes from another algorithm, number of particles, kind of state or "
            "precision. Resume with those of the call that made it."
        )


@eqx.filter_jit
def _filter(call: Call, run: Run | None) -> FilterResult:
    if call.algorithm.is_random:
        call, run = refuse_derivatives(
            (call, run),
            "Derivatives of a particle filter's results would ignore resampling, and be biased. "
            "Differentiate motes.log_likelihood, or pass the model through jax.lax.stop_gradient.",
        )
    fresh = call.begin()
    if run is not None:
        _require_match(run, fresh)

    def keep(run: Run, outcome: Outcome) -> PyTree:
        failed = run.status.is_error()
        increment = jnp.where(outcome.fault == Fault.NONE, outcome.increment, -jnp.inf)
        kept = (increment, call.algorithm.summarize(run.belief))
        return jax.tree.map(lambda leaf: jnp.where(failed, jnp.nan, leaf), kept)

    row_size = memory.size_of(jax.eval_shape(call.algorithm.summarize, fresh.belief))
    memory.require(
        row_size * call.timeline.num_rows,
        f"Keeping means and variances for {call.timeline.num_rows:,} rows",
        "Filter the series in pieces with `state=`, or use motes.log_likelihood.",
        arguments=call,
    )
    run, (increments, (mean, variance, ess)) = run_filter(
        call.step, run or fresh, call.timeline, keep=keep
    )
    state = FilterState(run, call.timeline.end(), call.key)
    return FilterResult(run.log_likelihood(), increments, mean, variance, ess, run.status, state)
