"""The function `filter`, which runs any filtering algorithm over a series, and its result."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree

from motes import accelerator
from motes.core import options
from motes.core.data import Data, as_data, matched, replaced
from motes.core.model import Model
from motes.core.naming import Columns, of_inputs
from motes.core.parameters import checked
from motes.core.results import Result, by_level, columns_of, tree_columns
from motes.core.timeline import Clock, Row, Timeline
from motes.core.verbs import verb
from motes.distributions.base import mark_invalid
from motes.engine.lineage import Lineage, MonteCarloVariance
from motes.engine.scan import Run, advance, over_rows
from motes.engine.status import Fault, Status
from motes.engine.weights import Cloud, Weights
from motes.filters import degeneracy
from motes.filters.base import Filter
from motes.filters.call import Call, FilterGradient, checked_gradient
from motes.filters.saving import Save, checked_save, extras, require_differentiable
from motes.runtime import needs
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import concrete

_Carry = tuple[Run, Lineage | None]
Tree = TypeVar("Tree")


@final
class FilterState(eqx.Module):
    """Where a filter stopped. Pass it as `state=` to carry on. Only its cloud is public."""

    run: Run
    clock: Clock
    key: PRNGKeyArray
    lineage: Lineage | None
    last_gap: Float[Array, ""] | None
    """The interval between the last two times, if the rows had times."""
    had_inputs: bool = eqx.field(static=True)
    columns: Columns = eqx.field(static=True, default=())

    @classmethod
    def after(cls, call: Call, run: Run, lineage: Lineage | None) -> "FilterState":
        """The state after the last row of this call."""
        timeline, data = call.timeline, call.timeline.data
        gap = None if data.times is None else timeline.row(timeline.length - 1).step.dt
        return cls(run, timeline.end(), call.key, lineage, gap, data.inputs is not None)

    def _cloud(self) -> Cloud:
        if type(belief := self.run.belief) is not Cloud:
            raise AttributeError(
                "This filter holds normal laws, and no cloud of states. Read the result's `mean` "
                "and `variance`, or use ParticleFilter()."
            )
        return belief

    @property
    def particles(self) -> PyTree:
        """The states after the last row, along the first axis of each leaf."""
        return self._cloud().particles

    @property
    def log_weights(self) -> Float[Array, " particles"]:
        """The logarithms of their weights, which sum to 1."""
        weights, normalized = self._cloud().weights, Weights.log_normalized
        for _ in weights.log.shape[1:]:  # A batch of states has leading axes.
            normalized = jax.vmap(normalized)
        return normalized(weights)

    def timeline(self, data: Data) -> Timeline:
        """The timeline of new data that continue from this state."""
        if data.start is not None:
            raise ValueError(
                "`state` already says where the run starts. Drop `start` from the data."
            )
        timeline = Timeline(data, self.clock)
        gap = None if data.times is None else concrete(timeline.row(0).step.dt)
        if gap is not None and gap <= 0:
            raise ValueError(
                "`data` begins no later than the last row that `state` has seen. Pass only newer "
                "rows."
            )
        return timeline


def _is_state(node: Any) -> bool:
    return isinstance(node, FilterState)


def match_columns(state: PyTree, data: Any) -> Data:
    """The data, with its columns in the order that any filter within this state has seen."""
    data = as_data(data)
    for node in jax.tree.leaves(state, is_leaf=_is_state):
        if _is_state(node):
            data = matched(data, node.columns)
    return data


def match_input_columns(state: FilterState, data: Data) -> Data:
    """Order the input columns likewise, for rows to simulate, and then drop the column names."""
    return replaced(
        match_columns(state, replaced(data, columns=of_inputs(data.columns))), columns=()
    )


def with_columns(result: Tree, columns: Columns) -> Tree:
    """Attach the column names to each state in the result. Compiled code never sees them."""

    def named(node: Any) -> Any:
        return dataclasses.replace(node, columns=columns) if _is_state(node) else node

    return jax.tree.map(named, result, is_leaf=_is_state) if columns else result


def checked_state(state: Any) -> FilterState:
    if isinstance(state, FilterResult):
        raise TypeError("`state` is a whole result. Pass that result's `.state`.")
    return options.instance(state, FilterState, "state", "a motes.filter result's `.state`")


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FilterResult(Result):
    """The results of a filter. Row t of each array is conditional on the observations up to t."""

    log_likelihood: Float[Array, ""]
    """The log-likelihood of all observations so far, including those before `state=`."""
    log_likelihood_increments: Float[Array, " time"]
    mean: PyTree
    variance: PyTree
    ess: Float[Array, " time"] | None
    """The effective sample size before resampling; None for a filter with no particles."""
    status: Status
    state: FilterState
    # These are None unless `save` asked for them. Axes are the row, then the particle or level.
    particles: PyTree = None
    log_weights: Float[Array, "time particles"] | None = None
    ancestors: Int32[Array, "time particles"] | None = None
    quantiles: PyTree = None
    residuals: PyTree = None
    monte_carlo_variance: MonteCarloVariance | None = None
    values: PyTree = None
    levels: tuple[float, ...] = dataclasses.field(default=(), metadata={"static": True})
    """The probabilities of `quantiles`."""

    def _is_batched(self) -> bool:
        return np.ndim(self.log_likelihood) > 0

    def _headline(self) -> str:
        headline = f"Filter: log-likelihood {self.log_likelihood:.3f}"
        if self.monte_carlo_variance is not None:
            error = np.sqrt(self.monte_carlo_variance.log_likelihood)
            headline += f", with a Monte Carlo error of {error:.3f}"
        return headline if self.status.ok else f"{headline}\n{self.status.message}"

    def _observed(self) -> dict[str, PyTree]:
        return {"residual": self.residuals}

    def _columns(self) -> dict[str, np.ndarray]:
        columns = tree_columns("mean", self.mean) | tree_columns("variance", self.variance)
        increments = {"log_likelihood_increment": np.asarray(self.log_likelihood_increments)}
        columns |= columns_of(by_level("", self.quantiles, self.levels))
        columns |= tree_columns("ess", self.ess) | increments
        if self.monte_carlo_variance is not None:
            columns |= tree_columns("monte_carlo_variance", self.monte_carlo_variance.mean)
        return (
            columns | tree_columns("residual", self.residuals) | tree_columns("value", self.values)
        )


@verb
def filter(
    model: Model,
    data: Any,
    algorithm: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    state: FilterState | None = None,
    save: Save | str | Sequence[str] | Callable[..., PyTree] | None = None,
    gradient: FilterGradient | None = None,
) -> FilterResult:
    """Estimate the state at each step, given the observations up to it.

    For the score alone, `motes.log_likelihood` is quicker and less noisy than `gradient`.

    Args:
        model: The state-space model.
        data: A series, a frame or a `motes.Data`.
        algorithm: `ParticleFilter()` by default.
        key: Needed by a random algorithm, unless `state` is given.
        state: From an earlier result, to carry on with later rows. It holds the first call's key,
            which takes the place of `key`, so a series filtered in pieces equals the whole,
            up to rounding.
        save: More to keep of each row: a `motes.Save`, the names of some of its options, or a
            function of the particles and their weights.
        gradient: Makes a particle filter's means, variances, increments, saved values and state
            differentiable. `gradients.MOP()` is consistent, and changes no value. `Soft`,
            `OptimalTransport`, `Continuous` and `Custom` change the resampling.

    Raises:
        ModelError: If the model gives NaN or `+inf`. Under `jit` or `vmap`, see `status` instead.
    """
    model, data = checked(model), match_columns(state, data)
    call = call_from(state, model, data, algorithm, key)
    labels, save = call.timeline.data.labels, checked_save(save, call.algorithm)
    if (gradient := checked_gradient(gradient, call.algorithm)) is not None:
        require_differentiable(save, gradient)
        call = gradient.watched(call)
    lineage = state.lineage if state is not None and save.monte_carlo_variance else None
    if state is not None and save.monte_carlo_variance and lineage is None:
        raise ValueError(
            "`state` holds no genealogy. Save `monte_carlo_variance` from the first call on."
        )
    result = _filter(call, save, lineage, gradient)
    call.report(result.status)
    if call.algorithm.is_bootstrap and concrete(result.status.ok):
        degeneracy.warn_of_degeneracy(call.model, call.timeline, result.ess, call.lanes or 0)
    return with_columns(result, data.columns).labelled(labels)


def call_from(state: Any, model: Model, data: Any, algorithm: Any, key: Any) -> Call:
    """The checked call, which carries on from any state. The columns must already match it."""
    if state is None:
        return Call.of(model, data, algorithm, key)
    call = Call.of(model, data, algorithm, checked_state(state).key)
    return call._replace(timeline=state.timeline(call.timeline.data), start=state.run)


@filter_jit
def _filter(
    call: Call, save: Save, lineage: Lineage | None, gradient: FilterGradient | None
) -> FilterResult:
    if gradient is None:
        return _with_companion(call.undifferentiated(), save, lineage)
    call = gradient.differentiable(call)
    return accelerator.run_with_derivatives(lambda: _with_companion(call, save, lineage))


def _with_companion(call: Call, save: Save, lineage: Lineage | None) -> FilterResult:
    run = call.init()
    result, companion = _run(call, save, run, lineage), call.algorithm.companion()
    if companion is None:
        return result
    # The state estimates come from the companion, and the likelihood from the algorithm itself.
    companion_result = _run(call._replace(algorithm=companion), save, run, None)
    variance = companion_result.monte_carlo_variance
    if variance is not None and result.monte_carlo_variance is not None:
        variance = result.monte_carlo_variance._replace(mean=variance.mean)
    error = jnp.where(companion_result.status.is_error(), companion_result.status.kind, Fault.NONE)
    return dataclasses.replace(
        companion_result,
        log_likelihood=result.log_likelihood,
        log_likelihood_increments=_with_total(
            companion_result.log_likelihood_increments, result.log_likelihood_increments
        ),
        status=result.status.after(error, companion_result.status.step),
        state=result.state,
        monte_carlo_variance=variance,
    )


def _with_total(increments: Array, targets: Array) -> Array:
    """Shift the increments evenly so that they sum as `targets` do. A missing row's stays 0."""
    counted = increments != 0
    shift = jnp.sum(targets - increments) / jnp.maximum(counted.sum(), 1)
    return jnp.where(jnp.isfinite(shift), increments + counted * shift, targets)


def _run(call: Call, save: Save, run: Run, lineage: Lineage | None) -> FilterResult:
    if save.monte_carlo_variance and lineage is None:
        lineage = Lineage.fresh(len(run.belief.weights.log))
    call, timeline = call.planned(run), call.timeline

    def visit(carry: _Carry, row: Row, _: None) -> tuple[_Carry, dict[str, PyTree]]:
        before, lineage = carry
        run, outcome = advance(call.step, before, row)
        mean, variance = run.belief.moments()
        kept = extras(save, call, before.belief, row, outcome) | {
            "log_likelihood_increments": jnp.where(
                outcome.fault == Fault.NONE, outcome.increment, -jnp.inf
            ),
            "mean": mean,
            "variance": variance,
            "ess": call.algorithm.ess(outcome),
        }
        if lineage is not None:
            lineage = lineage.after(outcome.detail, run.belief)
            kept["monte_carlo_variance"] = lineage.of_mean(run.belief, mean)
        needs.filtered_rows(kept, timeline.num_rows, call)
        valid = ~run.status.is_error()
        return (run, lineage), jax.tree.map(lambda leaf: mark_invalid(leaf, valid), kept)

    (run, lineage), kept = over_rows(visit, (run, lineage), timeline, lanes=call.lanes)
    if lineage is not None:
        log_likelihood_variance = lineage.of_log_likelihood(run)
        kept["monte_carlo_variance"] = MonteCarloVariance(
            log_likelihood_variance, kept["monte_carlo_variance"]
        )
    state = FilterState.after(call, run, lineage)
    return FilterResult(
        run.log_likelihood(), status=run.status, state=state, levels=save.quantiles, **kept
    )
