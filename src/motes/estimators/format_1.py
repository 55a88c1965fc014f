"""Carrying on from the checkpoints of fits and profiles that the first release wrote.

A single fit had one stage for its method's iteration, and then one of Newton's method or of a
quadratic surface. If it was finished it becomes its result, and otherwise a `FitState` in the stage
`START`. Several starts and a profile were a batch, whose members `format_1_batches` converts.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Int32

from motes.core.parameters import Space
from motes.estimators import format_1_batches, repeated_fits
from motes.estimators.base import (
    MOST_MEASURED,
    FitEstimate,
    FitHistory,
    FitState,
    Termination,
    Used,
)
from motes.estimators.default import Default
from motes.estimators.direct_search import DirectSearch
from motes.estimators.gradient_ascent import ascent
from motes.estimators.gradient_ascent.estimator import GradientAscent
from motes.estimators.gradient_ascent.first_order import FirstOrder
from motes.estimators.gradient_ascent.regression import Matrix
from motes.estimators.iterated_filtering import if2, swarms
from motes.estimators.objective import Theta, Trust
from motes.estimators.online.base import Online, OnlineState, Paused, state_before
from motes.estimators.results import FitResult
from motes.estimators.running import Fitter
from motes.estimators.standard_errors.delta_method import Uncertainty
from motes.estimators.states import state_at
from motes.runtime.checkpoints import Migration, Stage, Work
from motes.runtime.watch import Watch

START = "start"
"""The key of the first stage of a fit or a profile, which holds what it carries on from."""

# That release gave standard errors for at most this many parameters, by scores and by values.
_MOST_BY_SCORES, _MOST_BY_VALUES = 50, 20
_BATCH = "Fitting"


def of_fit(fitter: Fitter, state: FitState | OnlineState | None) -> Migration:
    """The migration of the checkpoint of a call of `fit` that was given this state."""
    method, objective = fitter.method, fitter.objective

    def convert(stages: list[Stage]) -> Work:
        if stages[0].key != _BATCH:
            return _single(fitter, state_before(state), stages)
        if isinstance(method, Online):
            template = eqx.filter_eval_shape(fitter.fit, None, Watch())
        else:
            template = fitter.unstarted(None)
        fits = format_1_batches.members(template, stages[0].state.pieces)
        return Work([Stage(START, None), Stage(repeated_fits.IN_TURN, fits)])

    def like() -> Any:
        if isinstance(method, Online):
            return method.blank(objective)
        optimizer = method.optimizer if isinstance(method, GradientAscent) else None
        return optimizer and jax.eval_shape(optimizer.init, objective.space.origin())

    return Migration(convert, like, _defaults(fitter))


def of_profile(fitter: Fitter, whole: Space) -> Migration:
    """The migration of a profile's checkpoint. `whole` also frees the entry that is profiled."""
    objective = fitter.objective

    def holding_entry(fit: FitResult) -> FitResult:
        blank = repeated_fits.restarted(fitter, fit.model, 0).unstarted(None)
        kept = ("model", "log_likelihood", "log_likelihood_error", "_termination", "_status")
        return dataclasses.replace(blank, **{name: getattr(fit, name) for name in kept})

    def convert(stages: list[Stage]) -> Work:
        free = dataclasses.replace(fitter, objective=dataclasses.replace(objective, space=whole))
        fits = format_1_batches.members(free.unstarted(None), stages[0].state.pieces)
        return Work([Stage(START, list(map(holding_entry, fits)))])

    return Migration(convert, defaults=_defaults(fitter))


def _defaults(fitter: Fitter) -> list[dict[str, Any]]:
    """That release stored the method that it had chosen, as if the user had named it."""
    if not isinstance(fitter.method, Default):
        return [{}]
    return [{"method": GradientAscent()}, {"method": if2.IteratedFiltering()}]


class _Reached(NamedTuple):
    """What the first stage of a single fit had come to."""

    point: Theta
    iteration: Any
    """Its state as the current method takes it, or None if that method has no such stage."""
    unmeasured: Int32[Array, ""] | None
    """How that stage ended, if it has, and the release would not have measured the point."""


def _single(fitter: Fitter, before: OnlineState | None, stages: list[Stage]) -> Work:
    key, first = stages[0]
    if key == "Learning":
        point = first.learner.point
        done = first._replace(history=_resized(first.history, len(first.history.values), point))
        return _cut(fitter, point, Paused(done, before))
    point, iteration, unmeasured = _reached(fitter, key, first)
    estimate = FitEstimate.of(point, first, Used.FIRST_RELEASE)._replace(state=None)
    if len(stages) > 1:
        last = stages[1].state
        estimate = estimate._replace(termination=last.verdict, status=last.status)
        if hasattr(last, "curvature"):
            point, spread, flat = _newton_estimate(last)
            estimate = estimate._replace(
                history=last.history if key == "Climbing" else first.history
            )
        else:
            spread, flat = last.spread, last.flat
        estimate = estimate._replace(point=point, spread=spread, flat=flat)
    elif first.termination == Termination.CLIMBING:
        estimate = estimate._replace(
            termination=Termination.RUNNING.code() if unmeasured is None else unmeasured
        )
    if estimate.termination == Termination.RUNNING:
        return _cut(fitter, point, iteration)
    return Work([Stage(START, None)], _finished(fitter, estimate), is_final=True)


def _reached(fitter: Fitter, key: str, state: Any) -> _Reached:
    objective, method = fitter.objective, fitter.method
    origin, num_steps = objective.space.origin(), len(state.history.values)
    size, has_ended = len(origin), state.termination == Termination.CLIMBING
    if key == "Climbing":
        method = method if isinstance(method, GradientAscent) else GradientAscent()
        # The history had room for the rounds of Newton's method too.
        steps = FirstOrder(optax.identity(), num_steps - method.max_rounds, backs_off=False)
        optimiser = state._replace(history=_resized(state.history, steps.num_steps, origin))
        termination = None
        if size > _MOST_BY_SCORES:
            is_level = steps.has_levelled(optimiser, method.tolerance)
            termination = (Termination.CONVERGED if is_level else Termination.CLIMBING).code()
        goes_on = method.optimizer is not None or size > MOST_MEASURED
        point = steps.estimate(optimiser, objective.is_exact)
        return _Reached(point, optimiser if goes_on else None, termination)

    state = state._replace(history=_resized(state.history, num_steps, origin))
    most = _MOST_BY_VALUES
    if key == "Iterating":
        last = state.point if objective.is_exact else state.polyak.average
        point = last if has_ended else state.good
        most = _MOST_BY_SCORES if objective.trust() == Trust.RIGHT else most
    elif key == "Searching":
        point = state.vertices[0]
    else:
        point = state.polyak.average if has_ended else state.estimate
        state = state._replace(earlier_iterations=jnp.int32(0))
        if isinstance(method, Default):
            state = swarms.side_by_side(state)
    return _Reached(point, state, Termination.UNCHECKED.code() if size > most else None)


def _resized(history: FitHistory, num_steps: int, point: Theta) -> FitHistory:
    """The history with `num_steps` rows, and with room for points if a current history has it."""
    blank = FitHistory.blank(num_steps, len(point))
    points = blank.points if history.points is None else history.points[:num_steps]
    return FitHistory(history.values[:num_steps], points, history.length)


def _newton_estimate(newton: Any) -> tuple[Theta, Matrix, Matrix]:
    """The estimate of that release's Newton's method, with its `spread` and `flat`."""
    curvature = newton.curvature
    basis, information, noise, resolution = (
        np.asarray(getattr(curvature, name), float)
        for name in ("basis", "information", "noise", "resolution")
    )
    # The last step had not been evaluated. Only one that merely averaged was trusted.
    is_trusted = newton.num_averaged > 1 and not newton.failures
    point = newton.trial if is_trusted and newton.verdict != Termination.FAILED else newton.good
    if not np.isfinite([newton.good_value, *information.flat, *basis.flat]).all():
        return point, jnp.full(basis.shape, jnp.nan, float), jnp.zeros(basis.shape)

    curvatures, directions = np.linalg.eigh(information)
    variances = np.maximum(np.sum(directions * (noise @ directions), 0), 0)
    grain = np.abs(np.linalg.pinv(basis / resolution[:, None])).sum(1)
    shortest = curvature.epsilon**0.25 if curvature.is_exact else 0.7
    widths = np.clip(np.maximum(2 * np.sqrt(variances), 100 * grain), shortest, 2.0)
    rounds = max(float(curvature.rounds), 1)
    effective_rounds = 1.5 * rounds * (rounds + 1) / (2 * rounds + 1)
    rounding = 10 * curvature.epsilon * max(np.abs(curvatures).max(), 1)
    errors = np.maximum(np.sqrt(variances / (2 * effective_rounds)), rounding) / widths
    axes, is_curved = basis @ directions, curvatures > 2 * errors
    spread = np.where(is_curved, axes / np.sqrt(np.maximum(np.abs(curvatures), errors)), 0)
    return point, jnp.asarray(spread, float), jnp.asarray(np.where(is_curved, 0, axes), float)


def _cut(fitter: Fitter, point: Theta, iteration: Any) -> Work:
    state = dataclasses.replace(
        state_at(fitter.objective, point),
        problem=fitter.problem(),
        is_cut=jnp.array(True),
        iteration=iteration,
    )
    return Work([Stage(START, state)])


def _finished(fitter: Fitter, estimate: FitEstimate) -> FitResult:
    """The result. Its log-likelihood was never stored, and comes from fresh runs."""
    objective, space = fitter.objective, fitter.objective.space
    if isinstance(fitter.method, DirectSearch):
        objective = dataclasses.replace(objective, gradient=None)
    publish = fitter.publisher(None, jnp.zeros(2, jnp.uint32))
    estimate = ascent.with_log_likelihood(objective, estimate)
    if estimate.spread is None or estimate.flat is None:
        return publish(estimate)
    # An error was infinite if the flat directions gave half as much as the others, and they
    # counted for nothing in a finite one.
    result = publish(estimate._replace(flat=2 * estimate.flat))
    curved = Uncertainty(estimate.point, estimate.spread, 0 * estimate.flat)
    errors = jax.tree.map(
        lambda whole, finite: jnp.where(jnp.isinf(whole), whole, finite),
        result.standard_errors,
        curved.standard_errors(lambda point: space.values(space.at(point))),
    )
    return dataclasses.replace(result, standard_errors=errors)
