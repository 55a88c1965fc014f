"""Forecasts from every origin, scored in one pass along the series.

The pass carries the beliefs B_k = p(x_{t-1} | y_{1:t-1-k}) for k = 0, ..., H - 1, where H is the
longest horizon. At row t, with `step` the filter's own:

    P_k            = step(B_k, nothing observed)        p(x_t | y_{1:t-1-k})
    (U_k, l_k)     = step(B_k, y_t)                     l_k = log p(y_t | y_{1:t-1-k})
    B_0, B_{k+1}  <- U_0, P_k

At the horizon h the log score is l_{h-1}, which is exact for an exact filter. The CRPS and the PIT
come from observations drawn at states from P_{h-1} (filters/scores.py).
"""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from motes.core import laws, options
from motes.core.data import replaced
from motes.core.model import Model
from motes.core.timeline import Row, Timeline
from motes.core.verbs import verb
from motes.distributions.base import any_observed, as_float
from motes.engine.scan import Run, advance, over_rows
from motes.engine.status import Fault, Status, fault_if
from motes.filters.base import Filter
from motes.filters.call import Call
from motes.filters.scores import Scores, from_draws, warn_of_few
from motes.numerics.ancestors import take
from motes.numerics.keys import Stream, as_key, derive, per_particle
from motes.runtime import memory
from motes.runtime.compiling import filter_jit
from motes.runtime.tracing import refuse_derivatives, select

_NO_DERIVATIVE = (
    "The scores of a backtest come from draws and ranks, whose derivatives would be wrong. "
    "Differentiate motes.log_likelihood, which is the sum of the log scores at horizon 1."
)


@verb
def backtest(
    model: Model,
    data: Any,
    algorithm: Filter | None = None,
    *,
    key: PRNGKeyArray,
    horizons: int | Iterable[int] = (1,),
    num_samples: int = 1000,
) -> Scores:
    """Forecast from every row of a series, and score each forecast against what was observed.

    The forecast of row t at the horizon h uses the observations up to row t - h, and the true times
    and inputs. The parameters stay as given, so score only rows that they were not fitted to. It
    costs about as many filters as the longest horizon plus the number of horizons.

    Args:
        model: The state-space model.
        data: A series, a frame or a `motes.Data`.
        algorithm: `ParticleFilter()` by default.
        key: For the filter and for the draws.
        horizons: How many rows ahead to forecast.
        num_samples: The number of draws behind each CRPS and PIT. The log score is the filter's.

    Returns:
        `log_score`, `crps` and `pit`, each by horizon and then by the row that was forecast. The
        first h rows have no forecast at the horizon h, and are NaN.

    Raises:
        ModelError: If the model gives NaN or `+inf`. Under `jit` or `vmap` the scores are NaN.
    """
    call = Call.of(model, data, algorithm, as_key(key))
    given: Any = list(horizons) if isinstance(horizons, Iterable) else [horizons]
    horizons = tuple(options.whole_number(one, "horizons") for one in given)
    if (
        not horizons
        or len(set(horizons)) < len(horizons)
        or min(horizons) >= call.timeline.num_rows
    ):
        raise ValueError(
            f"`horizons` is {horizons}. Give one or more different numbers of rows, as in (1, 4), "
            f"below the {call.timeline.num_rows} rows of `data`."
        )
    call = call._replace(algorithm=call.algorithm.companion() or call.algorithm)
    count = options.whole_number(num_samples, "num_samples", least=2)
    scores, effective, status = _backtest(call, horizons, count)
    call.report(status)
    warn_of_few(effective, "Use more particles, or a proposal from motes.proposals.")
    return scores.labelled(call.timeline.data.labels)


@filter_jit
def _backtest(call: Call, horizons: tuple[int, ...], count: int) -> tuple[Scores, Array, Status]:
    call = refuse_derivatives(call, _NO_DERIVATIVE)
    # NaN marks a row with nothing observed, so counts are read as real numbers.
    observations = jax.tree.map(as_float, call.data.observations)
    timeline = Timeline(replaced(call.data, observations=observations))
    call = (call := call._replace(timeline=timeline)).planned(first := call.init())
    leads = np.minimum(horizons, timeline.num_rows) - 1
    longest, updated = int(leads.max()) + 1, sorted({0, *leads.tolist()})
    size = memory.size_of(first.belief) * 2 * (longest + len(updated))
    size += 3 * count * memory.size_of((laws.any_state(call.model, timeline), timeline.row(0).y))
    remedy = "Lower the longest of `horizons`, `num_samples` or the number of particles."
    memory.require(size, f"A backtest {longest:,} rows ahead", remedy, arguments=call)
    # One compiled step serves the updates, which come first, and then the predictions.
    sources = jnp.array([*updated, *range(longest)], jnp.int32)

    def visit(carry: tuple[PyTree, Status], row: Row, _: None) -> tuple[tuple, tuple]:
        beliefs, status = carry

        def stepped(job: Array) -> tuple[PyTree, Array, Array, Array]:
            y = jax.tree.map(lambda leaf: jnp.where(job < len(updated), leaf, jnp.nan), row.y)
            own = call._replace(
                key=select(job == 0, call.key, derive(call.key, Stream.FORECAST, job))
            )
            before = Run.of(take(beliefs, sources[job]))
            run, outcome = advance(own.step, before, row._replace(y=y))
            ess = call.algorithm.ess(outcome)
            ess = jnp.nan if ess is None else jnp.where(outcome.fault == Fault.COLLAPSE, 0, ess)
            return run.belief, run.log_likelihood(), outcome.fault, jnp.asarray(ess, float)

        after, increments, faults, effective = lax.map(
            stepped, jnp.arange(len(sources), dtype=jnp.int32)
        )
        key, has_origin = (
            derive(call.key, Stream.OBSERVATION, row.step.index),
            row.step.index > leads,
        )
        crps, pit, are_valid = lax.map(
            lambda lead: _drawn(
                call, derive(key, Stream.PART, lead), take(after, len(updated) + lead), row, count
            ),
            jnp.asarray(leads, jnp.int32),
        )
        # A forecast may miss an observation. Only a collapse of the filter itself ends the run.
        is_scored = status.ok & has_origin
        error = fault_if(
            faults.max() > Fault.COLLAPSE,
            faults.max(),
            fault_if(~are_valid.all(), Fault.OBSERVATION),
        )
        status = status.after(error, row.step.index).after(faults[0], row.step.index)
        places = np.searchsorted(updated, leads)
        of_rows = jnp.where(
            any_observed(row.y), jnp.stack([increments, effective], 1)[places], jnp.nan
        )
        scores = jax.tree.map(
            lambda leaf: jnp.where(
                (is_scored & ~status.is_error()).reshape(-1, *[1] * (leaf.ndim - 1)), leaf, jnp.nan
            ),
            (of_rows, crps, pit),
        )
        return (take(after, jnp.array([0, *range(len(updated), len(sources) - 1)])), status), scores

    beliefs = jax.tree.map(lambda leaf: lax.broadcast(leaf, (longest,)), first.belief)
    (_, status), scores = over_rows(visit, (beliefs, first.status), timeline, lanes=call.lanes)

    def by_horizon(leaf: Array) -> Array:
        is_row = jnp.arange(timeline.num_rows) < timeline.length
        return jnp.where(is_row.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, jnp.nan).swapaxes(0, 1)

    of_rows, crps, pit = jax.tree.map(by_horizon, scores)
    return Scores(of_rows[..., 0], crps, pit, horizons), of_rows[..., 1], status


def _drawn(
    call: Call, key: PRNGKeyArray, predicted: Any, row: Row, count: int
) -> tuple[PyTree, PyTree, Array]:
    """The CRPS and the PIT under a predicted belief, and whether its draws were valid."""
    states = predicted.draw(derive(key, Stream.INITIAL), count)
    law = laws.observation(call.model, take(states, 0), row.step)
    if not law.has_sampler():
        return None, None, jnp.array(True)
    drawn = jax.vmap(lambda key, x: laws.observation(call.model, x, row.step).draw(key))(
        per_particle(derive(key, Stream.OBSERVATION), count), states
    )
    is_valid = drawn.valid.all() & laws.is_valid(drawn.value)
    return *from_draws(key, drawn.value, laws.conform(row.y, law.template())), is_valid
