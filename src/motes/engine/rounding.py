"""Warning where float32 cannot hold the data as finely as the model needs."""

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
_RIVALS = 20
# The model is not consulted for data whose rounding is this small, beside their own changes too.
_SMALL_SHARE, _SMALL_STEP = 1e-4, 1e-2
_FEWEST_ROWS, _MOST_ROWS, _DRAWS = 10, 256, 8
# Times matter from this share of the usual gap.
_SHARE_OF_GAP = 0.01


def warn_of_rounding(model: Model, timeline: Timeline, *, observes: bool = True) -> None:
    """Unless the call `observes`, it uses only the times and the inputs of its data."""
    try:
        faults = list(rounding_faults(model, timeline, observes=observes))
    except (TypeError, ValueError, LookupError, AttributeError):
        return  # The model does not suit the data, which the verb itself goes on to say.
    for topic, message in faults:
        warn_once(topic, message)


def rounding_faults(
    model: Model, timeline: Timeline, *, observes: bool = True
) -> Iterator[tuple[str, str]]:
    """What float32 does to the observations and the times, where it matters, with the remedy."""
    data = timeline.data
    if jax.enable_x64.value or is_traced(data):
        return
    if observes and (message := _of_observations(model, timeline)):
        yield "observations", message
    if message := _of_times(model, timeline):
        yield "times", message


def widest_series(panel: Panel) -> int:
    """The place of the series that lies furthest from zero, or 0 if the panel is traced."""
    if is_traced(panel):
        return 0
    return int(np.argmax(np.fmax.reduce(np.abs(_columns(panel.stack.observations)), 1, initial=0)))


def _columns(tree: PyTree) -> np.ndarray:
    leaves = [
        np.asarray(leaf).reshape(len(leaf), leaf.size // len(leaf))
        for leaf in jax.tree.leaves(tree)
    ]
    return np.concatenate(leaves, 1, dtype=np.float64)


def _of_observations(model: Model, timeline: Timeline) -> str | None:
    values = _columns(timeline.data.observations)
    sizes = np.fmax.reduce(np.abs(values), 0, initial=0)
    steps = np.spacing(sizes.astype(np.float32))
    stretch = values[-_MOST_ROWS:]
    second_differences = np.abs(np.diff(stretch, 2, axis=0))
    bends = np.fmax.reduce(second_differences, 0, initial=0) / 4
    is_suspect = (steps > _SMALL_STEP) | ((steps > _SMALL_SHARE * bends) & (sizes > 0))
    # A short or a constant series is suspect only if it is far from zero.
    is_suspect &= (bends > 0) | (steps > _SMALL_STEP)
    if not is_suspect.any():
        return None
    # A traced model cannot be consulted, so the data stand in for it. A long series that never
    # bends has lost all its noise to rounding, and a short one says nothing.
    is_long = np.isfinite(second_differences).sum(0) >= _FEWEST_ROWS
    noise = np.where((bends > 0) | is_long, bends, np.inf)
    if not is_traced((model, jnp.zeros(()))) and (measured := _noise(model, timeline)) is not None:
        noise = np.asarray(measured)
    if not (rivals := is_suspect & (noise < _RIVALS * steps)).any():
        return None
    place = int(np.argmax(np.where(rivals, steps, 0)))
    return (
        f"float32 rounds observations near {sizes[place]:.3g} to steps of {steps[place]:.2g}. That "
        f"rivals the noise of the model, so the results may be far off. {_FLOAT64}; or centre the "
        "data, by subtracting a constant from them and from the model's initial mean."
    )


@filter_jit
def _noise(model: Model, timeline: Timeline) -> Array | None:
    """For each entry of a row, its largest standard deviation given the state before, in a pilot.

    It is infinite for a count, and the whole is None if the observation cannot be drawn.
    """
    law = laws.observation(model, laws.any_state(model, timeline), timeline.row(0).step)
    if not law.has_sampler():
        return None
    y = laws.conform(timeline.row(0).y, law.template())
    if not any(
        jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(law.template())
    ):
        return jnp.full(sum(leaf.size for leaf in jax.tree.leaves(y)), jnp.inf)

    def spread(parent: PyTree, row: Row, key: PRNGKeyArray) -> Array:
        def drawn(key: PRNGKeyArray) -> Array:
            first, second = jax.random.split(key)
            x = laws.draw_state(laws.transition(model, parent, row.step), first, parent).value
            leaves = jax.tree.leaves(laws.observation(model, x, row.step).sample(second))
            return jnp.concatenate(
                [jnp.where(eqx.is_inexact_array(one), one, jnp.nan).ravel() for one in leaves]
            )

        draws = jax.vmap(drawn)(jax.random.split(key, _DRAWS))
        return (draws - draws[0]).std(0)

    parents, _, rows = laws.pilot(model, timeline)
    first = jax.tree.map(lambda leaf: leaf[:, 0], parents)
    keys = jax.random.split(jax.random.key(0), len(rows.step.index))
    largest = jax.vmap(spread)(first, rows, keys).max(0)
    return jnp.where(jnp.isnan(largest), jnp.inf, largest)


def _of_times(model: Model, timeline: Timeline) -> str | None:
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
    if np.abs(errors).max() <= _SHARE_OF_GAP * gap or not _reads_time(model, timeline):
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
        seen = law.sample(key) if law.has_sampler() else law.log_prob(row.y)
        drawn = (laws.initial(model, step), laws.transition(model, x, step))
        return [seen, *(one.sample(key) for one in drawn)]

    reach = trace_dependencies(results, (row.step.time,), ["time"], frozenset({ROUNDED_TIME}))
    return union(reach) != Dependency()
