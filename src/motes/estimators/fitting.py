"""The verb `fit`."""

import dataclasses
import functools
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from motes.core import options
from motes.core.model import Model
from motes.core.panel import Panel
from motes.core.parameters import checked
from motes.core.verbs import verb
from motes.estimators import format_1, repeated_fits
from motes.estimators.base import Estimator, FitState
from motes.estimators.default import Default
from motes.estimators.objective import Objective
from motes.estimators.online.base import OnlineState
from motes.estimators.panels import PanelObjective, as_start, objective_of
from motes.estimators.results import FitResult, trimmed
from motes.estimators.running import Fitter
from motes.estimators.starts import origins, require_interior
from motes.estimators.states import checked_state, key_of
from motes.filters.base import Filter
from motes.filters.filtering import match_columns, with_columns
from motes.filters.panel_call import exact_filter
from motes.gradients.base import Gradient
from motes.priors.parameterisation import Parameterisation
from motes.runtime import devices, threads
from motes.runtime.checkpoints import Stage
from motes.runtime.tracing import is_traced
from motes.runtime.watch import Watch

# This many seconds, or a tenth of `max_seconds` if that is less, are kept for making the result.
_RESERVE = 0.5


@verb
def fit(
    model: Model,
    data: Any,
    algorithm: Filter | None = None,
    *,
    key: PRNGKeyArray | None = None,
    method: Estimator | None = None,
    fixed: str | Iterable[str] = (),
    gradient: Gradient | None = None,
    progress: bool | None = None,
    starts: int | Sequence[Model] | Mapping[str, Any] | None = None,
    state: FitState | OnlineState | None = None,
    checkpoint: str | os.PathLike | None = None,
    max_seconds: float | None = None,
    standard_errors: bool = True,
    prior: Any = None,
) -> FitResult:
    """Estimate a model's parameters by maximum likelihood, starting from their present values.

    A failure during the search does not raise: the result keeps the last good estimate, with
    `converged` false and the `reason`.

    Args:
        model: The state-space model.
        data: A series, a frame, a `motes.Data` or a `motes.Panel`. A per-series parameter that is
            one number starts every series of a panel from that number.
        algorithm: The filter that decides the estimate; early steps may use a smaller one. With
            `KalmanFilter()` the fit is exact. By default it is a `ParticleFilter` of 1,000
            particles, or of more if its noise calls for them; or, for an ODE from a known state,
            `SkeletonFilter()`.
        key: Needed by a random algorithm, unless `state` is given.
        method: From `motes.estimators`. By default `GradientAscent()` where the transition has a
            density. Otherwise iterated filtering comes first, and then whichever of the gradients
            and the plain values is the least noisy for its cost. The result's `method` says which.
        fixed: Names of parameters or of entries, such as "load[0]", to leave as they are. A
            module's name covers all within it. A fixed value may lie on its constraint's edge.
        gradient: As in `motes.log_likelihood`.
        progress: Whether to show progress; by default, only in a terminal or a notebook.
        checkpoint: A file in which to keep the work so far. The same call carries on from it, and
            `motes.load` reads the estimate so far from it.
        starts: Fit from several points, and return the best. A list of models; a dict of values by
            name; or a count, for the model's own values and others scattered about them. Progress
            and checkpoints then count whole fits.
        state: From an earlier result, to carry on from where that stopped. After an online fit
            that reached its last row, `data` holds the later rows, and a series fitted in pieces
            equals the whole, up to rounding.
        max_seconds: Return by then, compilation included, with the estimate so far and its
            `state`. Reading the arguments and making a result cannot be cut short, and take a
            second or so in a first call.
        standard_errors: If false, skip the measuring that they need, and the search for ridges.
        prior: As in `motes.posterior`. The estimate is then the mode of the posterior density on
            the natural scale, jointly with any hyperparameters, and the standard errors come from
            its curvature. Free parameters that it leaves out have a flat prior.

    Raises:
        ModelError: If the model gives NaN or `+inf` at the starting values.
    """
    began = time.monotonic()
    key, model = key_of(state, key), checked(model)
    data = data if isinstance(data, Panel) else match_columns(state, data)
    model = as_start(model, data)
    if algorithm is None and method is None and gradient is None:
        algorithm = exact_filter(model, data)
    objective = objective_of(model, data, algorithm, key, fixed, gradient)
    require_interior(objective.space)
    if prior is not None:
        objective = dataclasses.replace(objective, prior=_checked_prior(prior, objective))
    measures = options.flag(standard_errors, "standard_errors")
    fitter = Fitter(checked_method(method, objective), objective, measures, algorithm is None)
    if starts is not None and state is not None:
        raise ValueError("`state` already says where the fit starts. Drop `starts`.")
    if isinstance(starts, list | tuple):
        starts = [as_start(one, data) for one in starts]
    points = None if starts is None else origins(starts, objective.space, objective.call.key)
    given = fitter.arguments() | dict(starts=starts, state=state)
    state = checked_state(state, fitter.method, objective)
    if max_seconds is not None:
        max_seconds = _checked_seconds(max_seconds, objective, given)

    def present(result: FitResult) -> FitResult:
        named = result if isinstance(data, Panel) else with_columns(result, data.columns)
        return trimmed(named).labelled(objective.call.timeline.data.labels)

    def run(watch: Watch) -> FitResult:
        start = state
        if objective.is_traced():
            watch.refuse_tracing()
        else:
            watch.migrate(format_1.of_fit(fitter, state))
            start = watch.begin(Stage(format_1.START, state), objective.program, fitter.unstarted)
        if (result := watch.stored_result()) is not None:
            return result
        return (
            fitter.fit(start, watch)
            if points is None
            else repeated_fits.best_of(fitter, points, watch)
        )

    has_deadline = max_seconds is not None
    watch = Watch("fit", progress, checkpoint, given, present=present, has_deadline=has_deadline)
    with watch:
        if max_seconds is None:
            return watch.end(run(watch))
        left = max_seconds - min(_RESERVE, max_seconds / 10) - (time.monotonic() - began)
        unstarted = functools.cache(lambda: present(fitter.unstarted(state)))
        if (result := threads.within(left, lambda: run(watch), unstarted)) is not None:
            return watch.end(result)
        watch.keep()
        return watch.result() or unstarted()


def checked_method(method: Any, objective: Objective) -> Estimator:
    if method is None:
        return Default()
    method = options.instance(method, Estimator, "method", "motes.estimators.GradientAscent()")
    if isinstance(objective, PanelObjective) and not method.takes_panels:
        raise TypeError(
            f"{type(method).__name__} fits one series, and was given a Panel. Use "
            "GradientAscent(), IteratedFiltering() or DirectSearch(), or fit "
            "panel.series(label) alone."
        )
    if objective.prior is not None and not method.takes_priors:
        raise TypeError(
            f"{type(method).__name__} maximises the likelihood alone, and would ignore `prior`. "
            "Drop `method`, or use GradientAscent() or DirectSearch()."
        )
    return method


def _checked_prior(prior: Any, objective: Objective) -> Parameterisation:
    checked = Parameterisation(objective.space.model, prior, transforms=True)
    if checked.derived:
        raise ValueError(
            f"The part `{checked.derived[0]}` of `prior` is a Dirac, which has no density to "
            "maximise. Derive it in the model, or use motes.posterior."
        )
    if whole := [
        name for name, u in jax.eval_shape(lambda: checked.origin()).items() if u.dtype.kind != "f"
    ]:
        raise TypeError(
            f"The prior of `{whole[0]}` gives whole numbers, and `fit` moves real ones. Use "
            "motes.posterior."
        )
    return checked


def _checked_seconds(seconds: Any, objective: Objective, given: dict[str, Any]) -> float:
    seconds = options.number(seconds, "max_seconds", "0 or more seconds", high=jnp.inf)
    if objective.is_traced() or is_traced(given):
        raise TypeError(
            "`max_seconds` reads the clock between compiled rounds, which it cannot do under jit, "
            "vmap or motes.batch. Make the call bare, or bound the method's `max_rounds` or "
            "`num_steps`."
        )
    if devices.spans_processes():
        raise ValueError(
            "The processes share this call's work, and `max_seconds` would stop each at another "
            "round. Bound the method's `max_rounds` or `num_steps` instead."
        )
    return seconds
