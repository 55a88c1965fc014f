"""Several fits in one call: from many starts, or along a profile."""

import dataclasses
from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from motes.core.model import Model
from motes.core.parameters import Space
from motes.estimators.base import FitState, Termination
from motes.estimators.results import FitResult
from motes.estimators.running import Fitter
from motes.numerics.keys import Stream, derive
from motes.runtime import devices
from motes.runtime.batch_runs import run_batch
from motes.runtime.loop import RunProgress, in_brief, run_rounds
from motes.runtime.resuming import have_one_layout
from motes.runtime.tracing import concrete
from motes.runtime.watch import Watch

# These are the keys of the stage, in each of the two ways to run it.
IN_TURN, _AS_BATCH = "fits", "batch of fits"


def restarted(fitter: Fitter, model: Model, number: Array | int) -> Fitter:
    """The fitter of the fit with this number, which has random numbers of its own."""
    key = derive(fitter.objective.call.key, Stream.STARTS, number)
    return dataclasses.replace(fitter, objective=fitter.objective.restarted(model, key))


def in_turn(
    fit: Callable[[list[FitResult], Watch], FitResult],
    count: int,
    watch: Watch,
    result: Callable[[list[FitResult]], FitResult] | None = None,
) -> list[FitResult]:
    """Run `count` fits, each given those before it. `result` summarises the fits so far."""
    # The watch of each fit, by its number. Only that of the latest is kept.
    watches: dict[int, Watch] = {}

    def advance(fits: list[FitResult]) -> list[FitResult]:
        nonlocal watches
        watches = {len(fits): watch.nested()}
        latest = fit(fits, watches[len(fits)])
        # Only the last needs its runs of the filter, for the next to start from.
        return [*fits[:-1], *map(_without_work, fits[-1:]), latest]

    def describe(fits: list[FitResult]) -> RunProgress:
        words = [f"{len(fits):,} of {count:,}"]
        if fits:
            best = fits[int(_highest(np.stack([fit._height for fit in fits])))]
            words += _in_brief(best)
        return RunProgress(", ".join(words), len(fits) / count)

    def so_far(fits: list[FitResult]) -> FitResult | None:
        if result is None:
            return None
        inner = watches.get(len(fits))
        partial = None if inner is None else inner.result()
        fits = fits if partial is None else [*fits, partial]
        return _unfinished(result(fits)) if fits else None

    return run_rounds(
        advance,
        [],
        finished=lambda fits: len(fits) >= count,
        describe=describe,
        stage=IN_TURN,
        label="Fitting",
        watch=watch,
        result=so_far,
    )


def _without_work(fit: FitResult) -> FitResult:
    """The fit without the states of its iteration and its search, which are large."""
    if not isinstance(fit.state, FitState):
        return fit
    return dataclasses.replace(
        fit, state=dataclasses.replace(fit.state, iteration=None, search=None)
    )


def stacked(fits: list[FitResult]) -> FitResult:
    """The fits along the first axis of each leaf, with their traces padded to one length."""
    length = max(len(fit.trace.log_likelihood) for fit in fits)

    def padded(rows: Array) -> np.ndarray:
        widths = [(0, length - len(rows))] + [(0, 0)] * (rows.ndim - 1)
        return np.pad(rows, widths, constant_values=np.nan)

    fits = [
        dataclasses.replace(_without_work(fit), trace=jax.tree.map(padded, fit.trace))
        for fit in fits
    ]
    if not all(have_one_layout(fit.state, fits[0].state) for fit in fits):
        fits = [dataclasses.replace(fit, state=None) for fit in fits]

    def stack(*leaves: Array) -> Array:
        if not eqx.is_array_like(leaves[0]):
            return leaves[0]
        first = jnp.asarray(leaves[0])
        return devices.from_host(np.stack([devices.to_host(jnp.asarray(x)) for x in leaves]), first)

    return jax.tree.map(stack, *fits)


@final
class _BatchedFit(eqx.Module):
    """One fit of a compiled batch."""

    fitter: Fitter
    varied: Space

    def __call__(self, values: list[Array], number: Array) -> FitResult:
        return restarted(self.fitter, self.varied.holding(values), number).fit(None, Watch())


def as_batch(
    fitter: Fitter,
    varied: Space,
    columns: list[Array],
    watch: Watch,
    result: Callable[[FitResult], FitResult] | None = None,
) -> FitResult:
    """One compiled batch of fits, from rows of the values that `varied` frees."""
    return run_batch(
        _BatchedFit(fitter, varied),
        (columns, jnp.arange(len(columns[0]))),
        watch,
        stage=_AS_BATCH,
        label="Fitting",
        estimate=lambda fits: ", ".join(_in_brief(_best(fits))),
        result=result and (lambda fits: _unfinished(result(fits))),
    )


def _highest(values: Array | np.ndarray) -> Array:
    if (host := concrete(values)) is not None:  # Each new length would compile.
        return jnp.asarray(np.argmax(np.where(np.isnan(host), -np.inf, host)))
    return jnp.argmax(jnp.where(jnp.isnan(values), -jnp.inf, values))


def _best(fits: FitResult) -> FitResult:
    place = _highest(fits._height)
    chosen = jax.tree.map(lambda leaf: leaf[place] if eqx.is_array(leaf) else leaf, fits)
    return dataclasses.replace(chosen, starts=fits)


def _in_brief(best: FitResult) -> list[str]:
    return [f"best log-likelihood {best.log_likelihood:.1f}", *in_brief(best._estimates())]


def _unfinished(fit: FitResult) -> FitResult:
    return dataclasses.replace(fit, _termination=Termination.RUNNING.code())


def _runs_in_turn(watch: Watch) -> bool:
    """Whether to fit in turn, not as a batch. A checkpoint keeps the way that it began in."""
    if begun := {IN_TURN, _AS_BATCH}.intersection(watch.stored_keys()):
        return IN_TURN in begun
    return watch.has_deadline or [one.platform for one in devices.pool()] == ["cpu"]


def best_of(fitter: Fitter, points: Float[Array, "starts size"], watch: Watch) -> FitResult:
    """The best of the fits from these points, with them all in its `starts`.

    On one CPU, or against a deadline, each is a separate fit, which uses all the cores and makes
    its own choices. Otherwise they are one compiled batch.
    """
    space = fitter.objective.space
    if fitter.objective.is_traced() or concrete(points) is None or not _runs_in_turn(watch):
        columns = jax.vmap(lambda point: list(space.values(space.at(point)).values()))(points)
        return _best(as_batch(fitter, space, columns, watch, _best))

    def fit(earlier: list[FitResult], inner: Watch) -> FitResult:
        return restarted(fitter, space.at(points[len(earlier)]), len(earlier)).fit(None, inner)

    def best(fits: list[FitResult]) -> FitResult:
        batch = stacked(fits)
        return dataclasses.replace(fits[int(_highest(batch._height))], starts=batch)

    return best(in_turn(fit, len(points), watch, best))
