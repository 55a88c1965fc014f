"""Warnings for data that float32 cannot hold as finely as the model needs."""

import dataclasses
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import laws
from motes.core.dependence import Dependency, trace_dependencies, union
from motes.core.exact_time import ROUNDED_TIME
from motes.core.model import Model
from motes.core.panel import Panel
from motes.core.timeline import Row, Timeline
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import is_traced
from motes.runtime.warning import warn_once

_FLOAT64 = 'Call jax.config.update("jax_enable_x64", True) at the start, to work in float64'
# Rounding to a step of u adds u^2 / 12 to a variance, at several places in a row. Against a
# standard deviation of 20 u that moves the log-likelihood of 1,000 rows by about a half.
_MIN_NOISE_IN_STEPS = 20
# The model is not consulted if the rounding step is below both this fraction of the data's
# roughness and this absolute size.
_SMALL_FRACTION, _SMALL_STEP = 1e-4, 1e-2
_FEWEST_ROWS, _MOST_ROWS, _DRAWS = 10, 256, 8
# The rounding of times matters once it exceeds this fraction of the median gap between rows.
_FRACTION_OF_GAP = 0.01


def warn_of_rounding(model: Model, timeline: Timeline, *, observes: bool = True) -> None:
    """Warn once of each rounding problem. The observations are checked only if `observes`."""
    try:
        faults = list(rounding_faults(model, timeline, observes=observes))
    except (TypeError, ValueError, LookupError, AttributeError):
        return  # The model does not suit the data, which the caller goes on to report.
    for topic, message in faults:
        warn_once(topic, message)


def rounding_faults(
    model: Model, timeline: Timeline, *, observes: bool = True
) -> Iterator[tuple[str, str]]:
    """A topic and a message for each of the observations and times that float32 rounds too much."""
    data = timeline.data
    if jax.enable_x64.value or is_traced(data):
        return
    if observes and (message := _observation_warning(model, timeline)):
        yield "observations", message
    if message := _time_warning(model, timeline):
        yield "times", message


def widest_series(panel: Panel) -> int:
    """The index of the series that lies furthest from zero, or 0 if the panel is traced."""
    if is_traced(panel):
        return 0
    return int(np.argmax(np.fmax.reduce(np.abs(_columns(panel.stack.observations)), 1, initial=0)))


def _columns(tree: PyTree) -> np.ndarray:
    leaves = [
        np.asarray(leaf).reshape(len(leaf), leaf.size // len(leaf))
        for leaf in jax.tree.leaves(tree)
    ]
    return np.concatenate(leaves, 1, dtype=np.float64)


def _observation_warning(model: Model, timeline: Timeline) -> str | None:
    values = _columns(timeline.data.observations)
    sizes = np.fmax.reduce(np.abs(values), 0, initial=0)
    steps = np.spacing(sizes.astype(np.float32))
    recent = values[-_MOST_ROWS:]
    second_differences = np.abs(np.diff(recent, 2, axis=0))
    roughness = np.fmax.reduce(second_differences, 0, initial=0) / 4
    is_suspect = (steps > _SMALL_STEP) | ((steps > _SMALL_FRACTION * roughness) & (sizes > 0))
    # A short or a constant series is suspect only if it is far from zero.
    is_suspect &= (roughness > 0) | (steps > _SMALL_STEP)
    if not is_suspect.any():
        return None
    # A traced model cannot be consulted, so the data stand in for it. A long series with no
    # roughness has lost all its noise to rounding, and a short one says nothing.
    is_long = np.isfinite(second_differences).sum(0) >= _FEWEST_ROWS
    noise = np.where((roughness > 0) | is_long, roughness, np.inf)
    if (
        not is_traced((model, jnp.zeros(())))
        and (measured := _noise_scales(model, timeline)) is not None
    ):
        noise = np.asarray(measured)
    if not (is_too_coarse := is_suspect & (noise < _MIN_NOISE_IN_STEPS * steps)).any():
        return None
    worst = int(np.argmax(np.where(is_too_coarse, steps, 0)))
    return (
        f"float32 rounds observations near {sizes[worst]:.3g} to steps of {steps[worst]:.2g}. That "
        f"rivals the noise of the model, so the results may be far off. {_FLOAT64}; or centre the "
        "data, by subtracting a constant from them and from the model's initial mean."
    )


@filter_jit
def _noise_scales(model: Model, timeline: Timeline) -> Array | None:
    """The largest standard deviation of each entry of y_t given x_{t-1}, over a pilot simulation.

    It is infinite for a count. The result is None if the observation cannot be drawn.
    """
    law = laws.observation(model, laws.any_state(model, timeline), timeline.row(0).step)
    if not law.has_sampler():
        return None
    y = laws.conform(timeline.row(0).y, law.template())
    if not any(
        jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(law.template())
    ):
        return jnp.full(sum(leaf.size for leaf in jax.tree.leaves(y)), jnp.inf)

    def standard_deviation(parent: PyTree, row: Row, key: PRNGKeyArray) -> Array:
        def draw_observation(key: PRNGKeyArray) -> Array:
            first, second = jax.random.split(key)
            x = laws.draw_state(laws.transition(model, parent, row.step), first, parent).value
            leaves = jax.tree.leaves(laws.observation(model, x, row.step).sample(second))
            return jnp.concatenate(
                [
                    jnp.where(eqx.is_inexact_array(leaf_draw), leaf_draw, jnp.nan).ravel()
                    for leaf_draw in leaves
                ]
            )

        draws = jax.vmap(draw_observation)(jax.random.split(key, _DRAWS))
        return (draws - draws[0]).std(0)

    parents, _, rows = laws.pilot(model, timeline)
    first = jax.tree.map(lambda leaf: leaf[:, 0], parents)
    keys = jax.random.split(jax.random.key(0), len(rows.step.index))
    largest = jax.vmap(standard_deviation)(first, rows, keys).max(0)
    return jnp.where(jnp.isnan(largest), jnp.inf, largest)


def _time_warning(model: Model, timeline: Timeline) -> str | None:
    data = timeline.data
    if data.times is not None and data.time_errors is not None and data.num_rows > 1:
        times, errors = (np.asarray(one, np.float64) for one in (data.times, data.time_errors))
        gaps = np.diff(times) + np.diff(errors) + np.diff(np.asarray(data.time_residuals))
        count = int(np.asarray(timeline.length)) - 1
        gap = np.median(gaps[:count]) if count else np.inf
    elif data.start is not None and data.times is None:
        times, gap = float(data.start) + np.arange(1.0, data.num_rows + 1), 1.0
        errors = times + np.asarray(data.start_error) - times.astype(np.float32)
    else:
        return None
    if np.abs(errors).max() <= _FRACTION_OF_GAP * gap or not _reads_time(model, timeline):
        return None
    return (
        f"float32 rounds `step.time`, near {times[-1]:.6g}, by up to {np.abs(errors).max():.2g}, "
        f"which rivals the gaps of {gap:.2g} between rows, and the model reads it. {_FLOAT64}; or "
        "centre the times, by subtracting the first from them all. `step.dt` and "
        "Covariates(...)(step.time) are exact as it is."
    )


@filter_jit
def _reads_time(model: Model, timeline: Timeline) -> bool:
    x, row, key = laws.any_state(model, timeline), timeline.row(0), jax.random.key(0)

    def results(time: Array) -> list[PyTree]:
        step = dataclasses.replace(row.step, time=time)
        law = laws.observation(model, x, step)
        observed = law.sample(key) if law.has_sampler() else law.log_prob(row.y)
        state_laws = (laws.initial(model, step), laws.transition(model, x, step))
        return [observed, *(state_law.sample(key) for state_law in state_laws)]

    dependencies = trace_dependencies(
        results, (row.step.time,), ["time"], frozenset({ROUNDED_TIME})
    )
    return union(dependencies) != Dependency()
