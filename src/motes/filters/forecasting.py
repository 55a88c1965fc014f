"""Forecasting by simulation from the filtering distribution.

Each draw of the future starts from the filter's last time step T. For t = T + 1, T + 2, ...:

    x_T ~ p(x_T | y_{1:T}),    x_t ~ f(. | x_{t-1}),    y_t ~ g(. | x_t)
"""

import dataclasses
import weakref
from collections.abc import Iterable
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.data import Data, as_data, matched, replaced
from motes.core.model import Model
from motes.core.naming import of_observations
from motes.core.parameters import Space, checked
from motes.core.results import USUAL_LEVELS, Result, by_level, columns_of
from motes.core.timeline import Timeline
from motes.core.verbs import entry_point
from motes.distributions.base import any_observed
from motes.engine.causes import TRIALS, cause_of
from motes.engine.rounding import warn_of_rounding
from motes.engine.simulation import Simulation, blank_or_given, first_failed, simulate_from
from motes.engine.status import Status, raise_or_warn
from motes.engine.weights import Weights, weighted_quantiles
from motes.filters.filtering import FilterState, checked_state, match_input_columns
from motes.filters.scores import Scores, from_draws, warn_of_few
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, as_key, derive, per_particle
from motes.runtime import memory
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import concrete
from motes.runtime.warning import warn

_FEWER = "Lower `num_samples`, or ask for fewer steps in `length_or_data`."


class Quantiles(NamedTuple):
    """The forecast quantiles of each entry. Axes are the row, and then the level."""

    states: PyTree
    observations: PyTree


class Origin(NamedTuple):
    """What a forecast was drawn from, which its log score needs."""

    model: Model
    unknown: Space | None
    values: dict[str, Array] | None
    """For each draw, the values of the `unknown` parameters."""
    timeline: Timeline
    key: PRNGKeyArray


# A forecast does not hold its model, so that its file opens where the model's class is unknown.
_origins: "weakref.WeakKeyDictionary[Forecast, Origin]" = weakref.WeakKeyDictionary()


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

        quantiles = jax.tree.map(summary, Quantiles(paths.states, paths.observations))
        status = take(paths.status, first_failed(paths.status))
        return cls(paths.states, paths.observations, quantiles, status, levels)

    def _is_batched(self) -> bool:
        return np.ndim(self.status.kind) > 0

    def _headline(self) -> str:
        headline = f"Forecast from {len(jax.tree.leaves(self.states)[0]):,} draws"
        return headline if self.status.ok else f"{headline}\n{self.status.message}"

    def _observed(self) -> dict[str, PyTree]:
        return by_level("observation ", self.quantiles.observations, self.levels)

    def _columns(self) -> dict[str, np.ndarray]:
        return columns_of(by_level("state ", self.quantiles.states, self.levels) | self._observed())

    @entry_point
    def score(self, observed: Any) -> Scores:
        """The log score, the CRPS and the PIT of each row, given what was then observed.

        `observed` is a series, a frame or a `motes.Data`, with a row for each of the forecast's.
        Each row is scored alone. The log score averages the density of `observation` over the
        drawn states, and so needs the model: it is NaN, with a warning, for a forecast that has
        been loaded from a file or returned from a JAX transformation.
        """
        self._require_single()
        data, origin = matched(as_data(observed), self._labels.columns), _origins.get(self)
        count, rows = jax.tree.leaves(self.states)[0].shape[:2]
        if data.num_rows != rows or count < 2:
            raise ValueError(
                f"`observed` has {data.num_rows} rows, and the forecast has {count} draws of "
                f"{rows}. Give one row for each, with NaN for any gap, and 2 or more draws."
            )
        if origin is None:
            warn(
                "This forecast has lost its model, as by being saved or by leaving jit or vmap, so "
                "its log score is NaN. Call `score` on the forecast as it is made.",
                RuntimeWarning,
            )
        else:
            _require_same_times(origin.timeline, data)
        scores, effective = _scores(self.states, self.observations, data.observations, origin)
        warn_of_few(effective, "Raise `num_samples`, or use motes.backtest.")
        labels = self._labels if data.labels.values is None else data.labels
        return scores.labelled(labels._replace(columns=data.labels.columns))


def _require_same_times(timeline: Timeline, observed: Data) -> None:
    if observed.times is None or timeline.data.times is None:
        return
    gaps = jax.vmap(lambda position: timeline.row(position).step.dt)(jnp.arange(observed.num_rows))
    is_off = concrete(jnp.abs(observed.times - timeline.data.times) > gaps / 2)
    if is_off is not None and is_off.any():
        raise ValueError(
            f"Row {np.argmax(is_off)} of `observed` is not at the time that was forecast. Pass the "
            "rows that follow the filtered ones, or forecast with these as `length_or_data`."
        )


@filter_jit
def _scores(
    states: PyTree, drawn: PyTree, y: PyTree, origin: Origin | None
) -> tuple[Scores, Array]:
    """The scores, and the effective number of draws behind each log score."""
    crps = pit = None
    if drawn is not None:
        like = jax.tree.map(lambda leaf: leaf[0, 0], drawn)
        key = jax.random.key(0) if origin is None else derive(origin.key, Stream.OBSERVATION)
        crps, pit = from_draws(key, drawn, jax.vmap(lambda row: laws.conform(row, like))(y))

    def of_row(position: Array) -> Array:
        if origin is None:
            return jnp.full(2, jnp.nan)
        model, unknown, values, timeline, _ = origin
        step, (seen, xs) = timeline.row(position).step, take((y, by_row), position)
        if not laws.observation(model, take(xs, 0), step).has_density():
            return jnp.full(2, jnp.nan)

        def log_density(values: Any, x: PyTree) -> Array:
            own = model if unknown is None else unknown.named(values)
            return laws.log_observation(own, x, seen, step).astype(float)

        weights = Weights.of(jax.vmap(log_density)(values, xs))
        effective = jnp.where(weights.log_max == -jnp.inf, 0, weights.ess())
        return jnp.where(any_observed(seen), jnp.stack([weights.log_mean(), effective]), jnp.nan)

    by_row = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), states)
    log_score, effective = lax.map(of_row, jnp.arange(len(jax.tree.leaves(y)[0]))).T
    return Scores(log_score, crps, pit), effective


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
    result, values, timeline = _forecast(
        model, unknown, dataclasses.replace(state, columns=()), timeline, key, *sizes
    )

    def parents(position: int) -> PyTree:
        if position:
            return jax.tree.map(lambda leaf: leaf[:, position - 1], result.states)
        return state.run.belief.draw(key, TRIALS)

    cause = None if unknown else cause_of(result.status, model, timeline, parents)
    raise_or_warn(result.status, cause=cause)
    return drawn_from(result, Origin(model, unknown, values, timeline, key), data, state)


def drawn_from(forecast: Forecast, origin: Origin, data: Data, state: FilterState) -> Forecast:
    """The forecast, ready to be scored, with the labels of its rows and of the filter's columns."""
    _origins[forecast] = origin
    columns = of_observations(state.columns) or data.labels.columns
    return forecast.labelled(data.labels._replace(columns=columns))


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
) -> tuple[Forecast, dict[str, Array] | None, Timeline]:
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
        return Forecast.of(jax.vmap(simulate)(keys, values, starts), levels), values, timeline


def require_room(template: PyTree, timeline: Timeline, num_samples: int, arguments: PyTree) -> None:
    memory.require(
        3 * memory.size_of(template) * timeline.num_rows * num_samples,
        f"A forecast with {num_samples:,} draws of {timeline.num_rows:,} steps",
        _FEWER,
        arguments=arguments,
    )
