"""Forecasting by simulation from the filtering distribution.

Each draw of the future starts from the filter's last time step T. For t = T + 1, T + 2, ...:

    x_T ~ p(x_T | y_{1:T}),    x_t ~ f(. | x_{t-1}),    y_t ~ g(. | x_t)
"""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.data import Data, replaced
from motes.core.model import Model
from motes.core.parameters import Space, checked
from motes.core.results import Result, quantile_columns
from motes.core.timeline import Timeline
from motes.core.verbs import entry_point
from motes.engine.causes import TRIALS, cause_of
from motes.engine.rounding import warn_of_rounding
from motes.engine.simulation import Simulation, blank_or_given, simulate_from
from motes.engine.status import Status, raise_or_warn
from motes.engine.weights import weighted_quantiles
from motes.filters.filtering import FilterState, checked_state, match_input_columns
from motes.filters.saving import USUAL_LEVELS
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, as_key, derive, per_particle
from motes.runtime import memory
from motes.runtime.compiling import filter_jit

_FEWER = "Lower `num_samples`, or ask for fewer steps in `length_or_data`."


class Quantiles(NamedTuple):
    """The forecast quantiles of each entry. Axes are the row, and then the level."""

    states: PyTree
    observations: PyTree


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Forecast(Result):
    """Equally weighted draws of the future. Axes are the draw, and then the row."""

    states: PyTree
    observations: PyTree
    """None if `observation` has no sampler."""
    quantiles: Quantiles
    status: Status
    levels: tuple[float, ...] = dataclasses.field(metadata={"static": True})
    """The probabilities of `quantiles`."""

    @classmethod
    def of(cls, paths: Simulation, levels: tuple[float, ...]) -> "Forecast":
        """Summarise a batch of simulated paths."""

        def summary(leaf: jax.Array) -> jax.Array:
            return jnp.moveaxis(weighted_quantiles(leaf, jnp.ones(len(leaf)), levels), 0, 1)

        first_failed = jnp.argmin(jnp.where(paths.status.ok, 2**31 - 1, paths.status.step))
        quantiles = jax.tree.map(summary, Quantiles(paths.states, paths.observations))
        status = take(paths.status, first_failed)
        return cls(paths.states, paths.observations, quantiles, status, levels)

    def _is_batched(self) -> bool:
        return np.ndim(self.status.kind) > 0

    def _headline(self) -> str:
        headline = f"Forecast from {len(jax.tree.leaves(self.states)[0]):,} draws"
        return headline if self.status.ok else f"{headline}\n{self.status.message}"

    def _columns(self) -> dict[str, np.ndarray]:
        columns = quantile_columns("state ", self.quantiles.states, self.levels)
        return columns | quantile_columns("observation ", self.quantiles.observations, self.levels)


def forecast(
    model: Model,
    state: FilterState,
    length_or_data: Any,
    *,
    key: PRNGKeyArray,
    num_samples: int = 1000,
    quantiles: float | Iterable[float] = USUAL_LEVELS,
) -> Forecast:
    """Draw the states and observations that follow those a filter has seen.

    The parameters are taken as known. Costs O(`num_samples` T).

    Args:
        model: The state-space model.
        state: The `state` of any filter's result.
        length_or_data: How many steps, each as long as the last one seen; or data whose times and
            inputs to use, and whose observations are ignored.
        key: For the draws.
        num_samples: How many futures to draw.
        quantiles: The probabilities at which to summarise them.
    """
    model, state = checked(model), checked_state(state)
    return forecast_from(model, None, state, length_or_data, key, num_samples, quantiles)


def checked_sizes(num_samples: Any, quantiles: Any) -> tuple[int, tuple[float, ...]]:
    if not (levels := options.levels(quantiles, "quantiles")):
        raise ValueError("`quantiles` is empty. Give at least one probability, such as 0.5.")
    return options.whole_number(num_samples, "num_samples"), levels


@entry_point
def forecast_from(
    model: Model,
    unknown: Space | None,
    state: FilterState,
    length_or_data: Any,
    key: Any,
    num_samples: Any,
    quantiles: Any,
) -> Forecast:
    """Run `forecast`. With `unknown` parameters, each particle is (their named values, a state)."""
    key, sizes = as_key(key), checked_sizes(num_samples, quantiles)
    data = match_input_columns(state, blank_or_given(length_or_data))
    if state.had_inputs and data.inputs is None:
        raise ValueError(
            "The filter was given inputs, so the forecast needs theirs too. Pass "
            "motes.Data(np.full(n, np.nan), inputs=...) as `length_or_data`."
        )
    timeline = state.timeline(data)
    if unknown is None:
        warn_of_rounding(model, timeline, observes=False)
    result = _forecast(
        model, unknown, dataclasses.replace(state, columns=()), timeline, key, *sizes
    )

    def parents(position: int) -> PyTree:
        if position:
            return jax.tree.map(lambda leaf: leaf[:, position - 1], result.states)
        return state.run.belief.draw(key, TRIALS)

    cause = None if unknown else cause_of(result.status, model, timeline, parents)
    raise_or_warn(result.status, cause=cause)
    return result.labelled(data.labels)


def _spaced(data: Data, state: FilterState) -> Data:
    """Give times to rows that have none, by repeating the filter's last interval if it had one."""
    if state.last_gap is None:
        return data
    ahead = state.clock.later(0, state.last_gap * jnp.arange(1.0, data.num_rows + 1))
    return replaced(
        data, times=ahead.time, time_errors=ahead.time_error, time_residuals=ahead.time_residual
    )


@filter_jit
def _forecast(
    model: Model,
    unknown: Space | None,
    state: FilterState,
    timeline: Timeline,
    key: PRNGKeyArray,
    num_samples: int,
    levels: tuple[float, ...],
) -> Forecast:
    if timeline.data.times is None:
        timeline = Timeline(_spaced(timeline.data, state), state.clock)
    template = laws.state_template(model, timeline)
    require_room(template, timeline, num_samples, (model, state, timeline, key))
    starts = state.run.belief.draw(derive(key, Stream.INITIAL), num_samples)
    values, starts = (None, starts) if unknown is None else starts
    if laws.describe(x := take(starts, 0)) != laws.describe(template):
        raise ValueError(
            f"`state` holds states like {laws.describe(x)}, but this model's are like "
            f"{laws.describe(template)}. Pass the model that was filtered."
        )
    starts = laws.cast(starts, template)
    observes = laws.observation(model, take(starts, 0), timeline.row(0).step).has_sampler()

    def simulate(key: PRNGKeyArray, values: Any, x: PyTree) -> Simulation:
        draw_model = model if unknown is None else unknown.named(values)
        return simulate_from(draw_model, timeline, key, x, state.run.status, observes=observes)

    keys = per_particle(derive(key, Stream.FORECAST), num_samples)
    with memory.own_batch(_FEWER):
        return Forecast.of(jax.vmap(simulate)(keys, values, starts), levels)


def require_room(template: PyTree, timeline: Timeline, num_samples: int, arguments: PyTree) -> None:
    memory.require(
        3 * memory.size_of(template) * timeline.num_rows * num_samples,
        f"A forecast with {num_samples:,} draws of {timeline.num_rows:,} steps",
        _FEWER,
        arguments=arguments,
    )
